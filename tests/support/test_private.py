"""If one of these fails after an upgrade, torch or Lightning has moved a private name.

Its entry in hamgan/support/private.py says what it is needed for.
"""

import ast
import warnings
from datetime import timedelta
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.optim import SGD, lr_scheduler

import hamgan
from hamgan.runs.events import EventFile
from hamgan.support import private
from tests.helpers import Rotation, assert_equal, fit, rotation_data, scalars, trainer

SOURCE = Path(hamgan.__file__).parent


def test_no_other_module_has_a_private_name_of_a_library():
    trees = {
        p: ast.parse(p.read_text("utf-8")) for p in SOURCE.rglob("*.py") if p.stem != "private"
    }
    own = {"_replace", "_fields", "_asdict", "_exit"}  # public in Python, despite their look
    for node in (node for tree in trees.values() for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            is_own = isinstance(node, ast.Name) or ast.unparse(node.value) == "self"
            own.add(ast.unparse(node).removeprefix("self.") if is_own else "")
    for path, tree in trees.items():
        for node in ast.walk(tree):
            names = [node.attr] if isinstance(node, ast.Attribute) and node.attr not in own else []
            if isinstance(node, ast.ImportFrom) and not node.module.startswith("hamgan"):
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
            found = [name for name in names if name[0] == "_" and not name.startswith("__")]
            assert not found, f"{path}:{node.lineno} uses {found}"


def test_calls_on_many_tensors():
    parts = [torch.ones(2, 2), torch.zeros(1)]
    assert_equal(private.unflatten(private.flatten(parts), parts), parts)
    private.for_each.copy_(own := [torch.zeros(2, 2)], parts[:1])
    private.for_each.add_(own, parts[:1], alpha=2)
    private.for_each.lerp_(own, parts[:1], 0.5)
    assert_equal(own[0], 2 * parts[0])


def test_trees_and_dispatch_modes():
    assert private.tree_leaves(private.tree_map_only(int, str, {"a": [1, 2.0]})) == ["1", 2.0]
    assert hasattr(private.TorchDispatchMode, "__torch_dispatch__")


def test_the_count_of_autograd_nodes():
    before = private.nodes_made()
    torch.ones(1, requires_grad=True).sin().cos()
    assert private.nodes_made() == before + 2


def test_operations():
    v, g = torch.ones(1, 4), torch.ones(1, 1)
    assert_equal(private.fused_weight_norm(v, g, 0), v / 2)
    assert private.unsafe_view(v, [4]).shape == (4,)


def test_what_a_module_holds():
    parameters, buffers = private.tensor_stores(norm := nn.BatchNorm1d(1))
    parameters["weight"] = buffers["running_mean"] = value = torch.ones(1)
    assert norm.weight is norm.running_mean is value
    norm.bias.register_hook(abs)
    assert private.gradient_hooks(norm.bias) == [abs]
    assert not private.is_sharded(norm.bias)


def test_marks_of_spectral_norm_and_compiling():
    for wrap in nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm:
        assert any(map(private.has_power_iteration, wrap(nn.Linear(2, 2)).modules()))
    plain = nn.Linear(1, 1)
    assert private.is_compiled(torch.compile(plain, backend="eager"))
    assert not private.is_compiled(plain)
    plain.compile(backend="eager")
    assert private.is_compiled(plain)


def test_optimisers_and_schedulers():
    optimizer = SGD(nn.Linear(1, 1).parameters())
    chain = lr_scheduler.ChainedScheduler(inner := [lr_scheduler.StepLR(optimizer, 1)])
    assert list(private.inner_schedulers(chain)) == inner
    private.mark_stepped(optimizer)
    with warnings.catch_warnings(action="error"):
        chain.step()
    assert not private.has_step_hooks(optimizer)
    optimizer.register_step_post_hook(print)
    assert private.has_step_hooks(optimizer)


def test_tracing_and_compiling():
    """test_exact.py runs compile_flat_graph."""
    assert all(
        issubclass(k, Exception) for k in private.value_read_errors() + private.compiler_errors()
    )
    assert callable(torch._inductor.compile)


def test_what_a_recording_needs():
    aten, values = torch.ops.aten, torch.tensor([[-1.0, 2.0]])
    assert private.schema(aten.add_.Tensor).is_mutable
    assert private.cast(values, dtype=torch.int64).tolist() == [[-1, 2]]
    assert not private.lazy_zeros([2]).any()
    assert_equal(private.decomposition(aten.leaky_relu.default)(values, 0.5), values.clamp(-0.5))
    assert_equal(private.decomposition(torch.ops.prims.neg.default)(values), -values)

    class Empty(torch.Tensor):
        __torch_dispatch__ = classmethod(lambda *_: NotImplemented)

    empty = private.without_memory(Empty, values.t())
    with private.no_dispatch():
        assert empty.squeeze_(1).shape == (2,)


def test_a_modules_trainer_and_hook_name():
    game = Rotation()
    with private.trainer_replaced(game, stand_in := object()):
        assert game.trainer is stand_in
    assert not private.has_trainer(game)
    assert private.HOOK_NAME_ATTRIBUTE in vars(L.LightningModule())


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")  # no loader is needed
def test_what_a_trainer_and_a_checkpoint_callback_were_given():
    fitted = trainer(1, hamgan.SGDA())
    fitted.fit(Rotation(), loader := rotation_data().train_dataloader())
    assert private.given_train_loader(fitted) is loader
    assert private.checkpoint_triggers(ModelCheckpoint(every_n_train_steps=3)) == (3, None)
    hour = timedelta(hours=1)
    assert private.checkpoint_triggers(ModelCheckpoint(train_time_interval=hour)) == (0, hour)
    assert private.syncs_batch_norm(trainer(1, strategy="ddp", sync_batchnorm=True))


def test_recomputing():
    x, calls = torch.ones(1, requires_grad=True), []
    with private.recomputing(lambda function: lambda x: (calls.append(1), function(x))[1]):
        y = torch.utils.checkpoint.checkpoint(torch.sin, x, use_reentrant=False)
    y.backward()
    assert calls == [1]


def test_counting_a_step():
    assert fit(Rotation(), rotation_data(), hamgan.SGDA(), 3, max_epochs=1).global_step == 3


@pytest.mark.parametrize(("saved_at", "place"), [(9, (1, 2)), (14, (2, 0))])
def test_the_place_in_an_epoch(saved_at, place, tmp_path):
    fit(Rotation(), rotation_data(), hamgan.SGDA(), saved_at).save_checkpoint(tmp_path / "a")
    seen = []
    note = LambdaCallback(
        on_train_batch_start=lambda t, _, __, k: seen.append((t.current_epoch, k))
    )
    fit(Rotation(), rotation_data(), hamgan.SGDA(), saved_at + 1, note, ckpt_path=tmp_path / "a")
    assert seen == [place]


def test_the_parser_that_load_from_checkpoint_allows():
    assert private.BUILT_BY_PARSER["_instantiator"] in L.pytorch.core.saving._ALLOWED_INSTANTIATORS


def test_a_summary_writer_into_our_own_file(tmp_path):
    writer = private.summary_writer(events := EventFile(tmp_path), str(tmp_path))
    writer.add_scalar("a", 2.0, 1)
    assert scalars(tmp_path, "a") == [(1, 2.0)]
    assert list(tmp_path.iterdir()) == [events.path]
    writer.close()
