import warnings
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import assert_equal, last_checkpoint, scalars, summary

SHORT = "--trainer.max_steps 20"


@pytest.mark.parametrize(
    "name", ["bilinear", "sufficiently_bilinear", "wgan", "satgan", "nsgan", "digits"]
)
def test_a_shipped_config_runs_without_a_warning(name, command):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", DeprecationWarning)  # Python shows these to no user
        result = command(f"fit --config {name} {SHORT}")
    assert (result.code, [str(warning.message) for warning in caught]) == (0, [])
    folder = f"runs/{name}/version_0"
    assert f"tensorboard --logdir {folder}" in result.out
    assert "20/20" in result.err
    assert "H=" in result.err
    found = summary(folder)
    assert (found["status"], found["step"]) == ("finished", 20)
    assert last_checkpoint(folder)["global_step"] == 20
    relative = pytest.approx(found["metrics"]["hamiltonian/relative"])
    assert scalars(folder, "hamiltonian/relative") == [(0, 1), (20, relative)]
    events = EventAccumulator(folder).Reload()
    assert events.PluginTagToContent("hparams")
    assert events.Tags()["images"] == (["samples", "interpolations"] if name == "digits" else [])


def test_resume_needs_no_config_and_draws_one_curve(command):
    start = (
        "fit --config satgan --method SVRE --method.p 0.2 --seed_everything 3 --monitor.every 10"
    )
    command(start, "--trainer.max_steps", 40)
    command(start, "--trainer.max_steps", 20)
    whole, broken = "runs/satgan/version_0", "runs/satgan/version_1"
    assert (
        command(f"fit --ckpt_path {broken}/checkpoints/last.ckpt --trainer.max_steps 4e1").code == 0
    )
    assert_equal(last_checkpoint(broken)["state_dict"], last_checkpoint(whole)["state_dict"])
    assert summary(broken) == summary(whole)
    assert scalars(broken, "hamiltonian/value") == scalars(whole, "hamiltonian/value")
    assert (
        command(f"fit --ckpt_path {broken}/checkpoints/last.ckpt").code == 0
    )  # nothing left to do
    assert summary(broken) == summary(whole)


def test_the_saved_config_repeats_the_run(command):
    command("fit --config digits --seed_everything true --trainer.max_steps 3")
    command("fit --config runs/digits/version_0/config.yaml")
    assert summary("runs/run/version_0") == summary("runs/digits/version_0")


@pytest.mark.filterwarnings("error::UserWarning")
def test_validate_prints_what_the_run_ended_with(command):
    command(f"fit --config wgan {SHORT}")
    result = command("validate --ckpt_path runs/wgan/version_0/checkpoints/last.ckpt")
    printed = {key: float(value) for key, value in map(str.split, result.out.splitlines())}
    assert printed == pytest.approx(summary("runs/wgan/version_0")["metrics"], rel=1e-8)


def test_a_new_run_from_old_weights(command):
    command(f"fit --config wgan {SHORT}")
    old = "runs/wgan/version_0"
    assert command(f"fit --weights {old}/checkpoints/last.ckpt --method SGDA").code == 0
    first = scalars("runs/wgan/version_1", "hamiltonian/value")[0]
    assert first == (0, scalars(old, "hamiltonian/value")[-1][1])


