"""Every private name of torch, Lightning and jsonargparse that hamgan uses, each with its reason.

tests/support/test_private.py has a test for each, which fails when an upgrade moves it.
Lightning is reached only through the objects that are given, so importing this does not load it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import _profiler_enabled
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.utils import _python_dispatch, _pytree
from torch.utils import checkpoint as activations

# One call in C++ each, where the public way takes one for each parameter.
flatten: Callable[..., Tensor] = torch._C._nn.flatten_dense_tensors
unflatten: Callable[..., list[Tensor]] = torch._C._nn.unflatten_dense_tensors
for_each = SimpleNamespace(
    **{
        name: getattr(torch, f"_foreach_{name}")
        for name in ("add_", "addcdiv_", "addcmul_", "copy_", "div_", "lerp_", "mul_", "sqrt")
    }
)
# Grows by one for each autograd node, so it tells at no cost that a graph has changed.
nodes_made = torch.autograd._get_sequence_nr
# Documented by torch, though in private modules.
TorchDispatchMode = _python_dispatch.TorchDispatchMode
tree_leaves, tree_map_only = _pytree.tree_leaves, _pytree.tree_map_only
# Operations to recognise: the one behind both forms of weight norm, and a view in a traced graph.
fused_weight_norm = torch._weight_norm
unsafe_view = torch.ops.aten._unsafe_view.default
# Operations in a recording: a change of dtype, and the zeros that autograd makes without memory.
cast, lazy_zeros = torch.ops.aten._to_copy.default, torch.ops.aten._efficientzerotensor.default
# Turns a dispatch mode off, to read a constant while a function is recorded.
no_dispatch = torch._C._DisableTorchDispatch


def tensor_stores(module: nn.Module) -> tuple[Any, Any]:
    """Its own parameters and buffers. functional_call cannot stay in force for a backward pass."""
    return module._parameters, module._buffers


def gradient_hooks(parameter: Tensor) -> list[Callable[..., Any]]:
    """A stand-in for the parameter needs them too, and torch has no way to list them."""
    return list((parameter._backward_hooks or {}).values())


def has_power_iteration(module: nn.Module) -> bool:
    """Whether it is spectral norm, in either form. Neither has a public mark."""
    hooks = module._forward_pre_hooks.values()
    return isinstance(module, _SpectralNorm) or any(isinstance(h, SpectralNorm) for h in hooks)


def is_compiled(module: nn.Module) -> bool:
    """By torch.compile(module) or module.compile(). Neither has a public mark."""
    return hasattr(module, "_orig_mod") or getattr(module, "_compiled_call_impl", None) is not None


def is_sharded(parameter: Tensor) -> bool:
    """By either version of FSDP. The first has no public mark."""
    return hasattr(parameter, "placements") or hasattr(parameter, "_fsdp_flattened")


def has_step_hooks(optimizer: Any) -> bool:
    """Its own or global ones. torch has no way to list them."""
    own = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    return bool(own or _global_optimizer_pre_hooks or _global_optimizer_post_hooks)


def runs_only_torchs_code(optimizer: Any) -> bool:
    """Whether its step is one of torch's own, with no hook, wrapper or profiler round it."""
    step, own_step = type(optimizer).step, vars(optimizer).get("step")
    if own_step and not (
        hasattr(own_step, "_wrapped_by_lr_sched") and own_step.__wrapped__ is step
    ):
        return False
    return _is_torchs(type(optimizer).__module__, step) and not (
        has_step_hooks(optimizer) or _profiler_enabled()
    )


@cache
def _is_torchs(module: str, step: Any) -> bool:
    functions = step, getattr(step, "__wrapped__", None)
    modules = [getattr(each, "__globals__", {}).get("__name__", "") for each in functions]
    return all(name.startswith("torch.optim.") for name in (module, *modules))


def mark_stepped(optimizer: Any) -> None:
    """For a step that was taken in its stead, or its scheduler warns of a wrong order."""
    optimizer._opt_called = True


def inner_schedulers(scheduler: Any) -> list[Any]:
    """Those of a SequentialLR or ChainedScheduler, whose step sizes a resumed run may change."""
    return getattr(scheduler, "_schedulers", [])


