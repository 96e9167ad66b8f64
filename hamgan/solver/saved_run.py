"""The solver's part of a checkpoint."""

import logging
from typing import Any

import lightning as L
import torch
from torch import Tensor

from hamgan.solver.protocol import UpdateRule
from hamgan.solver.solver import Solver
from hamgan.support import legacy
from hamgan.support.devices import CPU
from hamgan.support.formats import check_same_run, own_part, stamped_part
from hamgan.support.private import tree_map_only
from hamgan.support.randomness import generator_states, set_generator_states

log = logging.getLogger("hamgan")


def save_run(checkpoint: dict[str, Any], solver: Solver) -> None:
    """Add the solver's state, and put in the run's output as the weights, as monitors see them."""
    part, layout = stamped_part(checkpoint), solver.layout
    part["identity"] = _identity(solver.game, solver.method)
    if "optimizer_states" in checkpoint:  # or only the weights were asked for
        part.update(run=solver.state_dict(), generators=generator_states(layout.device))
    if solver.method.output != "last":
        output = dict(zip(map(id, layout.parameters), layout.split(solver.output()), strict=True))
        for name, parameter in solver.game.named_parameters(remove_duplicate=False):
            if id(parameter) in output and name in checkpoint["state_dict"]:
                checkpoint["state_dict"][name] = output[id(parameter)].clone()


def check_resumable(
    checkpoint: dict[str, Any], game: L.LightningModule, method: UpdateRule
) -> None:
    own_part(checkpoint)  # It refuses a file of another program, or of a newer format.
    check_same_run(legacy.identity_of_run(checkpoint), _identity(game, method))


def restore_generators(checkpoint: dict[str, Any], device: torch.device) -> None:
    """Let a callback's own random numbers go on as in an unbroken run."""
    if states := own_part(checkpoint).get("generators"):
        set_generator_states(tree_map_only(Tensor, Tensor.cpu, states), device)


def say_if_inexact(device: torch.device) -> None:
    if device != CPU and not torch.are_deterministic_algorithms_enabled():
        log.info(
            "A GPU adds in no fixed order, so this run goes on as an unbroken one would up to "
            "rounding. For the same bits, give the trainer deterministic=True from the start."
        )


def _identity(game: L.LightningModule, method: UpdateRule) -> dict[str, Any]:
    """What gives the saved state its meaning."""
    loss, names = getattr(game, "loss", None), []
    inner: object = method
    while hasattr(inner := getattr(inner, "method", None), "direction"):
        names.append(type(inner).__name__)
    return {
        "game": type(game).__name__,
        "loss": loss if isinstance(loss, str) else "its own",
        "method": type(method).__name__,
        "inner method": " of ".join(names),
        "data module": type(game.trainer.datamodule).__name__,  # type: ignore[attr-defined]
        "output": method.output,
        "restart_every": getattr(method, "restart_every", None),
    }
