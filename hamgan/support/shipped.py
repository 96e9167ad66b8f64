"""Where the shipped configs are. Light to import: `hamgan list` uses it."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel holds them inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
#: Pieces that several configs include.
PARTS = CONFIGS / "parts"


def shipped_configs() -> dict[str, Path]:
    paths = sorted(CONFIGS.rglob("*.yaml"), key=lambda path: (path.parent, path.name))
    return {
        path.relative_to(CONFIGS).with_suffix("").as_posix(): path
        for path in paths
        if path.parent != PARTS
    }
