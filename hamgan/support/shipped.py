"""Finds the shipped configs. It is light to import, because `hamgan list` uses it."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel holds them inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
#: Pieces that several configs include.
PARTS = CONFIGS / "parts"
#: Raise it when a shipped config changes so that its runs could not be resumed under it, and keep
#: the old file as parts/revision_N/NAME.yaml. Checkpoints record it.
REVISION = 3


def shipped_configs() -> dict[str, Path]:
    paths = sorted(CONFIGS.rglob("*.yaml"), key=lambda path: (path.parent, path.name))
    return {
        path.relative_to(CONFIGS).with_suffix("").as_posix(): path
        for path in paths
        if not path.is_relative_to(PARTS)
    }
