"""Makes a TableGAN again from its checkpoint, without the data."""

from pathlib import Path
from typing import Any

import torch

from hamgan.data.tables.rows import TableSpec
from hamgan.data.tables.schema import Schema
from hamgan.games.base import Game
from hamgan.games.table_finish import Finish
from hamgan.games.table_gan import TableGAN
from hamgan.networks import MLPGenerator
from hamgan.runs.builder import Parser, build
from hamgan.runs.resume import stored_config
from hamgan.support.errors import InputError


def is_table_checkpoint(checkpoint: dict[str, Any]) -> bool:
    return "table" in checkpoint["hamgan"]


def restore_table_gan(checkpoint: dict[str, Any], path: Path) -> TableGAN:
    """Enough of it to make rows: its generator has the moving average's weights."""
    part, weights = checkpoint["hamgan"], checkpoint["state_dict"]
    table = part["table"]
    schema = Schema.restored(table["schema"])
    if table["generator"] is not None:
        game = TableGAN(MLPGenerator(**table["generator"]))
    elif "config" in part:
        config = stored_config({"hamgan": part | {"config": {"model": part["config"]["model"]}}})
        parser = Parser()
        parser.add_lightning_class_args(Game, "model", subclass_mode=True)
        game = build(parser, parser.parse_object(config))["model"]
    else:
        raise InputError(
            f"{path} was saved from Python with a generator of your own, so it cannot be built "
            "again. Give hamgan.sample_table the TableGAN itself, or train with `hamgan fit`."
        )
    game.ema_decay = None
    game.build(TableSpec.of(schema), table["latent_dim"])
    prefix = "average." if any(key.startswith("average.") for key in weights) else "generator."
    own = {key.removeprefix(prefix): w for key, w in weights.items() if key.startswith(prefix)}
    if any(weight.dtype == torch.float64 for weight in own.values()):
        game.double()
    try:
        game.generator.load_state_dict(own)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:400]
        raise InputError(f"The weights in {path} do not fit its generator. {cause}") from error
    game.finish = table["finish"] and Finish(**table["finish"])
    return game
