"""What matters on Windows, as far as it can be seen without it."""

import ast
import io
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path, PureWindowsPath

import pytest

from hamgan.cli import main
from hamgan.support.files import WriteError, write_text
from hamgan.support.terminal import quoted

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "hamgan").rglob("*.py"))


@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.parametrize("line", ["list", "fit --help"])
def test_output_that_is_redirected_in_a_code_page(line, chosen, monkeypatch, command):
    whole = command(line).out
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    if chosen:
        monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", file := io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n"))
        assert main(line.split()) == 0
    file.flush()
    wanted = whole.encode("cp1252", "backslashreplace") if chosen else whole.encode()
    assert file.buffer.getvalue() == wanted


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (PureWindowsPath(r"runs\wgan\last.ckpt"), "runs/wgan/last.ckpt"),
        (PureWindowsPath(r"C:\Users\Zoë O'Neil\a&b"), '"C:/Users/Zoë O\'Neil/a&b"'),
        ("{'Weight, kg': skip}", "\"{'Weight, kg': skip}\""),
        ("age>=30", '"age>=30"'),
        ("", '""'),
    ],
)
def test_one_spelling_suits_every_shell(word, typed):
    assert quoted(word) == typed


@pytest.mark.parametrize("word", ['a "b" c', "a $b\\", 'a \\"b`!'])
def test_other_words_are_quoted_for_this_systems_shell(word, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    assert shlex.split(quoted(word)) == [word]
    monkeypatch.setattr("sys.platform", "win32")
    assert quoted(word) == subprocess.list2cmdline([word])


def test_no_advice_and_no_page_puts_an_argument_in_single_quotes():
    """cmd.exe would pass the quotes on."""
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md"), *ROOT.glob("configs/**/*.yaml")]
    found = [
        f"{path.relative_to(ROOT)}: {match}"
        for path in SOURCES + pages
        for match in re.findall(r"(?:--[\w.+-]+|pip install) '.*", path.read_text("utf-8"))
    ]
    assert not found


def test_the_source_names_each_encoding_and_needs_nothing_that_windows_lacks():
    unix = r"\b(os\.(fork|killpg|getuid|uname|sysconf|statvfs)|signal\.SIG(USR\d|HUP|KILL|ALRM))\b"
    for path in SOURCES:
        text = path.read_text("utf-8")
        assert not re.search(r"import (fcntl|resource|pwd)\b", text), path
        assert path.stem == "slurm" or not re.search(unix, text), path  # That runs only in a job.
        for call in (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)):
            name = getattr(call.func, "attr", None) or getattr(call.func, "id", None)
            is_path = name == "read_text" or (name == "write_text" and hasattr(call.func, "attr"))
            if is_path or (name == "open" and not hasattr(call.func, "attr")):
                said = ast.unparse(call)
                assert re.search(r"utf-8|encoding|'[rwax]\+?b\+?'", said), f"{path}: {said}"


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_file_that_another_program_has_open_is_waited_for(refusals, tmp_path, monkeypatch):
    def replace(*paths, real=os.replace):
        if len(waits) < refusals:
            raise PermissionError(13, "Access is denied")
        real(*paths)

    (path := tmp_path / "a").write_text("old")
    monkeypatch.setattr(time, "sleep", (waits := []).append)
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(sys, "platform", "win32")
    if refusals == 2:
        write_text(path, "new")
    else:
        with pytest.raises(WriteError, match="Access is denied"):
            write_text(path, "new")
    assert path.read_text() == ("new" if refusals == 2 else "old")


@pytest.mark.skipif(sys.platform == "win32", reason="its stand-in is a shell script")
def test_the_scripts_find_a_venv_as_windows_lays_it_out(tmp_path):
    for name in "pyproject.toml", "scripts/constraints.txt", "scripts/setup.sh", "scripts/run.sh":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes((ROOT / name).read_bytes())
    (programs := tmp_path / ".venv" / "Scripts").mkdir(parents=True)
    for name in "pip", "python", "hamgan":
        (programs / name).write_text(f'#!/bin/sh\necho {name} "$@"\n')
        (programs / name).chmod(0o755)
    line = ["bash", tmp_path / "scripts" / "run.sh", "list"]
    done = subprocess.run(line, env=os.environ | {"OSTYPE": "msys"}, capture_output=True, text=True)
    assert done.stdout == "hamgan list\n", done.stderr
    assert "python -m pip install" in done.stderr
