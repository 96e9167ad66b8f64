"""`hamgan fit` and `hamgan validate`."""

import signal
import sys
import warnings
from pathlib import Path

import lightning as L
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment

from hamgan.cli import FAILED, FINISHED
from hamgan.cli.arguments import Arguments
from hamgan.cli.closing import closing_lines
from hamgan.cli.run_cli import NO_OUTPUT, RunCLI
from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.runs.config.builder import MONITORS
from hamgan.runs.forecast import Forecast
from hamgan.runs.record import Record, latest_metrics
from hamgan.runs.signals import StopOnSignal
from hamgan.runs.slurm import requeue_settings
from hamgan.runs.step_bar import StepBar
from hamgan.runs.trainer import as_list
from hamgan.runs.weights import StartFromWeights
from hamgan.support.errors import DivergedError, InputError
from hamgan.support.files import as_path


def fit(arguments: Arguments) -> int:
    cli = RunCLI("fit", "Train a game. Options override the configs before them.", arguments)
    arguments, parts, options = cli.arguments, cli.config_init, cli.config_init["trainer"]
    if parts.get("method") is None:
        raise InputError("There is no method. Add one, as in --method SHGD --method.lr 0.01.")
    record, signals = _record(cli, arguments), StopOnSignal()
    parts["monitor"].announces = False
    callbacks = [signals, parts["method"], *(parts[key] for key in MONITORS), record]
    if arguments.ckpt_path is None:
        callbacks.insert(0, StartFromWeights(arguments.checkpoint, arguments.network_weights))
    own, bare = as_list(options["callbacks"]), options["barebones"]
    if options["enable_checkpointing"] is not False and not (options["fast_dev_run"] or bare):
        callbacks.append(parts["checkpoint"])
    has_bar = any(isinstance(callback, ProgressBar) for callback in own)
    if options["enable_progress_bar"] is not False and not (has_bar or bare):
        callbacks.append(StepBar())
    if not bare:
        callbacks.append(Forecast())
    record.logger.enabled = options["logger"] is not False and not bare
    loggers = [record.logger, *as_list(options["logger"])]
    if cli.is_requeued and record.has_finished():  # it may have stopped early
        options["max_steps"] = record.first_step
    trainer = cli.make_trainer(callbacks, logger=options["logger"] if bare else loggers)
    record.keep_files_of([callback for callback in own if isinstance(callback, ModelCheckpoint)])
    before_time_limit, auto_requeue = requeue_settings(trainer) if cli.job else (None, False)
    signals.listen(*as_list(before_time_limit))
    try:
        status, step, code, fix = _train(cli, trainer, signals)
        metrics = record.close(trainer, status, step)
    finally:
        record.release()
        signals.restore()
    requeues = auto_requeue and signals.received == before_time_limit
    if not trainer.is_global_zero:
        # A launcher kills the first process, before it has finished, if another one fails.
        launched = isinstance(trainer.strategy.cluster_environment, LightningEnvironment)  # type: ignore[attr-defined]
        return FINISHED if launched or requeues else code
    assert record.folder is not None
    outcome = record.outcome(trainer, status)
    lines = closing_lines(cli.model, record.folder, status, step, metrics, outcome, fix)
    print(*lines, sep="\n", flush=True)
    if cli.job is not None and signals.received in (signal.SIGTERM, before_time_limit):
        cli.job.claim(record.folder, stopped=True)
        # With no checkpoint, the job would begin again for ever.
        if requeues and (record.folder / "checkpoints" / "last.ckpt").exists():
            cli.job.requeue()
    return code


def validate(arguments: Arguments) -> int:
    cli = RunCLI("validate", "Measure a checkpoint, or a config's starting point.", arguments)
    if arguments.checkpoint is not None and arguments.ckpt_path is None:
        raise InputError("validate takes its checkpoint as --ckpt_path.")
    options = cli.config_init["trainer"]
    own = as_list(options["callbacks"])
    options["callbacks"] = [each for each in own if not isinstance(each, Checkpoint | ProgressBar)]
    options["limit_val_batches"] = options["limit_val_batches"] or None
    callbacks: list[L.Callback] = [StartFromWeights(None, arguments.network_weights)]
    callbacks += [cli.config_init[key] for key in MONITORS]
    if not cli.config_init["monitor"].every:
        cli.config_init["monitor"].every = None  # turned off for training only
    trainer = cli.make_trainer(callbacks, fitting=False, **NO_OUTPUT)
    warnings.filterwarnings("ignore", "Be aware that when using `ckpt_path`")  # it saves nothing
    trainer.validate(cli.model, cli.datamodule, _ckpt_path(cli), verbose=False, weights_only=True)
    for key, value in latest_metrics(trainer).items():
        print(f"{key:30}{value:.10g}")
    return FINISHED


def _ckpt_path(cli: RunCLI) -> str | None:
    """In full, as Lightning has its own meanings for "last", "best" and "hpc"."""
    path = cli.arguments.ckpt_path
    return None if path is None else str(path.absolute())


def _record(cli: RunCLI, arguments: Arguments) -> Record:
    path, options = arguments.ckpt_path, cli.plain_config["trainer"]
    if path is None or arguments.checkpoint is None:
        return Record(cli.plain_config, arguments.name, revision=arguments.revision, job=cli.job)
    step = arguments.checkpoint["global_step"]
    if 0 <= options["max_steps"] < step:
        raise InputError(
            f"The checkpoint is at step {step}, past max_steps, which is {options['max_steps']}. "
            "Raise --trainer.max_steps: it counts from the start of the run."
        )
    # A run resumes in its own folder, unless that would overwrite a later state of it, or the
    # user has named another place.
    folder, root = path.absolute().parent.parent, options["default_root_dir"]
    stored_root = (arguments.stored or {}).get("trainer", {}).get("default_root_dir")
    is_latest = (folder / "config.yaml").exists() and _is_latest(path, folder, step)
    stays = root == stored_root or as_path(root or ".").absolute() in (folder, *folder.parents)
    own_folder = folder if is_latest and stays else None
    return Record(cli.plain_config, arguments.name, own_folder, step, arguments.revision, cli.job)


def _is_latest(path: Path, folder: Path, step: int) -> bool:
    if path.name in ("last.ckpt", "best.ckpt"):
        return path.name == "last.ckpt"
    last = folder / "checkpoints" / "last.ckpt"
    return last.exists() and read_checkpoint(last)["global_step"] < step


def _train(cli: RunCLI, trainer: L.Trainer, signals: StopOnSignal) -> tuple[str, int, int, str]:
    """Train, and return the status, the last step, the exit code and the options for a resume."""
    try:
        trainer.fit(
            cli.model,
            datamodule=cli.datamodule,
            ckpt_path=_ckpt_path(cli),
            weights_only=True,
        )
    except DivergedError as error:
        if trainer.is_global_zero:
            print(f"hamgan: {error}", file=sys.stderr)
        fix = " --method.lr SMALLER" if error.blames_step_size else ""
        return "diverged", error.step, FAILED, fix
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None  # before the first step; Lightning would exit with 1
        raise
    if signals.received:
        return "interrupted", trainer.global_step, 128 + signals.received, ""
    return "finished", trainer.global_step, FINISHED, ""
