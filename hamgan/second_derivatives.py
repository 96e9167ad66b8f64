"""Operations whose second derivative torch lacks or gets wrong, and ways around them."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

Mend = Callable[[], AbstractContextManager[Any]]


class WrittenOutWeightNorm(TorchFunctionMode):
    """The fused weight norm has a wrong second derivative, and raises no error."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is torch._weight_norm:
            func = _weight_norm
        return func(*args, **(kwargs or {}))


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


#: By a part of the name of the autograd node that calls for each.
_MENDS: dict[str, Mend] = {
    "WeightNormInterface": WrittenOutWeightNorm,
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
