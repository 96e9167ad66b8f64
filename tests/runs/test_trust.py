"""Opening a checkpoint runs nothing that the user did not agree to. The code here only marks."""

import io
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import pytest
import torch
import yaml
from jsonargparse import ArgumentParser, Namespace

import hamgan
from hamgan.cli import main
from hamgan.support.guard import checkpoint_config
from tests.helpers import ENVIRONMENT

QUICK = "--trainer.max_steps 1 --quality.every 0 --monitor.every 0 --checkpoint.best null"
QUICK += " --method.checks off"
LAST = "runs/ring/version_0/checkpoints/last.ckpt"
slow = pytest.mark.slow

SENT = """
import torch
from torch import nn
import hamgan
open("imported", "w").close()

class Plain:
    def __init__(self): open("built", "w").close()
    def __call__(self, real, fake): return fake.mean(), real.mean()

def function(path=None) -> nn.Module:
    open("built", "w").close()
    return nn.Identity()

class Generator(hamgan.MLPGenerator):
    def __init__(self): super().__init__([4])
"""
OWN = """
from typing import Any, Callable
import torch
from torch import nn
from torch.utils.data import Dataset

def loss(real, fake):
    return -fake.mean(), fake.mean() - real.mean()

class Generator(nn.Module):
    def __init__(self, latent: int = 4, activation: Callable = torch.tanh, anything: Any = None):
        super().__init__()
        from sent_layers import Dense  # a file beside it, and imported late
        self.dense, self.activation = Dense(latent, 2), activation
    def forward(self, latents):
        return self.activation(self.dense(latents))

class Points(Dataset):
    def __len__(self): return 64
    def __getitem__(self, k): return torch.tensor([k / 64, 0.0])
"""


@pytest.fixture(autouse=True)
def _nothing_is_trusted(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("HAMGAN_OWN_MODULES", "")
    monkeypatch.delenv("HAMGAN_TRUST", raising=False)
    yield
    as_in_a_new_process()


def as_in_a_new_process():
    os.environ["HAMGAN_OWN_MODULES"] = ""
    for name in "sent", "sent_own", "sent_layers":
        sys.modules.pop(name, None)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    root = tmp_path_factory.mktemp("trained")
    words = f"fit --config ring {QUICK} --model.generator.hidden [4] --trainer.default_root_dir"
    assert main([*words.split(), str(root)]) == 0
    return root / "ring/version_0/checkpoints/last.ckpt"


@pytest.fixture
def send(trained, command):
    """Writes given.ckpt, with one entry of its config replaced, beside the file sent.py."""
    Path("sent.py").write_text(SENT)

    def write(key, value, earlier_release=False):
        checkpoint = torch.load(trained)
        entry = config = checkpoint["hamgan"]["config"]
        config["trainer"]["default_root_dir"] = "runs"
        *outer, last = key.split("/")
        for each in outer:
            entry = entry[each]
        entry[last] = value
        checkpoint["hyper_parameters"] |= config["model"]["init_args"]
        if earlier_release:
            del checkpoint["hamgan"]["needs_trust"]
        torch.save(checkpoint, "given.ckpt")

    return write


def marks():
    return [name for name in ("imported", "built") if Path(name).exists()]


SPEC = {"class_path": "sent.Generator"}
GENERATOR = "model/init_args/generator"
SPELLINGS = {
    "a name": (GENERATOR, "sent.Generator"),
    "YAML in a string": (GENERATOR, json.dumps(SPEC)),
    "a file": ("model/init_args/generator", "part.yaml"),
    "a whole config file": ("config", "whole.yaml"),
    "dict_kwargs": ("model/dict_kwargs", {"augment": SPEC}),
    "a dotted key": ("model.init_args.generator", SPEC),
    "a function": ("model/init_args/loss", "sent.function"),
    "an optimiser": ("method/init_args/optimizer", "sent.function"),
    "a list of optimisers": (
        "method/init_args/optimizer",
        {"class_path": "PlayerOptimizers", "init_args": {"optimizers": ["SGD", "sent.function"]}},
    ),
    "a callback": ("trainer/callbacks", [SPEC]),
    "a logger": ("trainer/logger", SPEC),
    "a hook": (
        "trainer/callbacks",
        [{"class_path": "LambdaCallback", "init_args": {"setup": "sent.function"}}],
    ),
    "features": ("quality/features", SPEC),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_no_spelling_runs_a_file_that_came_with_the_checkpoint(spelling, send, command):
    Path("part.yaml").write_text(yaml.dump(SPEC))
    Path("whole.yaml").write_text(yaml.dump({"quality": {"features": SPEC}}))
    send(*SPELLINGS[spelling])
    assert "--trust sent " in command("fit --ckpt_path given.ckpt").err
    assert marks() == []


@pytest.mark.parametrize(
    "words",
    [
        "fit --weights given.ckpt",
        "validate --ckpt_path given.ckpt",
        "check --ckpt_path given.ckpt",
        "sample --ckpt_path given.ckpt --out a.npy",
        "export --ckpt_path given.ckpt --out a.pt2",
        "report --ckpt_path given.ckpt",
        "evaluate --ckpt_path given.ckpt",
    ],
)
def test_every_command_refuses_and_says_how_to_agree(words, send, command):
    send(GENERATOR, SPEC)
    assert "--trust sent " in command(words).err
    assert marks() == []


def test_every_function_refuses(send):
    send(GENERATOR, SPEC)
    for function in hamgan.sample, hamgan.load_generator, hamgan.GAN.load_from_checkpoint:
        with pytest.raises(hamgan.InputError, match="HAMGAN_TRUST=sent "):
            function("given.ckpt")
    assert marks() == []


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("loss", {"class_path": "sent.Plain"}),
        ("loss", json.dumps({"class_path": "sent.Plain"})),
        ("augment", {"class_path": "sent.function"}),
        ("generator", "tabnanny.Anything"),
        ("loss", "hamgan.support.files.write_text"),
        ("loss", "hamgan.support.files.os.mkdir"),
        ("loss", "torch.load"),
    ],
)
def test_even_a_trusted_module_gives_only_the_parts_of_a_run(key, value, send, command):
    send(f"model/init_args/{key}", value)
    result = command("sample --ckpt_path given.ckpt --out a.npy --trust sent,tabnanny,torch")
    assert result.code == 2
    assert "built" not in marks()
    assert "tabnanny" not in sys.modules


