"""One pass before training, so that a game which cannot work says why."""

import logging
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from hamgan.core.checks.constraints import check_projection_is_differentiable
from hamgan.core.draw import Batch, columns
from hamgan.core.field import Field
from hamgan.core.gradients import gradient
from hamgan.core.protocols import FiniteSum, SmoothGame
from hamgan.core.second_derivatives import check_graph, graph_nodes
from hamgan.support.errors import NO_DATA, OUT_OF_MEMORY, InputError, is_out_of_memory

log = logging.getLogger("hamgan")

FIRST_ORDER_METHODS = "SGDA, SVRE, AlternatingGDA, Extragradient and OptimisticGDA"


def checked_field(game: SmoothGame, data: FiniteSum, second_order: bool = False) -> Field:
    """The game's field, once a batch has gone through it."""
    field = Field(game, data)
    x, batch = field.layout.read(), first_batch(field)
    try:
        _check_losses(field.evaluate(x, batch).losses, len(field.layout.players))
        field.layout.find_buffers()
        field.begin()
        field.work_around(second_order)
        done = field.evaluate(x, batch)
        _check_parameters_are_replaced(field, done.losses)
        field.gradients(done)
    except InputError:
        raise
    except Exception as error:  # the user's own code, which may raise anything
        shapes = [tuple(getattr(column, "shape", ())) for column in columns(batch.data)]
        given = f"a batch with the shapes {shapes}" if shapes else "the batch None"
        advice = "Check that the game and its networks fit the data." if shapes else NO_DATA
        if any(getattr(column, "dtype", None) == torch.int64 for column in columns(batch.data)):
            advice += " Labels are integers: if a network takes them one-hot, call F.one_hot first."
        message = f"{type(game).__name__} failed on {given}: {describe_failure(error)}. {advice}"
        raise InputError(OUT_OF_MEMORY if is_out_of_memory(error) else message) from error
    if second_order:
        check_second_derivative(
            field, f"Replace it, or use a method that needs none: {FIRST_ORDER_METHODS}."
        )
    field.begin()
    return field


def first_batch(field: Field) -> Batch:
    return field.data.trial_batch().to(field.layout.device, field.layout.dtype)


@contextmanager
def attempting(subject: str) -> Iterator[None]:
    """For a check that calls the user's code as training never does, and must not stop the run."""
    try:
        yield
    except Exception as error:
        log.info(f"{subject} could not be checked: {describe_failure(error)}.")


def describe_failure(error: BaseException) -> str:
    """An error on one line, with the last place in the user's own code that it passed."""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")[:400]
    place = users_place(traceback.extract_tb(error.__traceback__))
    return f"{type(error).__name__}: {first_line}{place}"


def users_place(frames: Sequence[traceback.FrameSummary]) -> str:
    libraries = (
        Path(torch.__file__).parents[1],
        Path(__file__).parents[2],
        Path(traceback.__file__).parent,
    )
    files = [frame for frame in frames if Path(frame.filename).is_file()]
    own = [f for f in files if not any(map(Path(f.filename).is_relative_to, libraries))]
    return f" (at {own[-1].filename}:{own[-1].lineno})" if own else ""


def _check_losses(losses: object, players: int) -> None:
    if not isinstance(losses, tuple | list) or len(losses) != players:
        raise InputError(f"losses() must return a tuple of {players} losses, one for each player.")
    for k, loss in enumerate(losses):
        if not isinstance(loss, Tensor) or loss.ndim > 0:
            found = f"has the shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else "is none"
            raise InputError(
                f"Player {k}'s loss must be a scalar tensor, the mean over the batch; it {found}."
            )


def _check_parameters_are_replaced(field: Field, losses: Sequence[Tensor]) -> None:
    """A parameter kept in a plain list or closure would escape evaluation at another x."""
    if not any(loss.requires_grad for loss in losses):
        raise InputError("No loss depends on a parameter. Look for detach() or no_grad().")
    escaped = {id(getattr(node, "variable", None)) for node in graph_nodes(losses)}
    for name, parameter in field.game.named_parameters():
        if id(parameter) in escaped:
            raise InputError(
                f"losses() reaches {name} through a reference of its own, such as a plain list. "
                "Read it from its module's attribute, or hold it in an nn.ParameterList."
            )


def check_second_derivative(field: Field, advice: str) -> None:
    """Refuse a game that has none, after turning on the workarounds that one needs."""
    x, batch = field.layout.read(), first_batch(field)
    try:
        field.work_around(second_order=True)
        done = field.evaluate(x, batch)
        xi = field.gradients(done, create_graph=True)
        check_graph(xi)
        check_projection_is_differentiable(field)
        with field.as_in(done):
            gradient([part.sum() for part in xi], done.leaves, None, last=True)
    except InputError as error:
        raise InputError(f"{error} {advice}") from error
    except RuntimeError as error:
        cause = f"An operation in the game has no second derivative ({describe_failure(error)})."
        raise InputError(
            OUT_OF_MEMORY if is_out_of_memory(error) else f"{cause} {advice}"
        ) from error
