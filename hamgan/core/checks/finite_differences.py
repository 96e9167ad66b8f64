"""Tests a game's ∇H against finite differences of its ξ, and finds what may have spoilt it."""

import math
import statistics
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hamgan.core.checks.first_pass import first_batch, users_place
from hamgan.core.chunking import BATCH_SIZE_ERRORS
from hamgan.core.draw import Batch, moved
from hamgan.core.field import Field
from hamgan.core.second_derivatives import custom_functions, operations
from hamgan.support.private import gradient_hooks, has_power_iteration, tree_leaves, tree_map_only

TOLERANCE = 1e-4

_COMPONENTS = 4  # few, so that few activations are near a kink
_WIDTHS = (1e-6, 1e-8, 1e-10, 1e-4)
_JITTER = 1e-3


def gradient_error(field: Field, trials: int = 5, one_sided: bool = False) -> float:
    """The relative error of ∇H along random directions, near the parameters, in float64.

    ξ jumps at a kink, such as ReLU's, so a difference across one is wrong at that width and that
    point alone. A wrong derivative is wrong at all. Hence the best width, and the median trial.
    """
    batch = first_batch(field).to(field.layout.device, torch.float64)
    random, errors = torch.Generator().manual_seed(0), []
    with _in_float64(field) as exact:
        x = field.layout.read().double()
        with suppress(*BATCH_SIZE_ERRORS):
            exact.evaluate(x, few := batch.rows(0, min(batch.size, _COMPONENTS)))
            batch = few
        for _ in range(trials):
            # The jitter leaves points that lie exactly on a kink, as zero biases make likely.
            jitter, direction = (torch.randn(len(x), generator=random).to(x) for _ in range(2))
            errors.append(_error(exact, jitter.mul_(_JITTER).add_(x), direction, batch, one_sided))
    return statistics.median(errors)


def suspects(field: Field) -> list[str]:
    """What in the user's code hides a dependence from autograd, each with its place."""
    spy = _Spy()
    losses = field.for_checks(lambda: spy).evaluate(field.layout.read(), first_batch(field)).losses
    found = [f"the custom backward of {name}" for name in custom_functions(operations(losses))]
    hooked = any(map(gradient_hooks, field.layout.parameters))
    return [*found, *["a gradient hook on a parameter"] * hooked, *spy.found]


def _error(field: Field, x: Tensor, direction: Tensor, batch: Batch, one_sided: bool) -> float:
    xi, pullback = field.linearize(x, batch, one_sided)
    gradient = pullback(xi)
    if one_sided:
        others = len(x) - field.layout.player_sizes[-1]
        xi[others:], direction[:others] = 0, 0
    best = math.inf
    for width in _WIDTHS:
        ahead, behind = (field.xi(x + h * direction, batch) for h in (width, -width))
        slope = float(xi @ (ahead - behind)) / (2 * width)
        # ‖∇H‖ is the typical slope along a standard normal direction, unless rounding drowns it.
        rounding = float(xi @ xi) * 1e-16 / _WIDTHS[0] / TOLERANCE
        typical = max(float(gradient.norm()), abs(slope), rounding, torch.finfo(x.dtype).tiny)
        best = min(best, abs(slope - float(gradient @ direction)) / typical)
        if best < TOLERANCE:
            break
    return best


@contextmanager
def _in_float64(field: Field) -> Iterator[Field]:
    device = field.layout.device
    buffers = {name: moved(b, device, torch.float64) for name, b in field.step.buffers.items()}
    widening = [] if field.layout.dtype == torch.float64 else [_Widened]
    exact = field.for_checks(*widening, buffers=buffers)
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float64)
        for module in field.game.modules():  # spectral norm's vectors are constants to ξ and to ∇H
            if module.training and has_power_iteration(module):
                stack.callback(setattr, module, "training", True)
                module.training = False
        yield exact


class _Widened(TorchFunctionMode):
    """Gives float64 wherever the code has its own float32: a frozen weight, a constant, a cast."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        in_place = (name.endswith("_") and name[-2:] != "__") or name in ("__setitem__", "__set__")
        widened, kwargs = tree_map_only((Tensor, torch.dtype), _wider, (args, kwargs or {}))
        args = (*args[:1], *widened[1:]) if in_place else widened
        return (Tensor.double if func is Tensor.float else func)(*args, **kwargs)


def _wider(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.double() if value.dtype == torch.float32 else value
    return torch.float64 if value == torch.float32 else value


class _Spy(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.found: dict[str, None] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        varies = any(isinstance(a, Tensor) and a.requires_grad for a in tree_leaves(args))
        result = func(*args, **(kwargs or {}))
        name = getattr(getattr(func, "__self__", func), "__name__", "")  # a property's, or its own
        if not varies:
            return result
        if name in ("detach", "detach_", "data", "item", "__float__", "tolist", "tensor"):
            self._note({"data": ".data", "__float__": "float()"}.get(name, f"{name}()"))
        elif name in ("requires_grad", "requires_grad_") and not args[0].requires_grad:
            self._note("requires_grad = False", through_libraries=True)
        elif isinstance(result, Tensor) and not torch.is_grad_enabled():
            self._note("no_grad()", through_libraries=True)
        return result

    def _note(self, what: str, through_libraries: bool = False) -> None:
        frames = traceback.extract_stack()[:-2]
        passing = max(k for k, frame in enumerate(frames) if frame.name == "evaluate")
        inside = [frame for frame in frames[passing + 1 :] if "overrides" not in frame.filename]
        by_torch = Path(inside[-1].filename).is_relative_to(Path(torch.__file__).parent)
        # No gradient is meant to pass inside a custom Function, or spectral norm's iteration.
        meant = any(
            frame.name == "apply"
            or "spectral_norm" in frame.filename
            or frame.name == "_power_method"
            for frame in inside
        )
        if not meant and (through_libraries or not by_torch):
            self.found[f"{what}{users_place(inside)}"] = None
