"""Turns a function that differentiates twice into a flat graph, and compiles such graphs.

torch.compile cannot differentiate twice, but it can compile the trace of a function that did.
"""

import os
import shutil
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import lightning as L
import torch
from torch import Tensor
from torch.fx import GraphModule


class NotTraceable(Exception):
    """The function would not be the same function once traced."""


def trace(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], game: L.LightningModule
) -> GraphModule:
    # Slow to import, and most runs trace nothing.
    from torch._subclasses.fake_tensor import DataDependentOutputException
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

    trainer, game._trainer = game._trainer, _NoTrainer()  # type: ignore[assignment]
    try:
        # Fake tensors have no values, so that code which reads one fails and is not frozen.
        graph = make_fx(
            lambda *inputs: tuple(function(*inputs)),
            tracing_mode="fake",
            _allow_non_fake_inputs=True,
        )(*examples)
    except (DataDependentOutputException, GuardOnDataDependentSymNode) as error:
        raise NotTraceable("Python code in it reads a tensor's value") from error
    finally:
        game._trainer = trainer
    for node in graph.graph.nodes:
        if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
            raise NotTraceable(f"it draws random numbers ({node.target})")
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph


def compile_graph(graph: GraphModule, examples: Sequence[Tensor], **options: Any) -> Any:
    on_cpu = examples[0].device.type == "cpu"
    if on_cpu and not has_compiler():
        raise NotTraceable("there is no C++ compiler. Install g++, or name one in CXX")
    from torch import _inductor  # slow to import

    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch's deprecations of its own internals
        return _inductor.compile(graph, list(examples), {"cpp_wrapper": on_cpu} | options)


def has_compiler() -> bool:
    default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default)) is not None


class _NoTrainer:
    """Stands in while tracing, where the trainer's step would be frozen into the graph."""

    def __getattr__(self, name: str) -> Any:
        raise NotTraceable(f"the game's losses read the trainer's {name}")
