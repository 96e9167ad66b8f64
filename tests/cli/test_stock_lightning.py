"""Stock callbacks and Trainer arguments, in a config or on the command line."""

import signal
import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from tests.helpers import ENVIRONMENT, assert_equal, last_checkpoint, summary

STOCK = """
trainer:
  callbacks:
    - class_path: ModelCheckpoint
    - class_path: EarlyStopping
      init_args: {monitor: quality/frechet, patience: 3, min_delta: 1e6}
    - class_path: tests.cli.test_stock_lightning.Kill
quality: {count: 64}
"""
WGAN = "fit --config wgan --trainer.max_steps 12"


class Kill(L.Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 70 and Path("kill").exists():
            signal.raise_signal(signal.SIGKILL)


@pytest.mark.skipif(sys.platform == "win32", reason="has no SIGKILL")
@pytest.mark.slow
def test_killed_it_resumes_from_a_stock_checkpoint_and_stops_where_it_would_have(command):
    Path("stock.yaml").write_text(STOCK)
    words = "fit --config digits --config stock.yaml"
    assert command(words).code == 0
    whole, broken = Path("runs/digits/version_0"), Path("runs/digits/version_1")
    assert summary(whole)["step"] == 4 * 29  # the first epoch, and the patience
    Path("kill").touch()
    killed = subprocess.run([sys.executable, "-m", "hamgan", *words.split()], env=ENVIRONMENT)
    Path("kill").unlink()
    assert killed.returncode == -signal.SIGKILL
    assert command(f"fit --ckpt_path {broken}/checkpoints/epoch=1-step=58.ckpt").code == 0
    assert summary(broken) == summary(whole)
    assert_equal(last_checkpoint(broken)["state_dict"], last_checkpoint(whole)["state_dict"])
    names = {path.name for path in (broken / "checkpoints").iterdir()}
    assert names == {"last.ckpt", "best.ckpt", "epoch=1-step=58.ckpt", "epoch=3-step=116.ckpt"}
    assert command(f"validate --ckpt_path {broken}/checkpoints/last.ckpt").code == 0


@pytest.mark.parametrize(
    "words",
    [
        "--trainer.barebones true",
        "--trainer.callbacks+ TQDMProgressBar",
        "--trainer.callbacks+ LearningRateMonitor --trainer.log_every_n_steps 1",
        "--trainer.plugins TorchCheckpointIO",
        "--trainer.profiler simple",
        "--trainer.max_steps -1 --trainer.max_epochs 3 --data.steps_per_epoch 4",
    ],
)
def test_an_argument_that_the_command_also_sets(words, command):
    assert command(f"{WGAN} {words}").code == 0
    assert summary("runs/wgan/version_0")["step"] == 12


@pytest.mark.parametrize("verb", ["fit", "check"])
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--trainer.overfit_batches 1", "overfit_batches"),
        ("--trainer.gradient_clip_val 1", "clip_norm"),
        ("--trainer.callbacks+ BatchSizeFinder", "BatchSizeFinder"),
        ("--checkpoint.best hamiltonian/valve", "hamiltonian/value"),
    ],
)
def test_check_refuses_what_fit_refuses(verb, words, message, command):
    result = command(f"{verb} --config wgan {words}")
    assert (result.code, message in result.err) == (2, True)


def test_a_checkpoint_of_weights_alone_samples_and_starts_a_run(command):
    saver = "--trainer.callbacks+ ModelCheckpoint --trainer.callbacks.save_weights_only true"
    command(f"fit --config digits --trainer.max_steps 2 {saver}")
    path = "runs/digits/version_0/checkpoints/epoch=0-step=2.ckpt"
    assert command(f"sample --ckpt_path {path} --out a.npy").code == 0
    assert command(f"fit --weights {path}").code == 0
    assert "only weights" in command(f"fit --ckpt_path {path} --trainer.max_steps 3").err


def test_the_best_checkpoint_holds_the_weights_that_were_scored(command):
    command(
        f"{WGAN} --method SGDA --method.output average",
        *["--monitor.every", "4", "--checkpoint.best", "hamiltonian/value"],
    )
    path = "runs/wgan/version_0/checkpoints/best.ckpt"
    score = torch.load(path)["callbacks"]["Checkpoints"]["score"]
    assert float(command(f"validate --ckpt_path {path}").out.split()[1]) == pytest.approx(score)
    assert torch.load(path)["global_step"] > 0


class Scaled(torch.nn.Module):
    def forward(self, x):
        return 100 * x


def test_the_best_score_starts_again_under_other_features(command):
    command("fit --config digits --trainer.max_steps 2 --quality.count 64")
    folder = "runs/digits/version_0"
    features = "--quality.features tests.cli.test_stock_lightning.Scaled"
    command(f"fit --ckpt_path {folder}/checkpoints/last.ckpt --trainer.max_steps 9 {features}")
    state = torch.load(f"{folder}/checkpoints/best.ckpt")["callbacks"]["Checkpoints"]
    assert state["score"] == pytest.approx(summary(folder)["metrics"]["quality/frechet"])


def test_tensorboards_server_shows_one_curve_after_the_first_resume(command):
    saver = "--trainer.callbacks+ ModelCheckpoint --trainer.callbacks.every_n_train_steps 2"
    saver += " --trainer.callbacks.save_top_k -1"
    command(f"fit --config wgan --trainer.max_steps 5 --monitor.every 1 {saver}")
    last = Path("runs/wgan/version_0/checkpoints/last.ckpt")
    last.with_name("epoch=0-step=2.ckpt").replace(last)  # as if killed at step 5
    command(f"fit --ckpt_path {last} --trainer.max_steps 7")
    shown = EventAccumulator(str(last.parents[1]), {"tensors": 0}, {"scalars": 0}).Reload()
    assert [event.step for event in shown.Tensors("hamiltonian/value")] == list(range(8))


def test_an_emoji_in_a_path_or_a_config(command):
    Path("data 📊").mkdir()
    Path("data 📊/a.csv").write_text("x\n1\n2\n4\n")
    Path("a.yaml").write_text('data: {init_args: {source: "data \\ud83d\\udcca/a.csv"}}')
    assert command(f"{WGAN} --config a.yaml").code == 0
    assert command("fit --config runs/wgan/version_0/config.yaml").code == 0
    for verb in "fit", "validate":
        assert command(f"{verb} --ckpt_path runs/wgan/version_0/checkpoints/last.ckpt").code == 0


@pytest.mark.parametrize("words", ["b,a", "b a", "[b,a]", "b, a"])
def test_columns_as_people_type_them(words, command):
    Path("a.csv").write_text("a,b,c\n" + "".join(f"{k},{k % 3},{k % 5}\n" for k in range(9)))
    fit = "fit --config digits --trainer.max_steps 1 --data.source a.csv --data.columns"
    assert command(f"{fit} {words} --quality.count 16").code == 0
    assert last_checkpoint("runs/digits/version_0")["hamgan"]["spec"]["columns"] == ("b", "a")


def test_a_class_name_with_a_full_stop(command):
    Path("a.yaml").write_text("model: {class_path: GAN.}")
    assert "there is no class 'GAN.'. Did you mean GAN?" in command(f"{WGAN} --config a.yaml").err


def test_check_gives_a_verdict_on_an_absolute_value(command):
    Path("l1.py").write_text("def loss(r, f):\n    return (f - 1).abs().mean(), (r * f).mean()\n")
    assert "Ready to train" in command("check --config digits --model.loss l1.loss").out
