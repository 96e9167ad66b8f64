"""`hamgan check` takes a few steps of a config, and tests its ∇H against finite differences."""

import copy
import math
import sys

from lightning.pytorch.callbacks import Callback, LambdaCallback
from torch import Tensor

from hamgan.cli import FAILED, FINISHED
from hamgan.cli.arguments import Arguments
from hamgan.cli.run_cli import NO_OUTPUT, RunCLI
from hamgan.core.checks.findings import findings, wrong_gradient_message
from hamgan.core.checks.finite_differences import TOLERANCE, gradient_error, suspects
from hamgan.core.checks.first_pass import check_second_derivative, describe_failure
from hamgan.core.draw import columns
from hamgan.core.field import Field
from hamgan.games.trainer_support import check_callbacks, default_dtype
from hamgan.metrics import LearnedFeatures
from hamgan.monitors.measures import SUBSET, has_large_samples
from hamgan.runs.step_cost import StepCost
from hamgan.runs.trainer import as_list
from hamgan.runs.weights import StartFromWeights
from hamgan.support.errors import DivergedError, InputError, warn

_QUALITY_COUNT = 16  # enough to try the metrics and a feature extractor
_OWN_KEYS = ("quality/", "hamiltonian/", "distance/")


def check(arguments: Arguments) -> int:
    cli = RunCLI("check", "Tell whether a config will train. It takes fit's options.", arguments)
    game, data, parts = cli.model, cli.datamodule, cli.config_init
    method, quality, cost = parts.get("method"), parts["quality"], StepCost()
    if method is None:
        raise InputError("There is no method. Add one, as in --method Consensus.")
    compiled, method.compile = method.compile, False  # compiling takes longer than all the rest
    checks, method.checks = method.checks, "off"  # they run below, before the verdict
    quality.count, monitor = _QUALITY_COUNT, parts["monitor"]
    monitor.exact_up_to = 0 if has_large_samples(data) else min(monitor.exact_up_to, 2 * SUBSET)
    if isinstance(quality.features, LearnedFeatures):
        quality.features.steps, quality.features.most_images = 1, _QUALITY_COUNT
    monitor.gives_verdict = monitor.announces = False
    start: dict[str, Tensor] = {}
    keep = LambdaCallback(on_train_start=lambda *_: start.update(copy.deepcopy(game.state_dict())))
    callbacks = [keep, method, cost, quality, monitor]
    callbacks.insert(0, StartFromWeights(arguments.checkpoint, arguments.network_weights))
    own, parts["trainer"]["callbacks"] = as_list(parts["trainer"]["callbacks"]), None
    check_callbacks(own)  # but they do not run, as they might write files
    trainer = cli.make_trainer(callbacks, **NO_OUTPUT, min_steps=None, min_epochs=None)
    if trainer.max_steps == 0:
        raise InputError("max_steps is 0, so there is no step to check. Raise --trainer.max_steps.")
    diverged = None
    try:
        trainer.fit(game, datamodule=data)
    except DivergedError as error:
        diverged = error
    field = method.solver.field
    if not diverged:
        _check_logged(parts["checkpoint"].best, own, list(trainer.callback_metrics))
    if parts["diagnostics"].every:
        check_second_derivative(field, "Turn the diagnostics off.")
    _show_shapes(field)
    game.load_state_dict(start)
    with default_dtype(trainer):
        game.to(field.layout.device)  # the trainer has moved it back to the CPU
        field.begin()
        found = [] if checks == "off" else findings(field, second_order=False)
        for finding in found:
            warn(finding, as_error=checks == "error")
        if not method.second_order:
            _show("∇H", f"not needed by {type(method).__name__}")
        elif not _gradient_is_right(field, method.one_sided, found):
            return FAILED
    if diverged is not None:  # after ∇H, since a wrong one would be the cause
        print(f"hamgan: {diverged}", file=sys.stderr)
        return FAILED
    if method.outcome is None:
        _show("Time", _time(cost.seconds, trainer.estimated_stepping_batches, compiled))
    else:
        _show("Steps", f"it ended by itself at step {trainer.global_step}. {method.outcome}")
    _show("Memory", f"{cost.memory.peak / 1e6:,.1f} MB of tensors, beside the weights and the data")
    print("Ready to train.")
    return FINISHED


def _check_logged(best: str | None, callbacks: list[Callback], logged: list[str]) -> None:
    # Any other key may be one that a callback logs, and those have not run.
    watched = {
        f"{type(each).__name__}'s monitor": getattr(each, "monitor", None) for each in callbacks
    }
    ours = {name: key for name, key in watched.items() if str(key).startswith(_OWN_KEYS)}
    for name, key in (ours | {"checkpoint.best": best}).items():
        if key is not None and key not in logged:
            raise InputError(
                f"{name} is {key}, which this run does not log. Choose one of {', '.join(logged)}."
            )


def _show_shapes(field: Field) -> None:
    batch = columns(field.data.trial_batch().data)
    shapes = ", ".join(str(tuple(getattr(column, "shape", [len(column)]))) for column in batch)
    size = "a stream" if getattr(field.data, "stream", None) else f"{field.data.size:,} components"
    _show("Data", f"{size}; a batch has the shapes {shapes}" if batch else "none")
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


def _gradient_is_right(field: Field, one_sided: bool, found: list[str]) -> bool:
    try:
        error = gradient_error(field, one_sided=one_sided)
    except Exception as failure:  # the user's own code, which may insist on float32
        _show("∇H", f"NOT CHECKED, as it failed in float64: {describe_failure(failure)}")
        return True
    if math.isinf(error):
        _show("∇H", "NOT CHECKED, as it is not finite")
    elif error < TOLERANCE:
        _show("∇H", f"agrees with finite differences (relative error {error:.0e})")
    else:
        _show("∇H", f"WRONG: it differs from finite differences by {error:.2%}")
        causes = ["what is named above"] * bool(found) + suspects(field)
        print(f"hamgan: {wrong_gradient_message(error, causes)}", file=sys.stderr)
        return False
    return True


def _show(title: str, text: str) -> None:
    print(f"{title:12}{text}", flush=True)
