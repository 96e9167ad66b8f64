"""The LightningCLI that turns a config into a game, its data, a method and a trainer."""

from typing import Any

import lightning as L
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from hamgan.cli.arguments import Arguments
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.runs.checkpoints import Checkpoints
from hamgan.runs.config.builder import Parser, build, plain_config, run_parser
from hamgan.runs.resume import check_same_config
from hamgan.runs.trainer import TRAINER_DEFAULTS, as_list, new_trainer, quieten_lightning
from hamgan.support.errors import InputError, check_count

#: Trainer options for a command that runs in one process and writes nothing.
NO_OUTPUT: dict[str, Any] = {"logger": False, "enable_progress_bar": False}
NO_OUTPUT |= {"enable_checkpointing": False, "devices": 1, "num_nodes": 1, "strategy": "auto"}


class RunCLI(LightningCLI):
    """Parses and builds the parts. The subcommand makes the trainer, with what it needs."""

    def __init__(self, command: str, description: str, arguments: Arguments) -> None:
        quieten_lightning()
        self.arguments = arguments
        super().__init__(
            Game,
            GameDataModule,
            save_config_callback=None,
            seed_everything_default=0,
            parser_class=Parser,
            parser_kwargs={"prog": f"hamgan {command}", "description": description},
            subclass_mode_model=True,
            subclass_mode_data=True,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(L.Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
        # `prepare` has taken these two out already; they are here for --help.
        parser.add_argument("--ckpt_path", help="A checkpoint to resume from. It holds its config.")
        parser.add_argument("--weights", help="A checkpoint whose weights a new run starts from.")
        run_parser(parser)
        parser.add_lightning_class_args(Checkpoints, "checkpoint")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(self.arguments.words)
        if self.config.get("data") is None:
            self.config = parser.parse_args([*self.arguments.words, "--data", "hamgan.NoData"])
        if self.config.pop("ckpt_path") or self.config.pop("weights"):
            raise InputError("Give ckpt_path and weights on the command line, not in a config.")
        seed = self.config["seed_everything"]
        if seed is False:
            self.config["seed_everything"] = True  # a run that cannot be repeated cannot be resumed
        elif seed is not True:
            check_count("seed_everything", seed, least=0)
            if seed >= 2**32:
                raise InputError(f"seed_everything must be below 2^32; got {seed}.")

    def instantiate_classes(self) -> None:
        self.plain_config = plain_config(self.parser, self.config)
        if self.arguments.ckpt_path and self.arguments.stored:
            check_same_config(self.arguments.stored, self.plain_config)
        self.config_init = build(self.parser, self.config)
        self.model, self.datamodule = self.config_init["model"], self.config_init["data"]

    def make_trainer(
        self, callbacks: list[L.Callback], fitting: bool = True, **overrides: Any
    ) -> L.Trainer:
        options = dict(self.config_init["trainer"]) | overrides
        options["callbacks"] = [*callbacks, *as_list(options["callbacks"])]
        return new_trainer(self.model, options, fitting)