@pytest.mark.parametrize("name", ["gelu", "relu", "tanh", "logsigmoid", "expit", "xavier_uniform_"])
def test_torchs_functions_need_no_trust_under_the_names_that_are_stored(name):
    owners = torch, torch.nn.functional, torch.special, torch.nn.init
    (parser := ArgumentParser()).add_argument("--function", type=Callable)
    for function in [getattr(owner, name) for owner in owners if hasattr(owner, name)]:
        stored = parser.dump(Namespace(function=function))
        with checkpoint_config(lambda: False):
            assert parser.parse_string(stored).function is function


def test_trust_is_given_once_and_to_that_file_alone(send, command, monkeypatch):
    send(GENERATOR, SPEC)
    assert command("sample --trust=sent --ckpt_path given.ckpt --out a.npy").code == 0
    as_in_a_new_process()
    assert command("sample --ckpt_path given.ckpt --out a.npy").code == 0
    as_in_a_new_process()
    os.mkdir("other")
    monkeypatch.chdir("other")
    Path("sent.py").write_text(SENT)
    assert command("sample --ckpt_path ../given.ckpt --out a.npy").code == 2
    assert marks() == []


@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_terminal_asks(earlier_release, send, command, monkeypatch):
    send(GENERATOR, SPEC, earlier_release)
    monkeypatch.setattr("hamgan.support.trust._has_terminal", lambda: True)
    for answer, code, left in ("\n", 2, []), ("y\n", 0, ["imported"]):
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        result = command("sample --ckpt_path given.ckpt --out a.npy")
        assert (result.code, marks(), result.err.count("[y/N]")) == (code, left, 1)


def test_a_script_still_opens_a_checkpoint_of_an_earlier_release(send, command, monkeypatch):
    send(GENERATOR, SPEC, earlier_release=True)
    monkeypatch.setenv("HAMGAN_TRUST", "none")
    assert (command("sample --ckpt_path given.ckpt --out a.npy").code, marks()) == (2, [])
    monkeypatch.delenv("HAMGAN_TRUST")
    result = command("sample --ckpt_path given.ckpt --out a.npy")
    assert result.code == 0
    assert "sent.py" in result.err


