"""Full float32, for methods that subtract nearly equal gradients."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


@contextmanager
def full_float32() -> Iterator[None]:
    """TF32 keeps ten bits: too few for ∇H(x) − ∇H(w), where w is near x."""
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    settings = cudnn.conv, cudnn.rnn, backends.cuda.matmul, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
    with ExitStack() as stack:
        for each in settings:
            stack.callback(setattr, each, "fp32_precision", each.fp32_precision)
        # torch also keeps its older switches, and raises on reading one that disagrees.
        with suppress(RuntimeError):
            stack.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for each in settings:
            each.fp32_precision = "ieee"
        yield
