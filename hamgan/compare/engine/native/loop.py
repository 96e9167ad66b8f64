"""Builds the C++ of a graph, keeps the library in a cache, and calls it."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import re
import subprocess
import tempfile
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.fx import GraphModule

from hamgan.compare.engine.native.program import Unsupported
from hamgan.compare.engine.native.source import inputs_of, outputs_of, source
from hamgan.compiling.tracing import compiler
from hamgan.support.files import cache_folder

log = logging.getLogger("hamgan")

# No fused multiply-add, and no function that the compiler evaluates in a way of its own.
_FLAGS = "-O2 -march=native -fopenmp-simd -ffp-contract=off -fno-math-errno -fno-trapping-math "
_FLAGS += "-fno-builtin -std=c++17 -shared -fPIC -x c++ - -lm"


class NativeLoop:
    """A graph, run for each seed and each of some steps. Raises Unsupported where it cannot be.

    Args:
        examples: Inputs of the graph, on which the result is checked against torch's.
        per_step: The indices of the inputs that differ from step to step.
    """

    def __init__(
        self, graph: GraphModule, examples: Sequence[Tensor], per_step: Collection[int] = ()
    ) -> None:
        if platform.system() != "Linux" or not all(each.is_cpu for each in examples):
            raise Unsupported("this system or device")
        self._run = _library(source(graph, per_step)).run
        self._run.argtypes = [ctypes.c_void_p, ctypes.c_long, ctypes.c_long, ctypes.c_long]
        self._outputs = [(each.shape, each.dtype) for each in outputs_of(graph)]
        self._kinds = [(each.shape, each.dtype) for each in inputs_of(graph)] + self._outputs
        self._per_step = per_step
        self._check(graph, [each.contiguous() for each in examples])

    def on(self, tensors: Sequence[Tensor]) -> "Call":
        """Bind the loop to its input and output tensors, laid out as `source` describes."""
        seeds = len(tensors[-1])
        steps = min((len(tensors[k]) for k in self._per_step), default=2**62)
        for k, (tensor, (shape, dtype)) in enumerate(zip(tensors, self._kinds, strict=True)):
            own = tensor.shape[1:] if k in self._per_step else tensor.shape
            if (own, tensor.dtype, tensor.is_contiguous()) != ((seeds, *shape), dtype, True):
                raise Unsupported("tensors that are not as they were traced")
        return Call(self._run, tensors, seeds, steps)

    def once(self, *inputs: Tensor) -> list[Tensor]:
        """Run the graph once, on contiguous inputs."""
        outputs = [torch.empty(shape, dtype=dtype) for shape, dtype in self._outputs]
        for tensor, kind in zip(inputs, self._kinds, strict=False):
            if (tensor.shape, tensor.dtype) != kind or not tensor.is_contiguous():
                raise Unsupported("tensors that are not as they were traced")
        Call(self._run, [*inputs, *outputs], 1, 1)(0, 1)
        return outputs

    def _check(self, graph: GraphModule, examples: list[Tensor]) -> None:
        with torch.no_grad():
            pairs = zip(self.once(*examples), graph(*examples), strict=True)
        for found, wanted in pairs:
            digits = torch.finfo(wanted.dtype).eps ** 0.6
            largest = float(wanted.nan_to_num(0, 0, 0).abs().max())
            if not torch.allclose(found, wanted, digits, digits * largest, equal_nan=True):
                raise Unsupported("a result that differs from torch's")


class Call:
    """A loop that is bound to its tensors, which it keeps alive."""

    def __init__(
        self, run: Callable[..., int], tensors: Sequence[Tensor], seeds: int, steps: int
    ) -> None:
        self._run, self._tensors, self._seeds, self._steps = run, tensors, seeds, steps
        self._addresses = (ctypes.c_void_p * len(tensors))(*[t.data_ptr() for t in tensors])

    def __call__(self, start: int, stop: int) -> None:
        assert 0 <= start <= stop <= self._steps
        if self._run(self._addresses, self._seeds, start, stop):
            raise IndexError("An index in the game's losses is out of range.")


@functools.cache
def _library(text: str) -> ctypes.PyDLL:
    """Build and load the library. A PyDLL keeps the GIL, so no two threads share its arrays."""
    if (program := compiler()) is None:
        raise Unsupported("a machine without a compiler")
    key = hashlib.sha256(repr((text, _FLAGS, program, _processor())).encode()).hexdigest()[:32]
    root = os.environ.get("TORCHINDUCTOR_CACHE_DIR")
    path = (Path(root, "hamgan") if root else cache_folder("compiled")) / f"{key}.so"
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                command = [program, *_FLAGS.split(), "-o", built := f"{folder}/loop.so"]
                subprocess.run(command, input=text.encode(), capture_output=True, check=True)
                os.replace(built, path)
        return ctypes.PyDLL(str(path))
    except (OSError, subprocess.CalledProcessError) as error:
        log.debug(getattr(error, "stderr", error))
        raise Unsupported("this compiler or cache") from error


@functools.cache
def _processor() -> object:
    """Identify the processor, since a cache in a shared home folder serves several machines."""
    features = re.search(r"(?m)^(flags|Features).*", Path("/proc/cpuinfo").read_text())
    return platform.machine(), platform.libc_ver(), features and features[0]