def compile_flat_graph(graph: Any, examples: list[Any], options: dict[str, Any]) -> Any:
    """torch.compile would send a graph that is already flat through dynamo at every call."""
    from torch import _inductor  # slow to import

    return _inductor.compile(graph, examples, options)


def fake_tracer(function: Callable[..., Any]) -> Any:
    """make_fx has no public switch to allow a game's constant tensors among the fake ones."""
    from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

    return make_fx(function, tracing_mode="fake", _allow_non_fake_inputs=True)


def schema(operation: Any) -> Any:
    """An aten operation's arguments, and whether it changes them. It has no public getter."""
    return operation._schema


def without_memory(kind: Any, like: Tensor) -> Any:
    """An instance of a Tensor subclass, with this one's shape and strides but no values."""
    layout = like.shape, like.stride(), like.storage_offset()
    return Tensor._make_wrapper_subclass(kind, *layout, dtype=like.dtype, device=like.device)


def decomposition(operation: Any) -> Callable[..., Any] | None:
    """The operation in terms of simpler ones. The public table takes a second to build."""
    from torch._decomp import decomposition_table

    return getattr(operation, "impl_aten", None) or decomposition_table.get(operation)


def value_read_errors() -> tuple[type[Exception], ...]:
    """What tracing raises where Python code reads a tensor's value."""
    from torch._subclasses.fake_tensor import DataDependentOutputException
    from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

    return DataDependentOutputException, GuardOnDataDependentSymNode


def compiler_errors() -> tuple[type[Exception], ...]:
    """What inductor raises for a sound graph that is beyond it, other than RuntimeErrors."""
    from torch._inductor import exc

    return exc.CppCompileError, exc.InvalidCxxCompiler, exc.OperatorIssue, exc.InductorError


@contextmanager
def trainer_replaced(module: Any, stand_in: object) -> Iterator[None]:
    """The public `trainer` cannot be read, to be put back, where there is none."""
    trainer, module._trainer = module._trainer, stand_in
    try:
        yield
    finally:
        module._trainer = trainer


def count_step(lightning_optimizer: Any) -> None:
    """Advance `global_step`, for a step that was taken in the optimiser's stead."""
    lightning_optimizer._on_before_step()
    lightning_optimizer._on_after_step()


#: Among saved hyperparameters, it has load_from_checkpoint build each `class_path` in them.
BUILT_BY_PARSER = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}
#: Lightning sets this attribute of a module around every hook.
HOOK_NAME_ATTRIBUTE = "_current_fx_name"


def given_train_loader(trainer: Any) -> Any:
    """`trainer.train_dataloader` is None until after the hooks that must know it."""
    return trainer.fit_loop._data_source.instance


def lacks_data(trainer: Any) -> bool:
    """Whether this call of the trainer has no loader: given, of a data module, or the module's."""
    loop = getattr(trainer, f"{trainer.state.fn.value}_loop")
    return not loop._data_source.is_defined()


def attach_data_module(trainer: Any, data: Any) -> None:
    """As if it had been given to this call, beside any validation loader that was."""
    validation = trainer.fit_loop.epoch_loop.val_loop._data_source
    given = validation.instance
    trainer._data_connector.attach_datamodule(trainer.lightning_module, data)
    if given is not trainer.lightning_module:
        validation.instance = given


def syncs_batch_norm(trainer: Any) -> bool:
    """The trainer does not keep its argument sync_batchnorm."""
    return getattr(trainer.strategy, "_layer_sync", None) is not None


def move_to_cpu(trainer: Any, accelerator: Any) -> None:
    """Before a run on one device is set up. A trainer has no setter for its device."""
    trainer.strategy.accelerator, trainer.strategy._root_device = accelerator, torch.device("cpu")
    if hasattr(trainer.precision_plugin, "device"):  # that of its autocast
        trainer.precision_plugin.device = "cpu"


def has_trainer(module: Any) -> bool:
    """The public `trainer` raises where there is none."""
    return module._trainer is not None


def cluster_environment(trainer: Any) -> Any:
    """A strategy for one device does not keep it, though its job may be SLURM's."""
    return trainer._accelerator_connector.cluster_environment


