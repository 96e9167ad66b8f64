"""What `fit` looks for before its first step: code that would make the run wrong with no error."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from hamgan.core.checks.constraints import wrong_projection
from hamgan.core.checks.finite_differences import TOLERANCE, gradient_error, suspects
from hamgan.core.checks.first_pass import FIRST_ORDER_METHODS, attempting, first_batch
from hamgan.core.checks.hidden_state import Snapshot
from hamgan.core.chunking import losses_on, pass_size
from hamgan.core.field import Field
from hamgan.support.randomness import seeded

_BEYOND_ROUNDING = 0.05  # of ∇H's error, where the code may round to float32 in a way of its own


def findings(field: Field, second_order: bool, one_sided: bool = False) -> list[str]:
    """Messages that each name a cause and a fix. The game is left as it was."""
    field, before = field.for_checks(), Snapshot(field.game)
    checks: dict[str, Callable[[Field], list[str]]] = {
        "Whether the losses repeat": _hidden_state,
        "The scale of the losses": _summed_losses,
        "project()": wrong_projection,
        "The game": _own_suspicions,
    }
    if second_order:
        checks["∇H"] = partial(_wrong_gradient, one_sided=one_sided)
    found: list[str] = []
    for subject, check in checks.items():
        try:
            with attempting(subject), seeded(0, field.layout.device):
                found += check(field)
        finally:
            before.restore()
        if found and check is _hidden_state:  # the others compare passes, and would blame wrongly
            break
    return found


def wrong_gradient_message(error: float, causes: list[str]) -> str:
    where = "; ".join(causes[:4]) or "any detach(), no_grad() or custom backward in the losses"
    return (
        f"∇H is wrong: it differs from finite differences by {error:.2%}. Look at {where}. "
        "Each player gets only its own loss's gradient, so the losses need no detach or gradient "
        f"reversal. Or use a method that needs no ∇H: {FIRST_ORDER_METHODS}."
    )


def _hidden_state(field: Field) -> list[str]:
    x, batch, passes = field.layout.read(), first_batch(field), []
    for _ in range(2):
        losses = torch.stack([*field.evaluate(x.clone(), batch).losses]).detach()
        passes.append((losses, Snapshot(field.game)))
    (first, after_first), (second, after_second) = passes
    tolerance = torch.finfo(x.dtype).eps ** 0.5  # a GPU's sums are in no fixed order
    repeats = torch.allclose(first, second, tolerance, tolerance**2, equal_nan=True)
    changed = after_second.differences(after_first)
    if repeats and not changed:
        return []
    what = f"each call changes {', '.join(changed[:3])}" if changed else "two calls differ"
    return [
        f"losses() has hidden state: {what}. It is called several times in a step, and by "
        "monitors, and such state is not saved. Keep it in a buffer or in self.loss_state, or "
        "change it only `if self.is_own_pass`. Draw noise from the global generators."
    ]


def _summed_losses(field: Field) -> list[str]:
    """A mean stays as it is when a batch is given twice over, and a sum doubles."""
    # A quarter of a batch, so that the check needs no more memory than a step.
    batch = np.arange(max(pass_size(field.data) // 4, 2)) % field.data.size
    once, sums = losses_on(field, batch), list(range(len(field.layout.players)))
    for times in 2, 4:  # twice, as noise may double a loss that is near 0
        again = losses_on(field, np.tile(batch, times)) if sums else None
        if once is None or again is None:
            return []
        sums = [k for k in sums if (again[k] / once[k] / times - 1).abs() < 0.05]
    return [
        f"Player {k}'s loss is a sum over the batch, not a mean. Passes have batches of several "
        "sizes, so its scale would differ between them. Use mean(), or reduction='mean'."
        for k in sums
    ]


def _own_suspicions(field: Field) -> list[str]:
    batch = first_batch(field).copied_data()
    leaves = field.layout.leaves(field.layout.read())
    with field.layout.using(leaves, field.buffer_copies()), field.working_around():
        return field.game.suspicions(batch)


def _wrong_gradient(field: Field, one_sided: bool) -> list[str]:
    if gradient_error(field, 1, one_sided) < TOLERANCE:  # a wrong derivative is never right
        return []
    error, causes = gradient_error(field, 3, one_sided), suspects(field)
    is_wrong = (TOLERANCE if causes else _BEYOND_ROUNDING) < error < math.inf
    return [wrong_gradient_message(error, causes)] if is_wrong else []
