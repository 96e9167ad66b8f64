"""Calls a run's C++ loop on a seed's tensors, and answers its calls back to torch."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hamgan.compare.engine.graph import Node, Tensors
from hamgan.compare.engine.native.library import library
from hamgan.compare.engine.native.program import FAILED
from hamgan.compare.engine.native.source import Source, results_of, tensors_in
from hamgan.support.errors import NotTraceable

_Call = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_long, ctypes.POINTER(ctypes.c_void_p))

Stages = Sequence[Callable[[Tensors], Tensors]]


class NativeLoop:
    """It takes the arguments of `Source`, and raises Unsupported where it cannot be built."""

    def __init__(self, stages: Stages, carry: Tensors, tables: Tensors) -> None:
        self.source = Source(stages, carry, tables)
        self._real = carry["x"].dtype
        self._run = library(self.source.text).run
        pointer, long = ctypes.c_void_p, ctypes.c_long
        self._run.argtypes, self._run.restype = [pointer, pointer, _Call, pointer, long, long], long

    def on(
        self, tensors: Tensors, due: NDArray[np.bool_], stages: Stages
    ) -> Callable[[int, int], int]:
        """The loop of one seed. It keeps that seed's tensors alive, and changes them in place."""
        source, errors = self.source, list[BaseException]()
        bound = [(tensors | source.constants)[name] for name in source.names]
        assert all(tensor.is_contiguous() for tensor in bound)
        addresses = (ctypes.c_void_p * len(bound))(*[tensor.data_ptr() for tensor in bound])
        numbers = (ctypes.c_double * len(source.numbers))(*source.numbers)
        flags = due.ctypes.data
        view = functools.cache(functools.partial(_view, real=self._real))

        @_Call
        def call(number: int, arrays: Any) -> int:
            try:
                if number >= 0:
                    _compute(source.torch_calls[number], iter(arrays), view)
                else:
                    for name, value in stages[-number](tensors).items():
                        tensors[name].copy_(value)
            except BaseException as error:  # It cannot pass through C++.
                errors.append(error)
            return len(errors)

        def loop(start: int, stop: int, _kept: object = bound) -> int:
            assert 0 <= start <= stop <= len(due)
            reached = self._run(addresses, numbers, call, flags, start, stop)
            if reached == FAILED:
                raise (
                    errors[0]
                    if errors
                    else NotTraceable("an index or a probability is out of range")
                )
            return reached

        return loop


def _compute(call: Node, addresses: Any, view: Callable[[int, Tensor], Tensor]) -> None:
    args, kwargs = call.arguments(
        lambda node: view(next(addresses), node.value).to(node.value.dtype)
    )
    for like, result in zip(results_of(call), tensors_in(call.op(*args, **kwargs)), strict=True):
        view(next(addresses), like).copy_(result)


def _view(address: int, like: Tensor, real: torch.dtype) -> Tensor:
    """An array of the loop's, as a tensor."""
    dtype = real if like.dtype == torch.bool else like.dtype
    if not like.numel():  # It has no address.
        return torch.empty(like.shape, dtype=dtype)
    memory = (ctypes.c_char * (like.numel() * dtype.itemsize)).from_address(address)
    return torch.frombuffer(memory, dtype=dtype).view(like.shape)
