"""Looks at one pass of a GAN for networks that run, but do not fit their loss or their data."""

from typing import Any

from torch import Tensor

from hamgan.gan.outputs import has_heads, logits_per_scale
from hamgan.sources.spec import DataSpec

_RESHAPING = ("View", "Squeeze", "Select")
# After these, a probability is still one.
_KEEPING_RANGE = (
    *_RESHAPING,
    *("Unsqueeze", "UnsafeView", "Reshape", "Expand"),
    *("Slice", "Index", "Gather", "Split", "Unbind"),
    *("Permute", "Transpose", "TBackward", "Clone", "ToCopy", "Alias", "AsStrided", "Cat", "Stack"),
    *("Mean", "Avg", "AdaptiveAvg", "AdaptiveMax", "Max", "Min", "Amax", "Amin", "Median"),
    *("Clamp", "Hardtanh", "NanToNum", "Upsample"),
)
_PROBABILITIES = ("Sigmoid", "Hardsigmoid", "Softmax")
_UNBOUNDED = ("Addmm", "Mm", "Mv", "Convolution", "Linear", "LogSigmoid", "LogSoftmax")


def ends_in_sigmoid(output: Tensor) -> bool:
    """Whether only a change of shape follows a sigmoid. It is quick enough for every pass."""
    node = output.grad_fn
    while node is not None and node.name().startswith(_RESHAPING):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith("Sigmoid")


def of_logits(output: Any, loss: str) -> list[str]:
    if not any(_ends_in(logits, _PROBABILITIES) for logits in logits_per_scale(output)):
        return []
    return [
        "The discriminator's output has been through a sigmoid or a softmax, but the "
        f'{loss} loss takes logits. Remove that, or set discriminator_output="probability".'
    ]


def of_probabilities(output: Any) -> list[str]:
    def is_unbounded(logits: Tensor) -> bool:
        return bool(((logits < 0) | (logits > 1)).any()) or _ends_in(logits, _UNBOUNDED, True)

    if not any(map(is_unbounded, logits_per_scale(output))):
        return []
    return [
        'discriminator_output is "probability", but the discriminator does not end in a sigmoid, '
        'and what it gives outside [0, 1] is cut off. Set discriminator_output="logit".'
    ]


def of_heads(output: Any, has_extra_losses: bool) -> list[str]:
    if has_heads(output) and not has_extra_losses:
        return [
            "The discriminator returns a tuple, of which only the first part is used. If the parts "
            "are scales, return a list. If they are extra heads, use them in GAN.extra_losses."
        ]
    is_list = isinstance(output, list) and not has_heads(output)
    if is_list and has_extra_losses and any(each.ndim < 3 for each in logits_per_scale(output)[1:]):
        return [
            "The discriminator returns a list, so each part is taken for the logits of one scale. "
            "If some are extra heads, return a tuple. If not, give each the shape (batch, 1, 1)."
        ]
    return []


def of_range(fake: Tensor, real: Tensor, spec: DataSpec | None) -> list[str]:
    low, high = float(real.detach().min()), float(real.detach().max())
    found = f"but the samples hold values from {low:.3g} to {high:.3g}"
    if _ends_in(fake, ("Sigmoid",)) and (low < -0.1 or high > 1.1):
        return [
            f"The generator ends in a sigmoid, which gives [0, 1], {found}. End it in tanh for "
            "images, which are read into [-1, 1], or scale the data."
        ]
    is_unscaled_image = not (spec and spec.bounded) and (real.ndim == 4 or (spec and spec.image))
    if _ends_in(fake, ("Tanh",)) and (max(-low, high) > 1.1 or (is_unscaled_image and low >= 0)):
        fix = "x * 2 - 1" if high <= 1.1 else "x / 127.5 - 1"
        return [
            f"The generator ends in tanh, which gives [-1, 1], {found}. "
            + (
                f"Store the images as uint8, or scale them, as in {fix}."
                if is_unscaled_image and low >= 0
                else "Scale the data to that range, or remove the tanh."
            )
        ]
    return []


def _ends_in(output: Tensor, operations: tuple[str, ...], unclamped: bool = False) -> bool:
    """Whether all of it comes from these, but for steps that keep the range of the values."""
    keeping = tuple(k for k in _KEEPING_RANGE if not (unclamped and k in ("Clamp", "Hardtanh")))
    nodes: list[Any] = [output.grad_fn]
    seen = set()
    while nodes:
        if (node := nodes.pop()) in seen:
            continue
        seen.add(node)
        if node is not None and node.name().startswith(keeping):
            nodes += [parent for parent, _ in node.next_functions if parent is not None]
        elif node is None or not node.name().startswith(operations):
            return False
    return True
