"""The solver's part of a checkpoint."""

from typing import Any

import torch
from torch import Tensor

from hamgan.methods.solver import Solver
from hamgan.support.formats import check_same_run, own_part, stamped_part
from hamgan.support.private import tree_map_only
from hamgan.support.randomness import generator_states, set_generator_states


def save_run(checkpoint: dict[str, Any], solver: Solver) -> None:
    """The weights in it become the run's output: those that the monitors measure."""
    part, layout = stamped_part(checkpoint), solver.layout
    part["identity"] = _identity(solver.game, solver.method)
    if "optimizer_states" in checkpoint:  # or only the weights were asked for
        part.update(run=solver.state_dict(), generators=generator_states(layout.device))
    if solver.method.output != "last":
        output = dict(zip(map(id, layout.parameters), layout.split(solver.output()), strict=True))
        for name, parameter in solver.game.named_parameters(remove_duplicate=False):
            if id(parameter) in output and name in checkpoint["state_dict"]:
                checkpoint["state_dict"][name] = output[id(parameter)].clone()


def check_resumable(checkpoint: dict[str, Any], game: object, method: object) -> None:
    before, now = own_part(checkpoint)["identity"], _identity(game, method)
    # In format 1, Lightning's key for the data module's state is the only record of its class.
    known = [
        key for key, part in checkpoint.items() if isinstance(part, dict) and "fingerprint" in part
    ]
    check_same_run(({"data module": known[0]} if known else {}) | before, now)


def restore_generators(checkpoint: dict[str, Any], device: torch.device) -> None:
    """So that a callback's own random numbers go on as in an unbroken run."""
    if states := own_part(checkpoint).get("generators"):
        set_generator_states(tree_map_only(Tensor, Tensor.cpu, states), device)


def migrate_optimizer_state(checkpoint: dict[str, Any], solver: Solver) -> None:
    """Format 1 gave Adam, AdamW and RMSprop one flat tensor for each player."""
    (saved,) = checkpoint["optimizer_states"]
    layout, groups = solver.layout, saved["param_groups"]
    flattened = type(solver.optimizer) in (torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop)
    as_players = [
        [*map(id, g["params"])] for g in solver.optimizer.param_groups
    ] == layout.identities
    if own_part(checkpoint)["format"] > 1 or not (flattened and as_players):
        return
    flat, saved["state"] = saved["state"], {}
    for player, (group, span) in enumerate(zip(groups, layout.spans, strict=True)):
        group["params"] = list(range(span.start, span.stop))
        for key, value in flat.get(player, {}).items():
            parts = value.split(layout.sizes[span]) if value.ndim else None
            for n, k in enumerate(group["params"]):
                own = value if parts is None else parts[n].view(layout.parameters[k].shape)
                saved["state"].setdefault(k, {})[key] = own.clone()


def _identity(game: Any, method: Any) -> dict[str, Any]:
    """What gives the saved state its meaning."""
    loss, inner, names = getattr(game, "loss", None), method, []
    while hasattr(inner := getattr(inner, "method", None), "direction"):
        names.append(type(inner).__name__)
    return {
        "game": type(game).__name__,
        "loss": loss if isinstance(loss, str) else "its own",
        "method": type(method).__name__,
        "inner method": " of ".join(names),
        "data module": type(game.trainer.datamodule).__name__,
        "output": method.output,
        "restart_every": getattr(method, "restart_every", None),
    }
