"""Pins a release in tests/released/COMMIT. Keep what it writes for good.

    python tests/released/pin.py COMMIT

All is written by that commit's own code, whatever is checked out.
"""

import json
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

HERE = Path(__file__).resolve().parent


def pin(commit, source):
    archive = subprocess.check_output(["git", "archive", commit], cwd=HERE.parents[1])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    sys.path.insert(0, source)
    import cases
    import folders
    import inventory

    import hamgan

    assert Path(hamgan.__file__).is_relative_to(source)
    (release := HERE / commit).mkdir()
    write(release / "names.json", cases.public_names())
    steps = {name: cases.outcome(cases.run(name, cases.STEPS)) for name in cases.RUNS}
    write(release / "steps.json", steps)
    for name in cases.RUNS:
        cases.run(name, cases.SAVED_AT).save_checkpoint(release / f"{name}.ckpt")
    write(release / "commands.json", inventory.command_line(Path(source)))
    write(release / "modules.json", inventory.module_paths())
    with TemporaryDirectory() as scratch, chdir(scratch):
        folders.write_all(release / "folders")
    for file in filter(Path.is_file, release.rglob("*")):
        for path in source, scratch, HERE.parents[1], sys.prefix:
            assert str(path).encode() not in file.read_bytes(), f"{file} names {path}."


def write(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with TemporaryDirectory() as source:
        pin(sys.argv[1], source)
