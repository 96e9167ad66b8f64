"""`hamgan check`: a few steps of a config, and its ∇H against finite differences. Saves nothing."""

import copy
import math
import sys

import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import Tensor

from hamgan.cli import FAILED, FINISHED
from hamgan.cli.arguments import prepare
from hamgan.cli.run_cli import RunCLI
from hamgan.core.draw import columns
from hamgan.core.field import Field
from hamgan.core.finite_differences import TOLERANCE, gradient_error
from hamgan.core.first_pass import FIRST_ORDER_METHODS, checked_field, first_batch
from hamgan.core.second_derivatives import custom_functions, operations
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.runs.step_cost import StepCost
from hamgan.runs.weights import StartFromWeights
from hamgan.support.errors import DivergedError, InputError

_QUALITY_COUNT = 16  # enough to try the metrics and a feature extractor


def main(words: list[str]) -> int:
    arguments = prepare(words)
    cli = RunCLI("check", "Tell whether a config will train. It takes fit's options.", arguments)
    game, data, parts = cli.model, cli.datamodule, cli.config_init
    method, quality, cost = parts.get("method"), parts["quality"], StepCost()
    if method is None:
        raise InputError("There is no method. Add one, as in --method Consensus.")
    compiled, method.compile = method.compile, False  # compiling takes longer than all the rest
    quality.count = _QUALITY_COUNT
    start: dict[str, Tensor] = {}
    keep = LambdaCallback(on_train_start=lambda *_: start.update(copy.deepcopy(game.state_dict())))
    callbacks = [keep, method, cost, quality, ConvergenceMonitor(every=0)]
    if arguments.checkpoint is not None:
        callbacks.insert(0, StartFromWeights(arguments.checkpoint["state_dict"]))
    parts["trainer"]["callbacks"] = None  # the user's own might write files
    off = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = cli.make_trainer(
        callbacks, **off, devices=1, num_nodes=1, strategy="auto", min_steps=None, min_epochs=None
    )
    if trainer.max_steps == 0:
        raise InputError("max_steps is 0, so there is no step to check. Raise --trainer.max_steps.")
    diverged = None
    try:
        trainer.fit(game, datamodule=data)
    except DivergedError as error:
        diverged = error
    _check_best(parts["checkpoint"].best, list(quality.latest))
    _show_shapes(method.solver.field)
    game.load_state_dict(start)
    if not method.second_order:
        _show("∇H", f"not needed by {type(method).__name__}")
    elif not _gradient_is_right(game, data):
        return FAILED
    if diverged is not None:  # after ∇H, since a wrong one would be the cause
        print(f"hamgan: {diverged}", file=sys.stderr)
        return FAILED
    _show("Time", _time(cost.seconds, trainer.estimated_stepping_batches, compiled))
    _show("Memory", f"{cost.memory.peak / 1e6:,.1f} MB of tensors, beside the weights and the data")
    print("Ready to train.")
    return FINISHED


def _check_best(best: str | None, logged: list[str]) -> None:
    if best is not None and best.startswith("quality/") and best not in logged:
        raise InputError(
            f"checkpoint.best is {best}, which this run does not log. Its measures of quality "
            f"are: {', '.join(logged) or 'none'}."
        )


def _show_shapes(field: Field) -> None:
    batch = columns(field.data.trial_batch().data)
    shapes = ", ".join(str(tuple(getattr(column, "shape", [len(column)]))) for column in batch)
    size = "a stream" if getattr(field.data, "stream", None) else f"{field.data.size:,} components"
    _show("Data", f"{size}; a batch has the shapes {shapes}")
    sizes = field.layout.player_sizes
    names = field.game.player_names or [f"player_{k}" for k in range(len(sizes))]
    _show("Parameters", ", ".join(f"{name} {n:,}" for name, n in zip(names, sizes, strict=True)))


def _time(seconds: float, steps: float, compiled: bool) -> str:
    text = f"{1000 * seconds:,.1f} ms a step" + (" without compiling" if compiled else "")
    if not 0 <= steps < math.inf:
        return text
    total = steps * seconds
    duration = f"{total:.0f} seconds" if total < 120 else f"{total / 60:,.0f} minutes"
    return f"{text}, so about {duration} for {steps:,} steps"


def _gradient_is_right(game: Game, data: GameDataModule) -> bool:
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        field = checked_field(game.to(torch.float64), data, second_order=True)
        error = gradient_error(field)
        losses = field.evaluate(field.layout.read(), first_batch(field)).losses
        own = custom_functions(operations(losses))
    except InputError as failure:
        _show("∇H", f"NOT CHECKED, as finite differences need float64. {failure}")
        return True
    finally:
        torch.set_default_dtype(default)
    if math.isinf(error):
        _show("∇H", "NOT CHECKED, as it is not finite")
        return True
    if error < TOLERANCE:
        _show("∇H", f"agrees with finite differences (relative error {error:.0e})")
        return True
    _show("∇H", f"WRONG: it differs from finite differences by {error:.2%}")
    suspect = f"the backward of {', '.join(own)}, and at " if own else ""
    print(
        f"hamgan: Look at {suspect}any detach(), no_grad() or cast to float32 in the networks or "
        f"the loss. Or use a method that needs no ∇H: {FIRST_ORDER_METHODS}.",
        file=sys.stderr,
    )
    return False


def _show(title: str, text: str) -> None:
    print(f"{title:12}{text}", flush=True)
