"""`hamgan list`. It reads the source, since importing it would import torch."""

import argparse
import ast
from pathlib import Path

import hamgan
from hamgan.support.shipped import shipped_configs


def main(arguments: list[str]) -> int:
    argparse.ArgumentParser("hamgan list", description="What is shipped.").parse_args(arguments)
    configs = {
        name: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for name, path in shipped_configs().items()
    }
    sections = {
        "Configs (hamgan fit --config NAME)": {k: v for k, v in configs.items() if "/" not in k},
        "Comparisons (hamgan compare --config NAME)": {
            k: v for k, v in configs.items() if "/" in k
        },
        "Games (--model NAME)": _subclasses("games", "Game"),
        "Methods (--method NAME)": _subclasses("methods", "Method"),
    }
    for title, entries in sections.items():
        if entries:
            width = max(map(len, entries))
            print(title, *(f"  {k:{width}}  {text}" for k, text in entries.items()), "", sep="\n")
    return 0


def _subclasses(package: str, base: str) -> dict[str, str]:
    """The public subclasses of `base`, with the first line of each one's docstring."""
    classes = {
        node.name: node
        for path in (Path(hamgan.__file__).parent / package).glob("*.py")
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
