"""The LightningCLI that turns a config into a game, its data, a method and a trainer."""

import logging
import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import lightning as L
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from hamgan.cli.arguments import Arguments, prepare
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.runs.checkpoints import Checkpoints
from hamgan.runs.config.builder import MONITORS, Parser, build, plain_config, run_parser
from hamgan.runs.config.file import FILE_OPTIONS
from hamgan.runs.resume import check_same_config
from hamgan.runs.slurm import Job
from hamgan.runs.trainer import TRAINER_DEFAULTS, as_list, new_trainer, quieten_lightning
from hamgan.support import trust
from hamgan.support.errors import InputError, check_count
from hamgan.support.files import as_path, is_url
from hamgan.support.guard import checkpoint_config

log = logging.getLogger("hamgan")

#: Such as my_networks.Generator, but neither an option, nor a key, nor the end of a path.
_DOTTED_VALUE = re.compile(r"""(?<![-\w./\\])\w++(?:\.\w++)++(?!"?:)""")
#: Trainer options for a command that runs in one process and writes nothing.
NO_OUTPUT: dict[str, Any] = {"logger": False, "enable_progress_bar": False}
NO_OUTPUT |= {"enable_checkpointing": False, "devices": 1, "num_nodes": 1, "strategy": "auto"}


class RunCLI(LightningCLI):
    """Parses and builds the parts. The subcommand makes the trainer, with what it needs."""

    def __init__(self, command: str, description: str, arguments: Arguments) -> None:
        quieten_lightning()
        self.arguments = arguments
        self.job = Job.current(arguments.typed) if command == "fit" else None
        self.is_requeued = False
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
        for name, text in FILE_OPTIONS.items():  # for --help: `prepare` has taken them out
            parser.add_argument(f"--{name}", help=text)
        run_parser(parser)
        parser.add_lightning_class_args(Checkpoints, "checkpoint")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self._parse(parser)
        parent = as_path(self.config["trainer.default_root_dir"] or ".") / self.arguments.name
        if self.job is None or (last := self.job.earlier_checkpoint(parent)) is None:
            return
        log.info(f"SLURM job {self.job.id} was requeued, and goes on from {last}.")
        self.is_requeued, first = True, self.arguments
        if first.ckpt_path is None or first.ckpt_path.absolute() != last.absolute():
            # With its own config: the file may have been edited since, for another job.
            self.arguments = replace(prepare(["--ckpt_path", str(last)]), own_text=first.own_text)
            self._parse(parser)

    def _parse(self, parser: LightningArgumentParser) -> None:
        with self._guarded():
            self.config = parser.parse_args(self.arguments.words)
            if self.config.get("data") is None:
                self.config = parser.parse_args([*self.arguments.words, "--data", "hamgan.NoData"])
        if misplaced := [name for name in FILE_OPTIONS if self.config.pop(name)]:
            raise InputError(f"Give {misplaced[0]} on the command line, not in a config.")
        self._check_urls()
        seed = self.config["seed_everything"]
        if seed is False:
            self.config["seed_everything"] = True  # a run that cannot be repeated cannot be resumed
        elif seed is not True:
            check_count("seed_everything", seed, least=0)
            if seed >= 2**32:
                raise InputError(f"seed_everything must be below 2^32; got {seed}.")

    def _guarded(self) -> AbstractContextManager[None]:
        if self.arguments.stored is None or (checkpoint := self.arguments.checkpoint) is None:
            return nullcontext()
        typed = set(_DOTTED_VALUE.findall(self.arguments.own_text))
        return checkpoint_config(lambda: trust.predates_trust(checkpoint["hamgan"]), typed)

    def _check_urls(self) -> None:
        """A checkpoint's config must not send the run to its author's bucket or server."""
        for url in filter(is_url, _texts(self.config["trainer"].as_dict())):
            store = "/".join(url.split("/")[:3])
            is_own = self.arguments.stored is None or url in self.arguments.own_text
            if is_own:
                trust.remember(url)
            elif not (
                trust.is_remembered(url) or f"{self.arguments.ckpt_path}".startswith(f"{store}/")
            ):
                raise trust.UntrustedError(
                    f"The checkpoint's config would write to {url}. Give that yourself if you want "
                    "it, or another place, as in --trainer.default_root_dir runs."
                )

    def instantiate_classes(self) -> None:
        with self._guarded():
            self.plain_config = plain_config(self.parser, self.config)
            if self.arguments.ckpt_path and self.arguments.stored:
                check_same_config(self.arguments.stored, self.plain_config)
            self.config_init = build(self.parser, self.config)
        self.model, self.datamodule = self.config_init["model"], self.config_init["data"]
        self._take_monitors_from_callbacks()

    def _take_monitors_from_callbacks(self) -> None:
        """A run has one monitor of each kind, so one in trainer.callbacks replaces its section."""
        sections = {kind: key for key, kind in MONITORS.items()}
        callbacks = as_list(self.config_init["trainer.callbacks"])
        for each in callbacks:
            if key := sections.get(type(each)):
                self.config_init[key] = each
                log.info(f"{type(each).__name__} in trainer.callbacks replaces the section {key}.")
        self.config_init["trainer.callbacks"] = [c for c in callbacks if type(c) not in sections]

    def make_trainer(
        self, callbacks: list[L.Callback], fitting: bool = True, **overrides: Any
    ) -> L.Trainer:
        options = dict(self.config_init["trainer"]) | overrides
        options["callbacks"] = [*callbacks, *as_list(options["callbacks"])]
        return new_trainer(self.model, options, fitting)


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict | Namespace):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [text for inner in value for text in _texts(inner)]
    return [str(value)]
