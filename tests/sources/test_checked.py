"""A Source of the user's own."""

from pathlib import Path

import numpy as np
import pytest
import torch

import hamgan
from hamgan import DataSpec
from tests.gans import assert_same_state, fit, small_data, small_gan


class Noisy(hamgan.Source):
    def __init__(self, count: int = 10):
        self.count, self.spec = count, DataSpec(shape=[2], offset=np.ones(2))

    def __len__(self):
        return self.count

    def take(self, indices):
        return indices[:, None] / 10 + torch.randn(len(indices), 2), None


def giving(spec, samples, second=None):
    source = Noisy()
    source.spec, source.take = spec, lambda indices: (samples, second)
    return source


ROWS, PLAIN = torch.ones(2, 2), DataSpec((2,))
CLASSES, PAIRS = DataSpec((2,), classes=("a", "b")), DataSpec((2,), condition=DataSpec((3,)))


@pytest.mark.parametrize(
    ("source", "conditional", "message"),
    [
        (giving(None, ROWS), False, "Noisy.spec must be"),
        (Noisy(0), False, "empty"),
        (giving(PLAIN, ROWS[:, :1]), False, r"shape \(2, 2\).*got .* shape \(2, 1\)"),
        (giving(PLAIN, ROWS.byte()), False, "got torch.uint8"),
        (giving(PLAIN, ROWS.numpy()), False, "got ndarray"),
        (giving(PLAIN, ROWS / 0), False, "holds inf"),
        (giving(PLAIN, ROWS, torch.arange(2)), False, "spec has no classes"),
        (giving(PLAIN, ROWS), True, "no class labels"),
        (giving(PLAIN, ROWS), "paired", "no pairs"),
        (giving(CLASSES, ROWS), True, "labels as a tensor of torch.int64"),
        (giving(CLASSES, ROWS, torch.tensor([1, 2])), True, "label 2.*from 0 to 1"),
        (giving(PAIRS, ROWS, ROWS), "paired", r"conditions.*\(2, 3\)"),
    ],
)
def test_a_broken_contract_is_named(source, conditional, message):
    with pytest.raises(hamgan.InputError, match=message):
        small_data(source, conditional=conditional)


@pytest.mark.parametrize("module", [hamgan.GANDataModule, hamgan.TableDataModule])
def test_labels_are_served_only_if_they_are_asked_for(module):
    source = Noisy()
    source.spec, source.take = CLASSES, lambda rows: (torch.ones(len(rows), 2), rows % 2)
    assert module(source, conditional=True).take(np.arange(3))[2].tolist() == [0, 1, 0]
    assert len((plain := module(source)).take(np.arange(3))) == 2 and not plain.spec.classes
    with pytest.raises(hamgan.InputError, match="image_size does not apply to a Noisy"):
        module(source, image_size=8)


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_it_resumes_exactly_with_workers_and_only_on_the_same_data(tmp_path):
    def run(steps, data, **options):
        return fit(small_gan(), data, hamgan.SGDA(lr=0.1), steps, **options)

    run(2, small_data(Noisy())).save_checkpoint(path := tmp_path / "half.ckpt")
    resumed = run(4, small_data(Noisy(), num_workers=1), ckpt_path=path)
    assert_same_state(resumed.lightning_module, run(4, small_data(Noisy())).lightning_module)
    with pytest.raises(hamgan.InputError, match="other data"):
        run(4, small_data(Noisy(11)), ckpt_path=path)


def test_the_commands_build_it_only_if_it_is_a_source(command):
    Path("own_noisy.py").write_text(Path(__file__).read_text())
    source = "--data.source.class_path own_noisy.Noisy --data.source.count 20"
    said = command(f"fit --config ring {source} --trainer.max_steps 1 --checkpoint.best null")
    assert said.code == 0, said.err
    last = "runs/ring/version_0/checkpoints/last.ckpt"
    assert command(f"fit --ckpt_path {last} --trainer.max_steps 2").code == 0
    assert command(f"report --ckpt_path {last}").err == ""
    assert "Real and generated" in Path("report.html").read_text()
    checkpoint = torch.load(last)
    checkpoint["hamgan"]["config"]["data"]["init_args"]["source"]["class_path"] = "own_noisy.Path"
    torch.save(checkpoint, last)
    assert "It will not be built" in command(f"report --ckpt_path {last}").err
