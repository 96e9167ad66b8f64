"""scripts/check_device.py, whose summary people send to others."""

import getpass
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

from scripts import check_device

REPORT = """<testsuites><testsuite hostname="lab-7">
<testcase name="test_a"/><testcase name="test_b"><skipped message="/home/ada"/></testcase>
<testcase name="test_c[x]"><failure message="{}">/home/ada/a.py:3</failure></testcase>
</testsuite></testsuites>"""


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("OSError: no '/home/Ada King/a.so' here", "OSError: no 'PATH' here"),
        (r"cannot open C:\Users\Ada King\a.dll", "cannot open PATH"),
        (r"in \\server\home\x&#10;and on", "in PATH and on"),
        ("see ~/secret or ../secret", "see PATH"),
        ("torchinductor_ada on Lab-7 adapts", "torchinductor_NAME on NAME adapts"),
        ("Mismatched: 1 / 6 in quality/frechet", "Mismatched: 1 / 6 in quality/frechet"),
    ],
)
def test_a_failure_is_named_without_paths_or_people(message, shown, monkeypatch):
    monkeypatch.setattr(getpass, "getuser", lambda: "ada")
    monkeypatch.setattr(platform, "node", lambda: "lab-7")
    assert check_device.summary_of_tests(REPORT.format(message).encode()) == [
        "Tests:    1 passed, 1 failed, 1 skipped",
        "  test_c[x]",
        f"    {shown}",
    ]


@pytest.mark.slow
def test_it_runs_on_the_cpu_from_any_folder(tmp_path):
    line = [sys.executable, check_device.__file__, "--device", "cpu", "--quick"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    summary = done.stdout.partition("starts here")[2]
    assert re.search(r"[1-9]\d* passed, 0 failed", summary)
    assert re.search(r"mlp( +\d+\.\d\d){3}", summary)
    assert str(Path.home()) not in summary
