"""Spreads a comparison's runs over a Dask cluster, whose workers need no disk in common."""

import io
import json
import logging
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from hamgan.compare import store
from hamgan.compare.engine.python_state import is_installed
from hamgan.compare.plan import Setting
from hamgan.compare.run_key import files_in, named_paths, own_modules, own_source
from hamgan.compare.runner import GROUP, Job, Runner, in_groups
from hamgan.compare.seed_run import Builder
from hamgan.runs.trainer import quieten_lightning
from hamgan.support.errors import InputError
from hamgan.support.files import replacing

if TYPE_CHECKING:
    from distributed import Client, Future


@contextmanager
def connected(address: str, workers: int) -> Iterator["Client"]:
    """Connect to the scheduler at `address`, or start a cluster on this machine for "local"."""
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError("--cluster needs Dask. Run: pip install distributed") from error
    with ExitStack() as stack:
        try:
            options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None}
            scheduler = address
            if address == "local":
                options |= {"threads_per_worker": 1, "silence_logs": logging.CRITICAL}
                scheduler = stack.enter_context(LocalCluster(n_workers=workers, **options))
            client = stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Give the address that "
                "`dask scheduler` printed, or local."
            ) from error
        _check_threads(*client.nthreads().values())
        yield client


def _check_threads(*counts: int) -> None:
    if any(count > 1 for count in counts):
        raise InputError(
            "A run cannot share its process's random generator, so each worker must have one "
            "thread. Start them with `dask worker ADDRESS --nworkers auto --nthreads 1`."
        )


class ClusterRunner(Runner):
    """Dask runs a lost worker's tasks again. Each result is stored as soon as it is back."""

    def __init__(self, client: "Client", *arguments: Any) -> None:
        super().__init__(*arguments)
        self.client = client
        self._bundles: dict[str, Future] = {}
        self._fingerprints: dict[str, str] = {}

    def run_missing(self, missing: Sequence[tuple[Job, list[int]]]) -> None:
        from distributed import KilledWorker, as_completed

        tasks = {}
        for job, seeds in missing:
            size = GROUP if job.may_be_batched and self.batch else 1
            for group in in_groups(seeds, size):
                own = job.title, job.builder.setting, job.key, job.seeds, group
                options = self._bundle(job), self._contents(job), self.compile, self.batch
                tasks[self.client.submit(_run_on_worker, *own, *options, pure=False)] = job, group
        for task in as_completed(list(tasks), loop=self.client.loop):
            job, group = tasks.pop(task)
            try:
                folders, notices = task.result()
            except KilledWorker as error:
                raise InputError(
                    f"{job.title} has crashed several workers in a row. Give them more memory."
                ) from error
            for seed, files in zip(group, folders, strict=True):
                _store(self.folder(job, seed), files)
            for notice in notices:
                self.say_once(notice)
            self.progress(job.title, len(group))
            self.after_runs()

    def _contents(self, job: Job) -> tuple[str, str]:
        """Hashes of hamgan's source and of the data, which a worker's own must equal."""
        if (section := json.dumps(job.builder.config["data"])) not in self._fingerprints:
            self._fingerprints[section] = _data_fingerprint(job.builder)
        return own_source(), self._fingerprints[section]

    def _bundle(self, job: Job) -> "Future":
        """Submit the user's code and data as a task, which the scheduler sends to any worker."""
        config = job.builder.setting.config
        paths, modules = named_paths(config), own_modules(job.builder.config)
        modules = {name: path for name, path in modules.items() if not is_installed(path)}
        if (key := repr((paths, modules))) not in self._bundles:
            self._bundles[key] = self.client.submit(bytes, _packed(paths, modules), pure=False)
        return self._bundles[key]


def _packed(paths: dict[str, Path], modules: dict[str, Path]) -> bytes:
    locations = {text: f"data/{k}/{path.name}" for k, (text, path) in enumerate(paths.items())}
    with zipfile.ZipFile(content := io.BytesIO(), "w", strict_timestamps=False) as archive:
        archive.writestr("locations.json", json.dumps(locations))
        for text, path in paths.items():
            for file in files_in(path):
                archive.write(file, Path(locations[text], file.relative_to(path)))
        for name, file in modules.items():
            inside = Path("code", *name.split("."))
            archive.write(file, inside / file.name if file.stem == "__init__" else f"{inside}.py")
    return content.getvalue()


def _store(folder: Path, files: dict[str, bytes]) -> None:
    store.clear(folder)
    for name in sorted(files, key=lambda name: name == store.OUTCOME):  # it is written last
        if (path := folder / name).resolve().is_relative_to(folder.resolve()):
            with replacing(path) as file:
                file.write(files[name])


def _run_on_worker(
    title: str,
    setting: Setting,
    key: str,
    seeds: list[int],
    group: list[int],
    bundle: bytes,
    contents: tuple[str, str],
    compile: bool | None,
    batch: bool,
) -> tuple[list[dict[str, bytes]], list[str]]:
    """Run the seeds in `group`. Return the files of each run, and the notices for the user."""
    from distributed import get_worker

    _check_threads(get_worker().state.nthreads)  # It may have joined since all were checked.
    source, fingerprint = contents
    if source != own_source():
        raise InputError("A worker has another version of hamgan. Install the same on all.")
    torch.set_num_threads(1)
    quieten_lightning()
    with tempfile.TemporaryDirectory() as out, _unpacked(bundle) as locations:
        builder = Builder(replace(setting, config=_with_paths_replaced(setting.config, locations)))
        if _data_fingerprint(builder) != fingerprint:
            raise InputError(
                f"{title}: a worker has other data than this machine. Name the data's files in the "
                "config, so that they are sent, and draw random data from the seed alone."
            )
        job, runner = Job(title, builder, key, seeds), Runner(Path(out), 1, compile, batch, _ignore)
        runner.run_missing([(job, group)])
        folders = [runner.folder(job, seed) for seed in group]
        files = [
            {path.relative_to(own).as_posix(): path.read_bytes() for path in files_in(own)}
            for own in folders
        ]
        return files, runner.notices


def _data_fingerprint(builder: Builder) -> str:
    run = builder.build(0)
    with suppress(Exception):  # Its hooks may need a Trainer.
        run.set_up()
        return run.data.fingerprint()
    return ""


@contextmanager
def _unpacked(bundle: bytes) -> Iterator[dict[str, str]]:
    """A worker outlives a comparison, so the user's modules are forgotten after each task."""
    # Windows cannot remove a file that is still mapped.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        zipfile.ZipFile(io.BytesIO(bundle)).extractall(folder)
        locations = json.loads(Path(folder, "locations.json").read_text("utf-8"))
        sys.path.insert(0, code := str(Path(folder, "code")))
        try:
            yield {text: str(Path(folder, inside)) for text, inside in locations.items()}
        finally:
            sys.path.remove(code)
            for name, module in list(sys.modules.items()):
                if str(vars(module).get("__file__")).startswith(code):
                    del sys.modules[name]


def _with_paths_replaced(value: Any, locations: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _with_paths_replaced(inner, locations) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_paths_replaced(inner, locations) for inner in value]
    return locations.get(value, value) if isinstance(value, str) else value


def _ignore(title: str, runs: float) -> None:
    """The progress is counted where the results arrive."""
