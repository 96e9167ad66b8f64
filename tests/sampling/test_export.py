"""Exported generators give `sample`'s values, where hamgan is not there."""

import builtins
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.sampling.exporting import export_generator
from tests.gans import fit, network, small_data

WITHOUT_HAMGAN = """
import sys
sys.modules["hamgan"] = sys.modules["lightning"] = None  # importing either now fails
import torch
for name, cases in torch.load("inputs.pt").items():
    generator = torch.export.load(f"{name}.pt2").module()
    torch.save([generator(*inputs) for inputs in cases], f"{name}.pt")
"""


class Painter(nn.Module):
    """With latents of two axes, and the `len` that would fix the batch size in a trace."""

    def __init__(self):
        super().__init__()
        self.style, self.paint = nn.Linear(6, 3), nn.Conv2d(3, 3, 3, padding=1)

    def forward(self, latents, condition):
        style = self.style(latents.view(len(latents), -1))
        return torch.tanh(self.paint(condition) + style[..., None, None])


def trained(path, gan, data, **options):
    fit(gan, data, hamgan.SGDA(lr=0.05), 2, **options).save_checkpoint(path)
    return path


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """By name: the checkpoint, the GAN, and inputs of two batch sizes."""
    folder = tmp_path_factory.mktemp("exports")
    torch.manual_seed(0)
    images = torch.randint(256, (8, 8, 8, 3), dtype=torch.uint8)
    (folder / "table.csv").write_text("a,b\n1e6,1\n1000002,5\n1000005,2\n")
    dcgan = hamgan.DCGANGenerator(4, "batch"), hamgan.DCGANDiscriminator(4)
    labelled = small_data(TensorDataset(images, torch.arange(8) % 3), conditional=True)
    paired = small_data(TensorDataset(images, images), conditional="paired", latent_dim=(2, 3))
    setups = {
        "classes": (hamgan.GAN(*dcgan, ema_decay=0.5), labelled, torch.arange(7) % 3),
        "pairs": (hamgan.GAN(Painter(), nn.Conv2d(6, 1, 3)), paired, images[:7]),
        "table": (hamgan.GAN(network(3, 2), network(2, 1)), small_data(folder / "table.csv")),
    }
    found = {}
    for name, (gan, data, *second) in setups.items():
        precision = "64-true" if name == "table" else "32-true"
        path = trained(folder / f"{name}.ckpt", gan, data, precision=precision)
        inputs = [torch.randn(7, *gan.latent_shape), *second]
        found[name] = path, gan, [inputs, [part[:1] for part in inputs]]
    return found


def assert_is_sample(found, gan, inputs):
    wanted = hamgan.sample(gan, **dict(zip(("latents", "condition"), inputs, strict=False)))
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-5 * max(gan.spec.scale))


def test_the_loaded_module_gives_the_samples(cases):
    for path, gan, tried in cases.values():
        module = hamgan.load_generator(path, gan)
        assert not any(each.training for each in module.modules())
        assert_is_sample(module(*tried[0]), gan, tried[0])
    with pytest.raises(hamgan.InputError, match="latents alone"):
        module(*tried[0], torch.zeros(7))


