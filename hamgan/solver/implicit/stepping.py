"""One implicit step, what it hands on to the next, and whether the run should end there."""

import math
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from hamgan.core.field import Field, State
from hamgan.solver.implicit.krylov import length
from hamgan.solver.implicit.model import LinearModel
from hamgan.solver.implicit.products import Products
from hamgan.solver.implicit.search import LOOSEST, Search
from hamgan.solver.implicit.units import Units, balanced, mean_size

_MEASURE_EVERY = 4  # steps between two estimates of the size of J
_PATIENCE = 10  # steps in a row that show a trend


class Ending(IntEnum):
    """Why no further step would help. Checkpoints store the numbers."""

    NONE = 0
    ROUNDING = 1
    NOT_SMOOTH = 2
    UNBOUNDED = 3
    RUNAWAY = 4
    IDLE = 5


class Memory(NamedTuple):
    """The numbers that a step leaves. Residuals and sizes are norms in the game's own units.

    Attributes:
        gamma: The γ that the step took.
        forcing: The share of the residual that the next linear solve may leave.
        norm: The size of J, in the step's units.
        outward_steps: Steps in a row that have moved x well outwards, without a sharp fall in H.
        idle_steps: Steps in a row that have changed neither x nor H by a thousandth.
    """

    steps: float = 0
    ending: float = Ending.NONE
    products: float = 0
    gamma: float = 0.0
    next_gamma: float = 0.0
    forcing: float = LOOSEST
    norm: float = 0.0
    in_spiral: float = False
    first_residual: float = 0.0
    residual_before: float = math.inf
    residual: float = math.inf
    first_size: float = 0.0
    size: float = 0.0
    outward_steps: float = 0
    idle_steps: float = 0

    @classmethod
    def of(cls, state: State) -> "Memory":
        return cls(**{name: state[name].item() for name in cls._fields if name in state})

    def as_state(self) -> State:
        return dict(zip(self._fields, torch.tensor(self, dtype=torch.float64), strict=True))


def implicit_step(
    field: Field, x: Tensor, state: State, avoid_unstable: bool
) -> tuple[Tensor, State]:
    """The next point and state. The state is empty at first."""
    with field.jacobian(x) as jacobian:
        if not math.isfinite(length(jacobian.xi)):
            return x * math.nan, state  # The solver reports it, and looks for the cause.
        units, memory = _measured(field, products := Products(jacobian), state)
        model = LinearModel(field, x, products, units, memory.norm)
        y, memory = _advanced(model, memory, avoid_unstable)
    memory = memory._replace(steps=memory.steps + 1, products=products.count)
    return y, memory.as_state() | units._asdict()


def _measured(field: Field, jacobian: Products, state: State) -> tuple[Units, Memory]:
    memory = Memory.of(state)
    steps, norm = int(memory.steps), memory.norm
    units = Units(state["scale"], state["weight"]) if steps else Units.plain(jacobian.xi)
    # A game that starts well scaled is left so, until rounding holds γ back: a row that fades
    # later, as a saturated neuron's does, is seldom a matter of units.
    is_held_back = memory.gamma * norm * torch.finfo(jacobian.xi.dtype).eps > 1e-3
    is_slow = memory.residual > memory.residual_before / 10
    is_due = steps % _MEASURE_EVERY == 0
    if not steps or (is_held_back and is_slow) or (is_due and (units.scale != 1).any()):
        units, norm = balanced(field, jacobian, units, steps, weigh=not steps)
    elif is_due:
        norm = mean_size(jacobian, units, steps)
    return units, memory._replace(norm=norm)


def _advanced(model: LinearModel, memory: Memory, avoid_unstable: bool) -> tuple[Tensor, Memory]:
    x, size, rounding = model.x * model.scale, length(model.residual), model.rounding()
    residual = length(model.residual / model.field_scale)
    if not memory.steps:
        memory = memory._replace(first_residual=residual, first_size=length(x))
    memory = memory._replace(residual=residual, size=length(x))
    if size <= (2 if residual < memory.residual_before / 2 else 30) * rounding:
        return x, memory._replace(ending=_at_rounding(memory, model.eps))
    search = Search(model, rounding, avoid_unstable, bool(memory.in_spiral))
    trial = search.run(memory.next_gamma or 2 / model.norm, memory.forcing)
    if trial is None or search.is_unbounded or torch.equal(trial.proposal.y, model.x):
        if size <= 100 * rounding:
            return x, memory._replace(ending=_at_rounding(memory, model.eps))
        ending = Ending.UNBOUNDED if search.is_unbounded else Ending.NOT_SMOOTH
        return x, memory._replace(ending=ending)
    y = trial.proposal.y * model.scale
    distance, left = length(y - x), max(trial.error, trial.predicted / size)
    is_outward = length(y) > memory.size and distance > 3e-3 * memory.size
    is_idle = distance < 1e-3 * memory.size and abs(trial.found - size) < 1e-3 * size
    memory = memory._replace(
        gamma=trial.proposal.gamma,
        next_gamma=search.next_gamma,
        forcing=min(LOOSEST, max(search.tightest, 0.1 * left**2)),
        in_spiral=search.in_spiral,
        residual_before=residual,
        residual=residual * trial.found / size,
        size=length(y),
        outward_steps=memory.outward_steps + 1 if is_outward and trial.found > size / 20 else 0,
        idle_steps=memory.idle_steps + 1 if is_idle and not search.in_spiral else 0,
    )
    if trial.found <= 2 * rounding and distance < 1e-3 * memory.size:
        return y, memory._replace(ending=_at_rounding(memory, model.eps))
    return y, memory._replace(ending=_above_rounding(memory, distance, model.eps))


def _at_rounding(memory: Memory, eps: float) -> Ending:
    """Far enough out, ξ fades or its rounding grows, and neither needs a solution."""
    is_outside = memory.size > 10 * max(memory.first_size, 1)
    has_drowned = is_outside and memory.residual > eps**0.25 * memory.first_residual
    is_running = memory.outward_steps >= _PATIENCE
    return Ending.RUNAWAY if has_drowned or is_running else Ending.ROUNDING


def _above_rounding(memory: Memory, distance: float, eps: float) -> Ending:
    """At a solution where x or J is 0, rounding shrinks with ξ, and would never be reached."""
    has_vanished = memory.residual <= eps * memory.first_residual
    if memory.outward_steps >= _PATIENCE:
        is_far = memory.size * eps**0.75 > max(memory.first_size, 1)
        is_lost = is_far and memory.residual > memory.first_residual / 1000
        return Ending.RUNAWAY if is_lost or has_vanished else Ending.NONE
    if memory.idle_steps >= _PATIENCE:
        return Ending.IDLE
    unit = min(memory.first_size, 1) or 1
    is_degenerate = 0.1 < memory.residual / memory.residual_before < 0.7
    has_arrived = memory.size <= eps * unit or (is_degenerate and distance <= eps ** (1 / 3) * unit)
    return Ending.ROUNDING if has_vanished and has_arrived else Ending.NONE