def checkpoint_connector_class(lightning: Any) -> Any:
    """Its `_hpc_resume_path` finds what a SLURM job resumes, which no option turns off."""
    return lightning.pytorch.trainer.connectors.checkpoint_connector._CheckpointConnector


def set_checkpoint_connector(trainer: Any, connector: Any) -> None:
    trainer._checkpoint_connector = connector


def parser_modules() -> SimpleNamespace:
    """Where jsonargparse turns a name into an object, for which it has no public hook."""
    from jsonargparse import _actions, _typehints, _util

    return SimpleNamespace(actions=_actions, typehints=_typehints, util=_util)


def checkpoint_triggers(callback: Any) -> tuple[int, Any]:
    """A ModelCheckpoint's every_n_train_steps and train_time_interval, which have no getters."""
    steps = getattr(callback, "_every_n_train_steps", 0)
    return steps, getattr(callback, "_train_time_interval", None)


def place_in_epoch(checkpoint: dict[str, Any], epoch_length: int) -> bool:
    """Set Lightning's counters from the step. Returns whether its validation was still to come.

    Left alone, it would count a run's last, partial epoch as whole, end a finished epoch a second
    time, and never end one that was saved at its last step.
    """
    step, loop = checkpoint["global_step"], checkpoint["loops"]["fit_loop"]
    epoch, batch = (loop[key]["current"] for key in ("epoch_progress", "epoch_loop.batch_progress"))
    epochs, batches = divmod(step, epoch_length)
    if step and not batches and epoch["processed"] < epoch["started"]:
        epochs, batches = epochs - 1, epoch_length

    def counts(started: int, ended: int) -> dict[str, int]:
        return {"ready": started, "started": started, "processed": ended, "completed": ended}

    loop["epoch_progress"] = dict.fromkeys(
        ("total", "current"), counts(epochs + (batches > 0), epochs)
    )
    loop["epoch_loop.state_dict"] = {"_batches_that_stepped": step}
    loop["epoch_loop.batch_progress"] = {
        "total": counts(step, step),
        "current": counts(batches, batches),
        "is_last_batch": batches == epoch_length,
    }
    loop.pop("epoch_loop.val_loop.batch_progress", None)
    return batch["completed"] < batch["processed"]


def go_on_in_epoch(trainer: Any, validation_to_come: bool) -> None:
    """After `place_in_epoch`, at the start of training: do just what the saved step had left."""
    loop = trainer.fit_loop.epoch_loop
    if loop.batch_progress.current.ready == 0:
        loop.restarting = False
    elif loop._should_check_val_fx(None):
        loop._batches_that_stepped -= 1  # it makes one turn for the validation, and counts that
        if validation_to_come:
            loop.val_loop._restart_stage = "restarted_mid_evaluation"
    elif loop.batch_progress.is_last_batch:  # it would take one more step before the epoch's end

        def skip_once(_fetcher: Any) -> None:
            del loop.run
            loop.on_iteration_done()

        loop.run = skip_once


_CHECKPOINT = "_checkpoint_without_reentrant_generator"
_CHECKPOINT += "_impl" * hasattr(activations, f"{_CHECKPOINT}_impl")  # as in torch 2.16


class recomputing:
    """Activation checkpoints made meanwhile run `wrap(function)` again, in place of `function`.

    The public way, `context_fn`, is an argument of the user's own call.
    """

    def __init__(self, wrap: Callable[[Any], Any]) -> None:
        self.wrap = wrap

    def __enter__(self) -> None:
        self.original = getattr(activations, _CHECKPOINT)
        setattr(activations, _CHECKPOINT, self)

    def __call__(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        return self.original(self.wrap(function), *args, **kwargs)

    def __exit__(self, *_: object) -> None:
        setattr(activations, _CHECKPOINT, self.original)


def summary_writer(events: Any, folder: str) -> Any:
    """A SummaryWriter into `events`. Its own file's thread answers a full disk with a traceback."""
    from torch.utils.tensorboard import FileWriter, SummaryWriter

    into = FileWriter.__new__(FileWriter)
    into.event_writer = events

    class Writer(SummaryWriter):
        def _get_file_writer(self) -> FileWriter:
            vars(self).update(file_writer=into, all_writers={folder: into})
            return into

    return Writer(folder)
