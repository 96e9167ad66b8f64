"""Gets each run done: from the store, in an ensemble, or through a trainer on a spare core."""

import gc
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path

import torch

from hamgan.compare import store
from hamgan.compare.ensemble import Ensemble
from hamgan.compare.plan import Outcome
from hamgan.compare.seed_run import Builder
from hamgan.compare.through_trainer import run_through_trainer
from hamgan.support.errors import NotTraceable

log = logging.getLogger("hamgan")

#: Seeds in one ensemble. More are no faster, and groups of one size share a compiled graph.
GROUP = 10


@dataclass
class Job:
    """Some seeds of one setting."""

    title: str
    builder: Builder
    key: str
    seeds: list[int]
    #: False where it is known that its seeds cannot run together.
    may_be_batched: bool = True


class Runner:
    """Runs jobs.

    Args:
        progress: Called with a job's title and the runs, or part of one, newly done.
    """

    def __init__(
        self,
        out: Path,
        workers: int,
        compile: bool | None,
        batch: bool,
        progress: Callable[[str, float], None],
    ) -> None:
        self.out = out
        self.workers = workers
        self.compile = compile
        self.batch = batch
        self.progress = progress
        self.kept = 0
        self._reasons: set[str] = set()

    def run(self, jobs: Sequence[Job]) -> list[dict[int, Outcome]]:
        missing = [(job, [s for s in job.seeds if self._stored(job, s) is None]) for job in jobs]
        for job, seeds in missing:
            self.kept += len(job.seeds) - len(seeds)
            self.progress(job.title, len(job.seeds) - len(seeds))
        self.run_missing(missing)
        return [{seed: self._stored(job, seed) or Outcome() for seed in job.seeds} for job in jobs]

    def run_missing(self, missing: Sequence[tuple[Job, list[int]]]) -> None:
        """Run these seeds of each job, and store them."""
        singles = [(job, seed) for job, seeds in missing for seed in self._in_ensembles(job, seeds)]
        for job in self._through_trainers(singles):
            self.progress(job.title, 1)

    def folder(self, job: Job, seed: int) -> Path:
        return store.run_folder(self.out, job.key, seed)

    def _stored(self, job: Job, seed: int) -> Outcome | None:
        return store.load_outcome(self.folder(job, seed))

    def _in_ensembles(self, job: Job, seeds: list[int]) -> list[int]:
        """Returns the seeds that could not be run so."""
        budget, size = job.builder.setting.budget, min(GROUP, len(job.seeds))
        if not self.batch or budget.unit == "seconds":
            return seeds
        for start in range(0, len(seeds), size):
            group = seeds[start : start + size]
            filled = group + group[-1:] * (size - len(group))
            try:
                ensemble = Ensemble(map(job.builder.build, filled), budget, self.compile)
            except NotTraceable as error:
                if (reason := str(error)) not in self._reasons:
                    self._reasons.add(reason)
                    log.info(f"{job.title} runs one seed at a time, since {reason}.")
                return seeds[start:]
            for seed, outcome in zip(group, self._watched(job, ensemble, len(group)), strict=False):
                store.clear(folder := self.folder(job, seed))
                store.write_events(folder, outcome)
                store.save_outcome(folder, outcome)
            del ensemble
            gc.collect()  # its data is held by cycles, which would otherwise pile up
        return []

    def _watched(self, job: Job, ensemble: Ensemble, runs: int) -> list[Outcome]:
        shown = 0.0

        def show(share: float) -> None:
            nonlocal shown
            self.progress(job.title, runs * (share - shown))
            shown = share

        return ensemble.run(show)

    def _through_trainers(self, singles: list[tuple[Job, int]]) -> Iterator[Job]:
        tasks = [(job, (job.builder, seed, self.folder(job, seed))) for job, seed in singles]
        workers = min(self.workers, len(tasks))
        if workers <= 1:
            for job, task in tasks:
                self.progress(job.title, 0)
                _run_and_save(*task)
                yield job
            return
        context = multiprocessing.get_context("spawn")  # torch's threads do not survive a fork
        with ProcessPoolExecutor(workers, context, _start_worker) as pool:
            futures = {pool.submit(_run_and_save, *task): job for job, task in tasks}
            try:
                while futures:
                    self.progress(next(iter(futures.values())).title, 0)  # keeps the clock going
                    for future in wait(futures, timeout=1, return_when=FIRST_COMPLETED).done:
                        future.result()
                        yield futures.pop(future)
            except BaseException:
                for worker in multiprocessing.active_children():
                    worker.kill()
                raise


def _run_and_save(builder: Builder, seed: int, folder: Path) -> None:
    store.clear(folder)
    store.save_outcome(folder, run_through_trainer(builder, seed, folder))


def _start_worker() -> None:
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:  # or it would write into the store of the next attempt
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
