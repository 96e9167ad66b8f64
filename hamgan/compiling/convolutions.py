"""Rewrites the convolutions of a traced graph that a CPU is slow at. It changes their rounding.

A strided transposed convolution into an image's few channels fills only a part of each vector
register. It ends a generator, and is also the input gradient of a discriminator's first layer. As a
sub-pixel convolution it has stride² times as many channels, and takes a third of the time.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node

from hamgan.compiling.tracing import trace_flat

aten = torch.ops.aten

_FEW_CHANNELS = 4


def with_sub_pixel_convolutions(graph: GraphModule, examples: Sequence[Tensor]) -> GraphModule:
    if not (examples[0].is_cpu and any(map(_is_thin, graph.graph.nodes))):
        return graph
    return trace_flat(_Rewriting(graph).run, examples)


def sub_pixel_convolution(
    input: Tensor, weight: Tensor, stride: int, padding: Sequence[int], size: Sequence[int]
) -> Tensor:
    """`conv_transpose2d` without a bias, for an output of this height and width."""
    inputs, outputs, height, width = weight.shape
    rows, columns = -(-height // stride), -(-width // stride)
    weight = F.pad(weight, (0, columns * stride - width, 0, rows * stride - height))
    # Each position of a pixel within the stride has a kernel of its own.
    phases = weight.reshape(inputs, outputs, rows, stride, columns, stride).flip(2, 4)
    phases = phases.permute(1, 3, 5, 0, 2, 4).reshape(-1, inputs, rows, columns)
    whole = F.pixel_shuffle(F.conv2d(input, phases, padding=(rows - 1, columns - 1)), stride)
    (top, left), (bottom, right) = padding, (p + n for p, n in zip(padding, size, strict=True))
    if bottom > whole.shape[2] or right > whole.shape[3]:  # Output padding may reach further.
        whole = F.pad(whole, (0, stride, 0, stride))
    return whole[..., top:bottom, left:right]


class _Rewriting(Interpreter):
    def run_node(self, node: Node) -> Any:
        if not _is_thin(node):
            return super().run_node(node)
        args, _ = self.fetch_args_kwargs_from_env(node)
        is_forward = node.target is aten.convolution.default
        like = node.meta["val"] if is_forward else node.meta["val"][0]
        stride, padding = args[-6:-4] if is_forward else args[-7:-5]
        weight = args[1] if is_forward else args[2]
        result = sub_pixel_convolution(args[0], weight, stride[0], padding, like.shape[2:])
        if is_forward and args[2] is not None:
            result = result + args[2][:, None, None]
        result = torch.empty_strided(like.shape, like.stride(), dtype=like.dtype).copy_(result)
        # Inductor then stores it. Fused with the shuffle, what follows would not be vectorised.
        result = result.as_strided(like.shape, like.stride())
        if is_forward:
            return result
        wanted = [False, *args[-1][1:]]
        others = aten.convolution_backward(*args[:-1], wanted) if any(wanted) else [None] * 3
        return result, *others[1:]


def _is_thin(node: Node) -> bool:
    args: Any = node.args
    if node.target is aten.convolution.default:
        weight, _, stride, padding, dilation, is_transposed, _, groups = args[1:]
    elif node.target is aten.convolution_backward.default:
        weight, _, stride, padding, dilation, transposed, _, groups, wanted = args[2:]
        is_transposed = wanted[0] and not transposed
    else:
        return False
    is_plain = len(stride) == len(padding) == 2 and groups == 1 and set(dilation) == {1}
    is_few = weight.meta["val"].shape[1] <= _FEW_CHANNELS
    return is_transposed and is_plain and is_few and stride[0] == stride[1] > 1
