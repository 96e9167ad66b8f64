"""`hamgan list`. It reads the source, since importing it would import torch."""

import argparse
import ast
import re
import textwrap
from pathlib import Path

import hamgan
from hamgan.support.shipped import shipped_configs

#: The shipped `fit` configs, by what a user wants to do.
_AIMS = {
    "Train on your own data: hamgan fit --config NAME --data.source PATH": (
        "table",
        "images",
        "pairs",
    ),
    "Try a GAN on data that comes with it: hamgan fit --config NAME": (
        "digits",
        "mnist",
        "ring",
        "grid",
    ),
    "Watch a method solve a small game: hamgan fit --config NAME": (
        "wgan",
        "satgan",
        "nsgan",
        "bilinear",
        "sufficiently_bilinear",
    ),
}
_WIDTH = 100


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("hamgan list", description="What is shipped.")
    parser.add_argument("--all", action="store_true", help="describe each comparison and game too")
    is_full = parser.parse_args(arguments).all
    configs = {
        name: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for name, path in shipped_configs().items()
    }
    sections = {aim: _described({k: configs[k] for k in names}) for aim, names in _AIMS.items()}
    show = _described if is_full else _named
    comparisons = {name: text for name, text in configs.items() if "/" in name}
    sections |= {
        "Choose a method: --method NAME": _described(_subclasses("Method")),
        "Choose a game: --model NAME": show(_subclasses("Game")),
        "Compare methods over many seeds: hamgan compare --config NAME": show(comparisons),
    }
    print(*("\n".join([title, *lines]) for title, lines in sections.items()), sep="\n\n")
    if not is_full:
        print("`hamgan list --all` describes each of these.")
    return 0


def _described(entries: dict[str, str]) -> list[str]:
    width = max(map(len, entries))
    return [f"  {name:{width}}  {text}" for name, text in entries.items()]


def _named(entries: dict[str, str]) -> list[str]:
    return textwrap.wrap("  ".join(entries), _WIDTH, initial_indent="  ", subsequent_indent="  ")


def _subclasses(base: str) -> dict[str, str]:
    """Return the public subclasses of `base`, with the first line of each one's docstring."""
    package = Path(hamgan.__file__).parent
    modules = re.findall(r"from \.([\w.]+) import", (package / "__init__.pyi").read_text("utf-8"))
    paths = (package / f"{module.replace('.', '/')}.py" for module in set(modules))
    classes = {
        node.name: node
        for path in filter(Path.exists, paths)
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef)
    }

    def descends(name: str) -> bool:
        parents = [ast.unparse(parent) for parent in classes[name].bases] if name in classes else []
        return base in parents or any(map(descends, parents))

    return {
        name: (ast.get_docstring(classes[name]) or "").partition("\n")[0]
        for name in sorted(hamgan.__all__)
        if descends(name)
    }
