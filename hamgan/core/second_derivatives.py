"""Operations whose higher derivatives torch lacks or gets wrong, and ways around them."""

import copy
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from hamgan.support.errors import InputError
from hamgan.support.private import fused_weight_norm, is_compiled, recomputing

Workaround = Callable[[], AbstractContextManager[Any]]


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
    if not from_input:  # With running statistics it is affine, and right as it is.
        return fused(*args, **kw)
    with torch.no_grad():
        fused(*args, **kw)  # This advances the running statistics.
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


@contextmanager
def _without_cudnn() -> Iterator[None]:
    # Not cudnn.flags(), which raises once a user has set fp32_precision.
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


def _without_torch_compile() -> AbstractContextManager[Any]:
    """A compiled module's graph can be gone back through only once, and not differentiated."""
    return torch.compiler.set_stance("force_eager")


#: Workarounds, by a part of the name of the autograd node that calls for each.
_ALWAYS: dict[str, Workaround] = {
    # The fused weight norm has a wrong second derivative, and raises no error.
    "WeightNormInterface": lambda: WrittenOut({fused_weight_norm: _weight_norm}),
    "CompiledFunction": _without_torch_compile,
}
#: These kernels have no second derivative, and are much faster where none is needed.
_FOR_SECOND_DERIVATIVES: dict[str, Workaround] = {
    "ScaledDotProduct": lambda: sdpa_kernel(SDPBackend.MATH),
    "CudnnRnn": _without_cudnn,
    "MiopenRnn": _without_cudnn,  # AMD's, which the same switch turns off
}
#: A gradient penalty is a second derivative too, and leaves such a node where there is none.
_WITHOUT_DERIVATIVE = re.compile("NotImplemented|Error$|(Cudnn|Miopen)RnnBackwardBackward")
#: These norms have a wrong third one, which J needs where the losses hold a gradient penalty.
_FOR_THIRD_DERIVATIVES: dict[str, Workaround] = {"NormBackwardBackward": lambda: WrittenOut(_NORMS)}


class Workarounds:
    """The contexts that a game's losses must run in. Each slows a pass, so only those are used.

    `is_known` says whether the losses are hamgan's own, which differentiate no more than once.
    """

    def __init__(self, modules: Iterable[nn.Module], is_known: Callable[[], bool]) -> None:
        self._is_known = is_known
        self.contexts: list[Workaround] = []
        if any(map(is_compiled, modules)):
            self.contexts.append(_without_torch_compile)
        self._second_order: bool | None = None  # It is None until graphs are looked at.
        self._graph_sizes: set[int] = set()
        self._has_custom_backward = False

    @property
    def backward_may_run_networks(self) -> bool:
        return self._has_custom_backward or self._second_order is None

    def look_for(self, second_order: bool) -> None:
        if second_order != self._second_order:
            self._second_order, self._graph_sizes = second_order, set()

    def within(self, *innermost: Workaround) -> Self:
        """An independent copy, with more contexts inside these."""
        other = copy.copy(self)
        other.contexts, other._graph_sizes = [*self.contexts, *innermost], set(self._graph_sizes)
        return other

    def found_more(self, losses: Sequence[Tensor], graph_size: int) -> bool:
        """Look at each new graph, as a penalty may start late, or come only now and then."""
        if self._second_order is None or graph_size in self._graph_sizes:
            return False
        _check_checkpoints(names := operations(losses))
        has_penalty = any(map(_WITHOUT_DERIVATIVE.search, names))
        known = _ALWAYS | (_FOR_SECOND_DERIVATIVES if self._second_order or has_penalty else {})
        if self._second_order or not self._is_known():
            known |= _FOR_THIRD_DERIVATIVES
        self._has_custom_backward |= bool(custom_functions(names))
        needed = [each for part, each in known.items() if any(part in name for name in names)]
        if new := [each for each in needed if each not in self.contexts]:
            self.contexts[:0] = new
        else:
            self._graph_sizes.add(graph_size)
        return bool(new)

    def applied(self) -> AbstractContextManager[None]:
        return self._entered() if self.contexts else nullcontext()

    @contextmanager
    def _entered(self) -> Iterator[None]:
        with ExitStack() as stack:
            for context in self.contexts:
                stack.enter_context(context())
            yield


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Inside it, torch keeps to operations whose higher derivatives exist and are right.

    Compute the losses for `hamgan.backward` in it, where the networks have attention, cuDNN's RNNs,
    weight norm or `torch.compile`, or a norm layer under a gradient penalty.
    """
    written_out = WrittenOut({fused_weight_norm: _weight_norm} | _NORMS)
    also_recomputed = recomputing(lambda function: twice_differentiable()(function))
    with (
        _without_torch_compile(),
        sdpa_kernel(SDPBackend.MATH),
        _without_cudnn(),
        written_out,
        also_recomputed,
    ):
        yield


def check_graph(gradients: Sequence[Tensor]) -> None:
    """Refuse a ξ that torch would differentiate wrongly, with no error."""
    names = operations(gradients)
    if any("WeightNormInterface" in name for name in names):
        raise InputError(
            "torch's second derivative of weight norm is wrong. Compute the losses inside "
            "`with hamgan.twice_differentiable():`."
        )
    # autograd.grad skips the error that once_differentiable leaves, and drops the term with it.
    if "torch::autograd::Error" in names:
        own = ", ".join(custom_functions(names)) or "once_differentiable"
        raise InputError(f"A custom autograd Function has no second derivative ({own}).")


def check_losses(losses: Sequence[Tensor], twice: bool) -> None:
    """Refuse losses that torch would differentiate wrongly, with no error."""
    _check_checkpoints(names := operations(losses))
    if twice and any("NormBackwardBackward" in name for name in names):
        raise InputError(
            "torch's third derivative of norm layers is wrong, and a gradient penalty needs it. "
            "Compute the losses inside `with hamgan.twice_differentiable():`."
        )


def _check_checkpoints(names: set[str]) -> None:
    if "CheckpointFunctionBackward" in names:
        raise InputError(
            "Reentrant activation checkpointing hides its parameters from autograd.grad. Give "
            "torch.utils.checkpoint use_reentrant=False."
        )


def custom_functions(names: Iterable[str]) -> list[str]:
    """The autograd Functions that are a user's: torch numbers its own nodes."""
    own = (name for name in names if name.endswith("Backward") and "::" not in name)
    return sorted({name.removesuffix("Backward") for name in own})


def operations(tensors: Iterable[Tensor]) -> set[str]:
    """The names of the autograd nodes behind these tensors."""
    return {node.name() for node in graph_nodes(tensors)}


def graph_nodes(tensors: Iterable[Tensor]) -> set[Any]:
    waiting = [tensor.grad_fn for tensor in tensors]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting.extend(source for source, _ in node.next_functions)
    return seen
