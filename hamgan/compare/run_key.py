"""The key that a finished run is kept under. It differs whenever the results could."""

import ast
import functools
import hashlib
import json
import os
import sys
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import hamgan
from hamgan.compare.engine.python_state import is_installed
from hamgan.compare.files_read import stamp
from hamgan.core.draw import columns
from hamgan.data.fingerprint import fingerprint
from hamgan.data.module import GameDataModule
from hamgan.sources.opening import NAMED
from hamgan.support.formats import RESULTS_FORMAT

_SOURCES = ".py", ".h", ".cpp"


def run_key(config: dict[str, Any], budget: object, *contents: str) -> str:
    """`contents` are hashes of what the config builds, which may come from anywhere."""
    text = json.dumps(config, sort_keys=True)
    digest = hashlib.sha256(repr((RESULTS_FORMAT, own_source(), text, budget, contents)).encode())
    for path in own_modules(config).values():
        digest.update(path.read_bytes())
    for path in named_paths(config).values():
        for file in files_in(path):
            digest.update(repr((str(file.relative_to(path)), stamp(file))).encode())
    return digest.hexdigest()[:20]


def data_key(data: GameDataModule, section: dict[str, Any]) -> str:
    """Hash the data in full, unless it is a file, whose size and time `run_key` includes."""
    source = section.get("init_args", {}).get("source")
    if isinstance(source, str):
        return data.fingerprint()
    return fingerprint(data.size, (part for chunk in data.chunks() for part in columns(chunk.data)))


def files_in(path: Path, ancestors: tuple[Path, ...] = ()) -> Iterator[Path]:
    """The file, or all that lie below the folder. It follows links, as the data's readers do."""
    if path.is_file():
        yield path
    elif path.is_dir() and (real := path.resolve()) not in ancestors:
        for inner in sorted(path.iterdir()):
            yield from files_in(inner, (*ancestors, real))


@functools.cache
def own_source() -> str:
    """Hash hamgan's source, since a version number would miss a change to a checkout."""
    paths = sorted(p for p in Path(hamgan.__file__).parent.rglob("*") if p.suffix in _SOURCES)
    return fingerprint(hamgan.__version__, (path.read_bytes() for path in paths))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _texts(inner)
    elif isinstance(value, str):
        yield value


def named_paths(config: dict[str, Any]) -> dict[str, Path]:
    """Return the files and folders that a config names, keyed by the text that names them."""
    texts = _texts([config.get(section) for section in ("model", "data", "quality")])
    paths = {t: os.path.expanduser(t) for t in texts if t.strip("./") and t not in NAMED}
    return {text: Path(path) for text, path in paths.items() if os.path.exists(path)}


def own_modules(config: dict[str, Any]) -> dict[str, Path]:
    """Return the files of the user's classes and functions, and the user's files they import."""
    found: dict[str, Path] = {}
    for value in _texts(config):
        _add_source(value.rpartition(".")[0], found)
    return found


def _add_source(name: str, found: dict[str, Path], named: bool = True) -> None:
    module = sys.modules.get(name)
    file = getattr(module, "__file__", None)
    if file is None or name.partition(".")[0] in ("hamgan", "torch", "lightning"):
        return
    path = Path(file)
    if name in found or (not named and is_installed(path)):
        return
    found[name] = path
    _add_source(name.rpartition(".")[0], found, named=False)  # its package
    for node in ast.walk(ast.parse(path.read_bytes() if path.suffix == ".py" else "")):
        if isinstance(node, ast.Import):
            imported = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name(
                "." * node.level + (node.module or ""), getattr(module, "__package__", "")
            )
            imported = [base, *(f"{base}.{alias.name}" for alias in node.names)]
        else:
            continue
        for inner in imported:
            _add_source(inner, found, named=False)
