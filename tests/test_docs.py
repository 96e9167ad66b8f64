"""Runs the examples of the README and of every page, in order, from an empty folder."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from hamgan.compare.comparison import Comparison
from hamgan.compare.config import read_comparison
from hamgan.runs.config.file import find_config

ROOT = Path(__file__).parents[1]
FOLDERS = ROOT, ROOT / "docs", ROOT / "docs" / "tutorials", ROOT / "docs" / "minmax"
# The recipes for GANs have their own test.
PAGES = [page for folder in FOLDERS for page in sorted(folder.glob("*.md"))]


def commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line, comments=True) or [""]
        if program in ("hamgan", "scripts/run.sh"):
            yield words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
@pytest.mark.filterwarnings("ignore:The generator has collapsed")  # in runs that are cut short
def test_the_examples_run_and_the_links_lead_somewhere(page, command):
    sys.path.insert(0, str(Path.cwd()))
    text, namespace, steps = page.read_text(encoding="utf-8"), {"__name__": "example"}, 2
    for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        if named := re.match(r"# file: (\S+)", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(compile(block, str(page), "exec"), namespace)
        elif language == "bash":
            for words in commands(block):
                if words[0] == "compare" and "--config" in words:
                    name = words[words.index("--config") + 1]
                    experiments = read_comparison(find_config(name), {})
                    if page.name != "README.md":  # making one tries each setting; running is slow
                        assert Comparison(experiments) if name.endswith(".yaml") else experiments
                        continue
                    words += ["--steps", 2, "--seeds", 1]
                steps += 1
                short = ["--trainer.max_steps", steps] if words[0] == "fit" else []
                result = command("", *words, *short)
                assert result.code == 0, (words, result.err)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
