"""One trial pass before training, so that a game which cannot work says why."""

import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hamgan.core.draw import columns
from hamgan.core.field import Field
from hamgan.core.second_derivatives import mends_for, operations
from hamgan.data.module import GameDataModule
from hamgan.support.errors import InputError

if TYPE_CHECKING:
    from hamgan.games.base import Game

FIRST_ORDER_METHODS = "SGDA, SVRE, AlternatingGDA, Extragradient and OptimisticGDA"


def checked_field(game: "Game", data: GameDataModule, second_order: bool = False) -> Field:
    """The game's field, once a batch has gone through it."""
    field = Field(game, data)
    x = field.layout.read()
    batch = data.trial_batch().to(x.device, x.dtype)
    try:
        losses = field.evaluate(x, batch).losses
        _check_losses(losses, len(field.layout.players))
        field.mends = mends_for(losses)  # before any backward pass, which a penalty makes a second
        _check_parameters_are_replaced(field, field.evaluate(x, batch).losses)
        field.gradients(field.evaluate(x, batch))
    except InputError:
        raise
    except Exception as error:
        shapes = [tuple(getattr(column, "shape", ())) for column in columns(batch.data)]
        raise InputError(
            f"{type(game).__name__} failed on a batch with the shapes {shapes}: "
            f"{describe_failure(error)}. Check that the game and its networks fit the data."
        ) from error
    if second_order:
        check_second_derivative(
            field, f"Replace it, or use a method that needs none: {FIRST_ORDER_METHODS}."
        )
    return field


def describe_failure(error: BaseException) -> str:
    """An error on one line, with the last place in the user's own code that it passed."""
    libraries = Path(torch.__file__).parent.parent, Path(__file__).parents[1]
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).is_file()
        and not any(Path(frame.filename).is_relative_to(library) for library in libraries)
    ]
    place = f" (at {frames[-1].filename}:{frames[-1].lineno})" if frames else ""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")[:400]
    return f"{type(error).__name__}: {first_line}{place}"


def custom_functions(field: Field) -> list[str]:
    """The autograd Functions behind the losses that are a user's: torch numbers its own nodes."""
    x = field.layout.read()
    names = operations(field.evaluate(x, field.data.trial_batch().to(x.device, x.dtype)).losses)
    return sorted(name.removesuffix("Backward") for name in names if name.endswith("Backward"))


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
    varying = [loss for loss in losses if loss.requires_grad]
    if not varying:
        raise InputError("No loss depends on a parameter. Look for detach() or no_grad().")
    live = field.layout.parameters
    gradients = torch.autograd.grad(varying, live, allow_unused=True)
    escaped = {id(p) for p, gradient in zip(live, gradients, strict=True) if gradient is not None}
    for name, parameter in field.game.named_parameters():
        if id(parameter) in escaped:
            raise InputError(
                f"losses() reaches {name} through a reference of its own, such as a plain list. "
                "Read it from its module's attribute, or hold it in an nn.ParameterList."
            )


def check_second_derivative(field: Field, mend: str) -> None:
    x = field.layout.read()
    batch = field.data.trial_batch().to(x.device, x.dtype)
    try:
        done = field.evaluate(x, batch)
        gradients = field.gradients(done, create_graph=True)
        if varying := [gradient.sum() for gradient in gradients if gradient.requires_grad]:
            torch.autograd.grad(varying, done.leaves, allow_unused=True)
    except RuntimeError as error:
        raise InputError(
            f"An operation in the game has no second derivative ({describe_failure(error)}). {mend}"
        ) from error
    # autograd.grad skips the error that once_differentiable leaves, and drops the term with it.
    if "torch::autograd::Error" in operations(gradients):
        own = ", ".join(custom_functions(field))
        raise InputError(f"A custom autograd Function has no second derivative ({own}). {mend}")
