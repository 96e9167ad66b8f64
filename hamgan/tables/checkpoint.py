"""Makes a TableGAN again from its checkpoint, without the data."""

from pathlib import Path
from typing import Any

from hamgan.networks import MLPGenerator
from hamgan.sampling.generator import restored_game
from hamgan.support.errors import InputError
from hamgan.tables.game import TableGAN


def is_table_checkpoint(checkpoint: dict[str, Any]) -> bool:
    return "table" in checkpoint["hamgan"]


def restore_table_gan(checkpoint: dict[str, Any], path: Path) -> TableGAN:
    part = checkpoint["hamgan"]
    sizes = part["table"]["generator"]
    if sizes is None and "config" not in part:
        raise InputError(
            f"{path} was saved from Python with a generator of your own, so it cannot be built "
            "again. Give hamgan.sample_table the game from TableGAN.load_from_checkpoint."
        )
    game = restored_game(path, None if sizes is None else TableGAN(MLPGenerator(**sizes)))
    assert isinstance(game, TableGAN)
    return game