@pytest.mark.slow
def test_pt2_runs_where_hamgan_cannot_be_imported(cases, tmp_path):
    for name, (path, gan, _) in cases.items():
        export_generator(path, tmp_path / f"{name}.pt2", gan)
    torch.save({name: case[2] for name, case in cases.items()}, tmp_path / "inputs.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_HAMGAN], cwd=tmp_path, check=True, timeout=300)
    for name, (_, gan, tried) in cases.items():
        for found, inputs in zip(torch.load(tmp_path / f"{name}.pt"), tried, strict=True):
            assert_is_sample(found, gan, inputs)
    weights = torch.export.load(tmp_path / "classes.pt2").state_dict
    assert {key.split(".")[1] for key in weights} == {"average"}


@pytest.mark.parametrize("name", ["classes", "pairs", "table"])
def test_onnx_runs_in_onnxruntime(name, cases, tmp_path):
    path, gan, tried = cases[name]
    export_generator(path, tmp_path / "g.onnx", gan)
    session = onnxruntime.InferenceSession(tmp_path / "g.onnx")
    assert session.get_inputs()[0].shape == ["batch", *gan.latent_shape]
    for inputs in tried:
        names = ["latents", {"classes": "labels"}.get(name, "condition")]
        arrays = [(x.float() if x.dtype == torch.uint8 else x).numpy() for x in inputs]
        (found,) = session.run(["samples"], dict(zip(names, arrays, strict=False)))
        assert_is_sample(torch.from_numpy(found), gan, inputs)


class Layer(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, h):
        return self.function(h)


def with_layer(function, folder):
    gan = hamgan.GAN(network(3, 2, Layer(function)), network(2, 1))
    return trained(folder / "gan.ckpt", gan, small_data()), gan


def test_noise_stays_noise(tmp_path):
    path, gan = with_layer(lambda h: h + torch.randn_like(h), tmp_path)
    assert export_generator(path, tmp_path / "g.pt2", gan).error == 0
    assert export_generator(path, tmp_path / "g.onnx", gan).error is None
    session = onnxruntime.InferenceSession(tmp_path / "g.onnx")
    (found,) = session.run(None, {"latents": np.zeros((4000, 3), np.float32)})
    wanted = hamgan.sample(gan, latents=torch.zeros(4000, 3))
    assert found.std(0) == pytest.approx(wanted.std(0).numpy(), rel=0.1)


@pytest.mark.parametrize(
    "function",
    [
        lambda h: h.repeat(2, 1)[len(h) :].view(len(h), -1) + torch.randn(len(h), 1),
        lambda h: h / len(h) ** 0.5,
        lambda h: torch.autograd.Variable(h),  # beyond strict export, so hamgan must not call len
        lambda h: torch.autograd.Variable(h).repeat(2, 1)[len(h) :].view(len(h), -1),
    ],
)
def test_the_batch_size_may_be_used_and_len_is_left_alone(function, tmp_path):
    seen = set()
    _, gan = with_layer(lambda h: seen.add(builtins.len) or function(h), tmp_path)
    assert export_generator(gan, tmp_path / "g.pt2").error == 0 and seen == {len}
    assert torch.export.load(tmp_path / "g.pt2").module()(torch.randn(300, 3)).shape == (300, 2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda h: h + np.random.normal(), "differs from `sample`.*NumPy"),
        (lambda h: h if h.sum() > 0 else -h, "cannot be exported.*branch"),
        (lambda h: torch.autograd.Variable(h) / len(h) ** 0.5, "differs from `sample`"),
        (lambda h: h * 2 if len(h) > 500 else h, "one batch size only"),
        (lambda h: h * 2 if len(h) == 1 else h, "differs from `sample`.*batch size"),
    ],
)
def test_a_file_that_would_be_wrong_is_not_written(function, message, tmp_path):
    path, gan = with_layer(function, tmp_path)
    (out := tmp_path / "g.pt2").write_text("older")
    with pytest.raises(hamgan.InputError, match=message):
        export_generator(path, out, gan)
    assert out.read_text() == "older"


def test_the_command_exports_a_gaussian_gan(command, tmp_path):
    game = hamgan.GaussianGAN(start=[1, 2, 0, 0])
    trained(tmp_path / "gan.ckpt", game, hamgan.GaussianDataModule())
    assert ".pt2 or an .onnx" in command("export --ckpt_path gan.ckpt --out g.pt").err
    assert "from latents [N, 1]" in command("export --ckpt_path gan.ckpt --out g.pt2").out
    (mu, sigma), generator = game.generator.tolist(), torch.export.load("g.pt2").module()
    assert generator(torch.tensor([[0.0], [1.0]])).flatten().tolist() == [mu, mu + sigma]


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is")
@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_torchscript_is_averaged_and_exported(whole, tmp_path):
    G = nn.Sequential(torch.jit.script(network(3, 2)), nn.Flatten())
    gan = hamgan.GAN(torch.jit.script(G) if whole else G, network(2, 1), ema_decay=0.5)
    fit(gan, small_data(), hamgan.SGDA(lr=0.5), 2)
    export_generator(gan, tmp_path / "g.pt2")
    latents = torch.randn(7, 3)
    for module in torch.export.load(tmp_path / "g.pt2").module(), hamgan.load_generator(gan):
        torch.testing.assert_close(module(latents), gan.average(latents).double())
    assert not torch.equal(gan.average(latents), gan.generator(latents))


@pytest.mark.slow
def test_labels_are_indices_also_where_classes_have_numbers_for_names(tmp_path):
    gan = hamgan.GAN(hamgan.MLPGenerator([4]), hamgan.MLPDiscriminator([4]))
    gan.build(hamgan.DataSpec((2,), classes=("0", "1", "10", "2")), 3)
    export_generator(gan, tmp_path / "g.pt2")
    latents, exported = torch.randn(1, 3), torch.export.load(tmp_path / "g.pt2").module()
    wanted = hamgan.sample(gan, latents=latents, label="10")
    torch.testing.assert_close(exported(latents, torch.tensor([2])), wanted)
