import subprocess
import sys
import zipfile
from pathlib import Path

from hamgan.support.shipped import shipped_configs

ROOT = Path(__file__).parents[1]


def test_a_wheel_holds_the_shipped_configs_and_finds_them(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    program = "from hamgan.support.shipped import *; print(*shipped_configs().values(), sep='\\n')"
    found = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    wanted = [tmp_path / "hamgan" / "configs" / f"{name}.yaml" for name in shipped_configs()]
    assert list(map(Path, found.splitlines())) == wanted
