"""Turns a function that differentiates twice into a flat graph, and compiles such graphs.

torch.compile cannot differentiate twice, but it can compile the trace of a function that did.
"""

import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule

from hamgan.compiling.simplify import simplify
from hamgan.core.checks.first_pass import describe_failure
from hamgan.core.protocols import SmoothGame
from hamgan.support import private
from hamgan.support.errors import NotTraceable, is_out_of_memory

MOST_CHUNKS = 8  # that a full pass may be unrolled over, in one graph
_COMPILER = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
NO_COMPILER = f"there is no C++ compiler. Put {_COMPILER} on the PATH, or name one in CXX"


def trace(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], game: SmoothGame
) -> GraphModule:
    """The graph of a function of a game; NotTraceable where it would not be the same function."""
    with private.trainer_replaced(game, _NoTrainer()):
        graph = trace_flat(function, examples)
    for node in graph.graph.nodes:
        if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
            raise NotTraceable(f"it draws random numbers ({node.target})")
    return simplify(graph)


def trace_flat(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]
) -> GraphModule:
    # Fake tensors have no values, so that code which reads one fails and is not frozen.
    with beyond_tracing():
        return private.fake_tracer(lambda *inputs: tuple(function(*inputs)))(*examples)


@contextmanager
def beyond_tracing() -> Iterator[None]:
    """For code that has run eagerly: what torch then refuses is a limit of tracing, and no bug."""
    limits: tuple[type[Exception], ...] = (RuntimeError, *private.compiler_errors())
    try:
        yield
    except private.value_read_errors() as error:
        raise NotTraceable("Python code in it reads a tensor's value") from error
    except limits as error:
        if is_out_of_memory(error):
            raise
        raise NotTraceable(describe_failure(error)) from error


def compile_graph(graph: GraphModule, examples: Sequence[Tensor]) -> Any:
    on_cpu = examples[0].device.type == "cpu"
    if on_cpu and compiler() is None:
        raise NotTraceable(NO_COMPILER)
    with beyond_tracing(), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch's deprecations of its own internals
        return private.compile_flat_graph(graph, [*examples], {"cpp_wrapper": on_cpu})


def compiler() -> str | None:
    return shutil.which(os.environ.get("CXX", _COMPILER))


class _NoTrainer:
    """Stands in while tracing, where the trainer's step would be frozen into the graph."""

    def __getattr__(self, name: str) -> Any:
        raise NotTraceable(f"the game's losses read the trainer's {name}")
