"""Tries hamgan on this machine's GPU, and prints a summary to send to its developers.

    python scripts/check_device.py [--device cuda:1] [--quick]

It runs the tests in tests/on_device.py on the real device, and then times a step beside a plain
PyTorch loop. The summary has no user name, host name or path. It needs `pip install . pytest`.
"""

import argparse
import getpass
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from importlib import metadata, util
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parents[1]
CASES = "mlp", "dcgan", "wide_dcgan", "mlp_compiled", "dcgan_compiled"
QUICK_TESTS = "-m", "not slow", "-k", "not compiling and not fused_kernels"
_PATH = r"(?:\b[A-Za-z]:[\\/]|\\\\|(?<![\w)\]])(?:~|\.{1,2})?/(?=[\w.]))[^'\"\n]*"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", help="cuda, cuda:1, mps or cpu; by default, the first GPU")
    parser.add_argument("--quick", action="store_true", help="fewer tests, and one short timing")
    given = parser.parse_args()
    if absent := [name for name in ("torch", "lightning", "pytest") if not util.find_spec(name)]:
        parser.error(f"it needs {' and '.join(absent)}. In the clone, run: pip install . pytest")
    sys.path.insert(0, str(ROOT))
    from hamgan.support.terminal import print_any_character

    print_any_character()
    try:
        device, about = describe(given.device)
    except (RuntimeError, AssertionError, ValueError) as error:
        parser.error(f"cannot use that device: {str(error).splitlines()[0]}")
    tests, have_passed = run_tests(device, given.quick)
    times, have_run = run_benchmark(device, given.quick)
    print("\n----- The summary to send starts here. -----")
    print("\n".join([*about, "", *tests, "", *times]))
    return 0 if have_passed and have_run else 1


def describe(asked: str | None) -> tuple[str, list[str]]:
    import torch

    import hamgan

    found = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    device = torch.device(asked or found)
    if device.type not in ("cuda", "mps", "cpu"):
        raise ValueError("choose cuda, mps or cpu")
    torch.ones(1, device=device)
    kind = f"{platform.machine()}, {os.cpu_count()} cores"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        kind = f"{gpu.name}, {gpu.total_memory / 2**30:.0f} GB, one of {torch.cuda.device_count()}"
        kind += f"; {toolkit}, cuDNN {torch.backends.cudnn.version()}"
    elif device.type == "mps":
        kind = torch.backends.mps.get_name()
    elif not asked:
        kind += "; torch finds no GPU"
    libraries = (f"{name} {metadata.version(name)}" for name in ("torch", "lightning", "numpy"))
    release = platform.mac_ver()[0] or platform.release().partition("-")[0]
    return str(device), [
        f"Versions: hamgan {hamgan.__version__}{commit()}, {', '.join(libraries)}",
        f"System:   {platform.system()} {release}, Python {platform.python_version()}",
        f"Device:   {device} ({kind})",
    ]


def commit() -> str:
    with suppress(OSError, subprocess.CalledProcessError):
        line = "git", "rev-parse", "--short", "HEAD"
        found = subprocess.check_output(line, cwd=ROOT, text=True, stderr=subprocess.DEVNULL)
        return f" ({found.strip()})"
    return ""


def run_tests(device: str, quick: bool) -> tuple[list[str], bool]:
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.xml")
        # A driver's warnings are no failures.
        options = "-q", "--tb=short", "-W", "ignore", f"--junitxml={report}", *QUICK_TESTS * quick
        code = python(device, "-m", "pytest", "tests/on_device.py", *options).returncode
        if not report.exists():
            return [f"Tests:    pytest ended with status {code}, before it could report"], False
        return summary_of_tests(report.read_bytes()), code == 0


def summary_of_tests(junit: bytes) -> list[str]:
    counts, failures = Counter({"passed": 0, "failed": 0, "skipped": 0}), []
    for case in ElementTree.fromstring(junit).iter("testcase"):
        if faults := [each for each in case if each.tag in ("failure", "error")]:
            counts["failed"] += 1
            failures += [f"  {case.get('name')}", f"    {anonymous(faults[0].get('message', ''))}"]
        else:
            counts["passed" if case.find("skipped") is None else "skipped"] += 1
    return ["Tests:    " + ", ".join(f"{n} {kind}" for kind, n in counts.items()), *failures]


def run_benchmark(device: str, quick: bool) -> tuple[list[str], bool]:
    """Each case has a process of its own, so that one which fails leaves the others."""
    lines, have_run = [f"{'A step of':30}{'fit, ms':>10}{'plain, ms':>11}{'ratio':>8}"], True
    for case in CASES[:1] if quick else CASES:
        print(f"Timing {case}.", flush=True)
        options = case, "--device", device, "--turns", "3" if quick else "15"
        done = python(device, "scripts/benchmarks/own_loop.py", *options, capture=True)
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            last = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
            lines, have_run = [*lines, f"{case} failed: {anonymous(last)}"], False
        else:
            name, own, plain, ratio = map(str.strip, done.stdout.splitlines()[-1].split("|")[1:5])
            lines.append(f"{name:30}{own:>10}{plain:>11}{ratio:>8}")
    return lines, have_run


def python(device: str, *arguments: str, capture: bool = False) -> subprocess.CompletedProcess[str]:
    environment = os.environ | {
        "HAMGAN_TEST_DEVICE": device,
        "PYTHONPATH": str(ROOT),
        "PYTHONIOENCODING": "utf-8" if capture else f"{sys.stdout.encoding}:backslashreplace",
        "CUBLAS_WORKSPACE_CONFIG": ":4096:8",  # for deterministic products, before CUDA starts
    }
    output = {"capture_output": capture, "encoding": "utf-8", "errors": "replace"}
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, env=environment, **output)


def anonymous(message: str) -> str:
    """Its start, on one line. A path may hold spaces, so it runs to a quote or the end."""
    names = [platform.node(), Path.home().name]
    with suppress(OSError, KeyError):
        names.append(getpass.getuser())
    text = re.sub(_PATH, "PATH", message)
    for name in filter(None, names):
        text = re.sub(rf"(?i)(?<![a-z]){re.escape(name)}(?![a-z])", "NAME", text)
    return " ".join(text.split())[:300]


if __name__ == "__main__":
    sys.exit(main())
