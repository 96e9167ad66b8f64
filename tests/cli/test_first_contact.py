"""What a newcomer sees: help, the list, typos, and the end of a run."""

import json
import re
import shlex
import subprocess
import sys

import pytest
import yaml

from hamgan.cli import COMMANDS
from hamgan.cli.run_help import SHORT_HELP
from hamgan.support.shipped import shipped_configs

TYPOS = {
    "fit --config wgna": "Did you mean wgan?",
    "fit --config typo.yaml": "Did you mean trainer?",
    "fit --config broken.yaml": "broken.yaml",
    "fit --config wgan --lr 0.1": "Did you mean --method.lr?",
    "fit --config paper/all": "hamgan compare",
    "fit --ckpt_path none.ckpt": "no checkpoint",
    "check --config wgna": "Did you mean wgan?",
    "compare --config paper/al": "Did you mean paper/all?",
    "fti": "Did you mean fit?",
}
IN_A_NEW_PROCESS = """
import contextlib, io, json, sys
from hamgan.cli import main
said = {}
for line in sys.argv[1:]:
    with contextlib.redirect_stdout(out := io.StringIO()), contextlib.redirect_stderr(out):
        with contextlib.suppress(SystemExit):
            main(line.split())
    said[line] = out.getvalue()
    assert not {"torch", "numpy"} & set(sys.modules), line
print(json.dumps(said))
"""


def test_help_the_list_and_slips_are_short_and_import_no_torch(tmp_path):
    (tmp_path / "typo.yaml").write_text("trainor: {max_steps: 3}")
    (tmp_path / "broken.yaml").write_text("model: {class_path: GAN")
    lines = ["--help", "--version", "list", "list --all", *TYPOS]
    lines += [f"{name} --help" for name in COMMANDS]
    program = [sys.executable, "-c", IN_A_NEW_PROCESS, *lines]
    said = json.loads(subprocess.check_output(program, cwd=tmp_path, text=True))
    for line, words in TYPOS.items():
        assert words in said[line] and said[line].startswith("hamgan: error: ")
    assert 10 < said["fit --help"].count("\n") <= 60
    assert 10 < said["list"].count("\n") <= 55
    for name in *shipped_configs(), "GaussianGAN", "LSVRHG":
        assert name in said["list"].split() and name in said["list --all"].split()


def test_the_short_helps_options_exist_and_the_rest_is_one_flag_away(command, capsys):
    with pytest.raises(SystemExit):
        command("fit --help-all")
    assert "--trainer.limit_val_batches" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        command("fit --config digits --print_config")
    config = yaml.safe_load(capsys.readouterr().out)
    for section, name in re.findall(r"--([a-z]+)\.(?!help)(\w+)", SHORT_HELP["fit"]):
        assert name in config[section].get("init_args", config[section])


@pytest.mark.parametrize("config", ["wgan", "digits", "table --data.source iris"])
@pytest.mark.filterwarnings("ignore:The generator has collapsed")  # after two steps
def test_the_commands_at_the_end_of_a_run_work(config, command):
    ended = command(f"fit --config {config} --trainer.max_steps 2").out
    lines = ended.partition("Finished at step 2.\n")[2].splitlines()
    said = dict(line.split(":", 1) for line in lines)
    assert said.keys() >= {"Result", "Folder", "TensorBoard", "Sample", "Report"}
    for title in "Sample", "Report":
        assert command("", *shlex.split(said[title])[1:]).code == 0


@pytest.mark.slow
def test_an_ordinary_run_says_nothing_of_libraries(tmp_path):
    line = [sys.executable, "-m", "hamgan", "fit", "--config", "digits", "--trainer.max_steps", "3"]
    run = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True)
    rest = [each for each in run.stderr.splitlines() if each.strip() and "step" not in each]
    assert not rest
    assert run.stdout.startswith("Finished at step 3.") and run.stdout.count("\n") <= 7