def test_divergence_keeps_the_last_good_checkpoint(command):
    result = command("fit --config wgan --method.lr 5 --checkpoint.every 2")
    found, checkpoint = summary("runs/wgan/version_0"), last_checkpoint("runs/wgan/version_0")
    assert (result.code, found["status"]) == (1, "diverged")
    assert f"at step {found['step']}. Try" in result.err
    assert checkpoint["global_step"] < found["step"]
    assert all(weights.isfinite().all() for weights in checkpoint["state_dict"].values())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--config wgna", "Did you mean wgan"),
        ("--config missing.yaml", "missing.yaml"),
        ("--config paper/wgan", "hamgan compare"),
        ("--config wgan --method.lrr 1", "there is no option lrr"),
        ("--config wgan --colour red", "colour"),
        ("--config wgan --method.lr -1", "lr must be"),
        (
            "--config wgan --method.lr fast",
            "lr: must be a number or a list or auto, theory; got fast",
        ),
        ("--config wgan --method.p 1.5", "(0, 1]"),
        ("--config wgan --method.p 0", "(0, 1]"),
        ("--config wgan --method shgd", "no class shgd. Did you mean SHGD?"),
        ("--config wgan --model nofile.Game", "cannot import nofile.Game"),
        ("--config wgan --model.loss hinge", "wasserstein, saturating, nonsaturating; got hinge"),
        ("--config wgan --method.scheduler StepLR", "give a value for step_size"),
        ("--config wgan --data.batch_size 1e12", "limit"),
        ("--model GaussianGAN --data GaussianDataModule --trainer.max_steps 1", "no method"),
        ("--config wgan --trainer.callbacks+ hamgan.SGDA", "Keep one"),
        ("--config wgan --trainer.precision 16-mixed", "precision"),
        ("--config wgan --trainer.gradient_clip_val 1", "clip_norm"),
        ("--config wgan --trainer.strategy ddp_of_mine", "strategy"),
        ("--config wgan --trainer.strategy fsdp", "fsdp is not supported"),
        ("--config digits --quality.count 1e10", "Lower quality.count"),
        ("--config wgan --data BilinearDataModule", "GaussianDataModule"),
        ("--config bilinear --model.start [1,2]", "100 + 100"),
        ("--config digits --data.source missing.csv", "missing.csv"),
        ("--config digits --method LSVRHG", "latents fixed"),
        ("--config wgan --seed_everything -1", "seed"),
        ("--ckpt_path last", "no checkpoint"),
        ("", "--config"),
    ],
)
def test_a_wrong_config_gets_one_message_and_leaves_nothing(words, cause, command):
    result = command(f"fit {words}")
    (message,) = result.err.splitlines()
    assert (result.code, list(Path().iterdir())) == (2, [])
    assert cause in message
    assert len(message) < 400


def test_a_network_too_large_for_any_memory_gets_one_message(command):
    result = command(f"fit --config digits --model.generator.hidden [{10**15}]")
    (message,) = result.err.splitlines()
    assert result.code == 1
    assert "Out of memory" in message


def test_a_checkpoint_that_cannot_be_resumed_says_why(command):
    command(f"fit --config wgan {SHORT}")
    path = Path("runs/wgan/version_0/checkpoints/last.ckpt")

    def refusal(words="", change=None):
        checkpoint = torch.load(path, weights_only=True)
        if change:
            change(checkpoint["hamgan"])
        torch.save(checkpoint, "changed.ckpt")
        result = command(f"fit --ckpt_path changed.ckpt {words}")
        assert result.code == 2
        return result.err

    assert "method is SHGD, but was VRConsensus" in refusal("--method SHGD")
    assert "data.n is 50, but was 10000" in refusal("--data.n 50")
    assert "model.loss" in refusal("--config satgan")
    assert "Raise --trainer.max_steps" in refusal("--trainer.max_steps 5")
    assert "Upgrade hamgan" in refusal(change=lambda part: part.update(format=99))
    assert "not written by hamgan" in refusal(change=lambda part: part.clear())
    foreign = {"class_path": "pathlib.Path", "init_args": {}}
    assert "will not be built" in refusal(change=lambda part: part["config"].update(model=foreign))
    path.write_bytes(path.read_bytes()[:500])
    assert "cut short" in command(f"fit --ckpt_path {path}").err


def test_a_users_game_and_dataset_from_the_current_folder(command):
    Path("own_rotation.py").write_text(
        "from tests.helpers import Rotation, matrices\n"
        "from torch.utils.data import TensorDataset\n"
        "class Mine(Rotation): pass\n"
        "class Data(TensorDataset):\n"
        "    def __init__(self): super().__init__(matrices())\n"
    )
    data = {"class_path": "FiniteSumDataModule", "init_args": {"dataset": "own_rotation.Data"}}
    Path("mine.yaml").write_text(yaml.dump({"model": "own_rotation.Mine", "data": data}))
    assert command("fit --config mine.yaml --method HGD --method.lr 0.3", *SHORT.split()).code == 0
    assert (
        command(
            "fit --ckpt_path runs/mine/version_0/checkpoints/last.ckpt --trainer.max_steps 99"
        ).code
        == 0
    )
    assert summary("runs/mine/version_0")["metrics"]["hamiltonian/relative"] < 1e-8


def test_a_monitor_among_the_callbacks_replaces_its_section(command):
    monitor = "--trainer.callbacks+ ConvergenceMonitor --trainer.callbacks.every 3"
    assert command(f"fit --config wgan --data.n 200 --trainer.max_steps 6 {monitor}").code == 0
    assert [step for step, _ in scalars("runs/wgan/version_0", "hamiltonian/value")] == [0, 3, 6]