def test_a_checkpoint_cannot_send_the_run_elsewhere(send, command):
    send("trainer/default_root_dir", "memory://theirs/runs")
    assert "would write to memory://theirs/runs" in command("fit --weights given.ckpt").err
    send("trainer/logger", {"class_path": "lightning.pytorch.loggers.WandbLogger"})
    assert "--trust lightning" in command("fit --weights given.ckpt").err


def write_own_files():
    Path("sent_own.py").write_text(OWN)
    Path("sent_layers.py").write_text("from torch.nn import Linear as Dense")
    return "--model.generator sent_own.Generator --model.loss sent_own.loss"


def test_ones_own_networks_need_no_word(command):
    assert command(f"fit --config ring {write_own_files()} {QUICK}").code == 0
    for words in "fit --trainer.max_steps 2", "sample --out a.npy":
        as_in_a_new_process()
        Path("sent_own.py").write_text(f"{OWN}# It has been edited since. {words}")
        result = command(f"{words} --ckpt_path {LAST}")
        assert result.code == 0, result.err
    as_in_a_new_process()
    assert type(hamgan.GAN.load_from_checkpoint(LAST).generator).__module__ == "sent_own"
    checkpoint = torch.load(LAST)  # an argument of any type takes any class_path
    arguments = checkpoint["hamgan"]["config"]["model"]["init_args"]["generator"]["init_args"]
    arguments["anything"] = {"class_path": "sent_own.loss", "dict_kwargs": {"real": 1, "fake": 2}}
    torch.save(checkpoint, "given.ckpt")
    assert "will not be built" in command("sample --ckpt_path given.ckpt --out a.npy").err


def test_no_file_passes_for_a_config_by_its_name(command):
    Path("sent.py").write_text(SENT)
    for name in "SGDA", "ring":
        Path(name).write_text(yaml.dump({"method": SPEC} if name == "ring" else SPEC))
    assert command("fit --config wgan --data.n 200 --method SGDA --trainer.max_steps 1").code == 0
    assert "Give ./ring" in command("fit --config ring").err
    assert marks() == []


@slow
def test_a_section_in_another_folder_names_files_of_the_working_folder(command):
    write_own_files()
    Path("parts").mkdir()
    Path("parts/model.yaml").write_text("init_args: {generator: sent_own.Generator}")
    result = command(f"check --config ring --model parts/model.yaml {QUICK}")
    assert "generator 10," in result.out, result.err


def test_a_library_cannot_import_from_the_working_folder(command):
    Path("sent.py").write_text(SENT)
    assert command(f"check --config ring {write_own_files()} {QUICK}").code == 0
    with pytest.raises(ModuleNotFoundError):
        import sent  # noqa: F401


@slow
@pytest.mark.parametrize("entry", ["script", "module"])
def test_no_process_runs_a_file_that_passes_for_a_library(entry, command):
    for name in "tqdm", "lazy_loader", "inspect", "pickle", "signal", "optree", "triton", "torch":
        Path(f"{name}.py").write_text("open('imported', 'w').close()")
    script = Path("bin/hamgan_script.py")
    script.parent.mkdir()
    script.write_text(
        "import multiprocessing, sys\nfrom hamgan.cli import main\n"
        "if __name__ == '__main__':\n"
        "    multiprocessing.set_start_method('spawn')\n    sys.exit(main())"
    )
    words = (
        f"fit --config ring {write_own_files()} {QUICK} --data.source.class_path sent_own.Points"
    )
    if entry == "script":
        words = f"{script} {words} --data.num_workers 1"
    else:
        words = f"-m hamgan {words} --trainer.strategy ddp --trainer.devices 2"
    environment = ENVIRONMENT | {"XDG_STATE_HOME": os.environ["XDG_STATE_HOME"]}
    subprocess.run([sys.executable, *words.split()], env=environment, check=True, timeout=300)
    assert Path(LAST).exists()
    assert marks() == []
