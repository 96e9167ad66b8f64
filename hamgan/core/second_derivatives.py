"""Operations whose higher derivatives torch lacks or gets wrong, and ways around them."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

Mend = Callable[[], AbstractContextManager[Any]]


class WrittenOut(TorchFunctionMode):
    """Replaces fused functions by the same in plain operations, whose derivatives are all right."""

    def __init__(self, replacements: dict[Any, Callable[..., Tensor]]) -> None:
        super().__init__()
        self.replacements = replacements

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return self.replacements.get(func, func)(*args, **(kwargs or {}))


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _layer_norm(
    input: Tensor, normalized_shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Tensor:
    return _affine(_standardised(input, range(-len(normalized_shape), 0), eps), weight, bias)


def _channel_norm(fused: Callable[..., Tensor], over_batch: bool, *args: Any, **kw: Any) -> Tensor:
    """Batch norm or instance norm, whose arguments stand in the same order."""
    given = inspect.signature(fused).bind(*args, **kw)
    given.apply_defaults()
    input, _, _, weight, bias, from_input, _, eps = given.args
    if not from_input:  # with running statistics it is affine, and right as it is
        return fused(*args, **kw)
    with torch.no_grad():
        fused(*args, **kw)  # advances the running statistics
    axes = [0] * over_batch + list(range(2, input.ndim))
    return _affine(_standardised(input, axes, eps).movedim(1, -1), weight, bias).movedim(-1, 1)


def _standardised(values: Tensor, axes: Iterable[int], eps: float) -> Tensor:
    over = tuple(axes)
    centred = values - values.mean(over, keepdim=True)
    return centred * (centred.square().mean(over, keepdim=True) + eps).rsqrt()


def _affine(values: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    scaled = values if weight is None else values * weight
    return scaled if bias is None else scaled + bias


_NORMS: dict[Any, Callable[..., Tensor]] = {
    F.layer_norm: _layer_norm,
    F.batch_norm: partial(_channel_norm, F.batch_norm, True),
    F.instance_norm: partial(_channel_norm, F.instance_norm, False),
}

#: By a part of the name of the autograd node that calls for each.
_MENDS: dict[str, Mend] = {
    # The fused weight norm has a wrong second derivative, and raises no error.
    "WeightNormInterface": lambda: WrittenOut({torch._weight_norm: _weight_norm}),
    # These norms have a wrong third one, which ∇H needs where the losses hold a gradient penalty.
    "NormBackwardBackward": lambda: WrittenOut(_NORMS),
    "ScaledDotProduct": lambda: sdpa_kernel(SDPBackend.MATH),
    "CudnnRnn": lambda: torch.backends.cudnn.flags(enabled=False),
}


def mends_for(losses: Iterable[Tensor]) -> list[Mend]:
    """The contexts that these losses must be evaluated in. Each slows a pass, so only those."""
    names = operations(losses)
    return [mend for part, mend in _MENDS.items() if any(part in name for name in names)]


def operations(tensors: Iterable[Tensor]) -> set[str]:
    """The names of the autograd nodes behind these tensors."""
    waiting = [tensor.grad_fn for tensor in tensors]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting.extend(source for source, _ in node.next_functions)
    return {node.name() for node in seen}
