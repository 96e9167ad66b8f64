"""Takes each run from the store, or runs it in an ensemble or with a Trainer on a spare core."""

import gc
import logging
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hamgan.compare import store
from hamgan.compare.engine.ensemble import Ensemble
from hamgan.compare.files_read import noting_reads
from hamgan.compare.plan import Outcome
from hamgan.compare.run_key import named_paths
from hamgan.compare.seed_run import Builder
from hamgan.compare.through_trainer import run_through_trainer
from hamgan.compare.workers import WorkerPool, start_worker
from hamgan.support.errors import NotTraceable

log = logging.getLogger("hamgan")

#: Seeds in one ensemble. More are no faster.
GROUP = 10
#: The seeds that need a Trainer, and why.
Reasons = dict[int, str]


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
    """Runs the jobs of a comparison on this machine, and stores their outcomes.

    Args:
        progress: It is called with a job's title and the number of runs newly done, or a fraction.

    Attributes:
        after_runs: It is called whenever more runs have been stored.
        notices: What the user has been told about the runs that need a Trainer.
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
        self.pool = WorkerPool(workers - 1)
        self.after_runs: Callable[[], None] = lambda: None
        self.notices: list[str] = []

    def run(self, jobs: Sequence[Job]) -> None:
        missing, taken = [], set[tuple[str, int]]()  # two experiments may share a run
        for job in jobs:
            seeds = [s for s in job.seeds if (job.key, s) not in taken and not self._keeps(job, s)]
            taken.update((job.key, seed) for seed in seeds)
            missing.append((job, seeds))
            self.kept += len(job.seeds) - len(seeds)
            self.progress(job.title, len(job.seeds) - len(seeds))
        self.run_missing(missing)

    def outcomes(self, job: Job) -> dict[int, Outcome]:
        return {seed: self._stored(job, seed) or Outcome() for seed in job.seeds}

    def has_finished(self, job: Job) -> bool:
        return all(self._stored(job, seed) for seed in reversed(job.seeds))

    def run_missing(self, missing: Sequence[tuple[Job, list[int]]]) -> None:
        """Run these seeds of each job, and store them."""
        for job in self._through_trainers(self._in_ensembles(missing)):
            self.progress(job.title, 1)
            self.after_runs()

    def say_once(self, notice: str) -> None:
        if notice not in self.notices:
            self.notices.append(notice)
            log.info(notice)

    def folder(self, job: Job, seed: int) -> Path:
        return store.run_folder(self.out, job.key, seed)

    def _keeps(self, job: Job, seed: int) -> bool:
        if not (is_kept := store.is_up_to_date(folder := self.folder(job, seed))):
            (folder / store.OUTCOME).unlink(missing_ok=True)
        return is_kept

    def _stored(self, job: Job, seed: int) -> Outcome | None:
        return store.load_outcome(self.folder(job, seed))

    def _in_ensembles(self, missing: Sequence[tuple[Job, list[int]]]) -> list[tuple[Job, int]]:
        """Run the seeds in batches, and return those that cannot be batched."""
        singles, tasks = [], []
        for job, seeds in missing:
            if not self.batch or job.builder.setting.budget.unit == "seconds":
                singles += [(job, seed) for seed in seeds]
            else:
                tasks += [(job, group, self.out, self.compile) for group in in_groups(seeds, GROUP)]
        shown: dict[int, float] = {}  # the share of each group that the bar shows

        def show(job: Job, group: list[int], share: float) -> None:
            self.progress(job.title, len(group) * (share - shown.get(id(group), 0)))
            shown[id(group)] = share

        def watched(job: Job, group: list[int], out: Path, compile: bool | None) -> Reasons:
            return _in_ensemble(job, group, out, compile, partial(show, job, group))

        for k, reasons in self.pool.share(_in_ensemble, tasks, watched):
            job, group, *_ = tasks[k]
            show(job, group, 1 - len(reasons) / len(group))
            singles += [(job, seed) for seed in reasons]
            for reason in reasons.values():
                self.say_once(f"{job.title} runs one seed at a time, in a Trainer, since {reason}.")
            self.after_runs()
        return singles

    def _through_trainers(self, singles: list[tuple[Job, int]]) -> Iterator[Job]:
        tasks = [(job, (job.builder, seed, self.folder(job, seed))) for job, seed in singles]
        workers = min(self.workers, len(tasks))
        if workers <= 1:
            for job, task in tasks:
                self.progress(job.title, 0)
                _run_and_save(*task)
                yield job
            return
        self.pool.close()
        context = multiprocessing.get_context("spawn")  # torch's threads do not survive a fork
        with ProcessPoolExecutor(workers, context, start_worker) as pool:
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


def in_groups(seeds: list[int], size: int) -> list[list[int]]:
    return [seeds[k : k + size] for k in range(0, len(seeds), size)]


def _run_and_save(builder: Builder, seed: int, folder: Path) -> None:
    store.clear(folder)
    with noting_reads([folder, *named_paths(builder.config).values()]) as files:
        outcome = run_through_trainer(builder, seed, folder)
    store.save_outcome(folder, outcome, files)


def _in_ensemble(
    job: Job,
    seeds: list[int],
    out: Path,
    compile: bool | None,
    progress: Callable[[float], None] = lambda share: None,
) -> Reasons:
    """Run these seeds together, and store those that need no Trainer."""
    builder = job.builder
    with noting_reads([*named_paths(builder.config).values()]) as files:
        try:
            ensemble = Ensemble(map(builder.build, seeds), builder.setting.budget, compile)
        except NotTraceable as error:
            return dict.fromkeys(seeds, str(error))
        outcomes = ensemble.run(progress)
    reasons = {seeds[k]: reason for k, reason in ensemble.reasons.items()}
    for seed, outcome in zip(seeds, outcomes, strict=True):
        if seed not in reasons:
            store.clear(folder := store.run_folder(out, job.key, seed))
            store.write_events(folder, outcome)
            store.save_outcome(folder, outcome, files)
    del ensemble
    gc.collect()  # its data is held by cycles, which would otherwise pile up
    return reasons
