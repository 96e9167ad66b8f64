"""Runs several seeds of one setting without a Trainer."""

import itertools
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache

from hamgan.compare.engine.batched_seed import BatchedSeed, drawing_nothing
from hamgan.compare.engine.mapped_loop import MappedLoop
from hamgan.compare.engine.native.loop import NativeLoop
from hamgan.compare.engine.native.program import Unsupported
from hamgan.compare.plan import Budget, Outcome
from hamgan.compare.seed_run import SeedRun
from hamgan.core.checks.first_pass import describe_failure
from hamgan.data.sampling import BLOCK
from hamgan.support.errors import NotTraceable

log = logging.getLogger("hamgan")

_WORTH_COMPILING = 500  # steps. Both compiling and a step take time in proportion to the graph.
_SHOWN_EVERY = 0.1  # seconds


class Ensemble:
    """Raises NotTraceable, with the reason, if the seeds need a Trainer.

    Args:
        compile: Whether to build a C++ loop. With None, it does where that pays.
    """

    def __init__(
        self, seeds: Iterable[SeedRun], budget: Budget, compile: bool | None = None
    ) -> None:
        self.members: list[BatchedSeed] = []
        self._given_up: dict[BatchedSeed, str] = {}
        groups: dict[str, list[BatchedSeed]] = {}
        for run in seeds:
            try:
                member = BatchedSeed(run, budget)
            except Exception as error:
                raise NotTraceable(_reason(error)) from error
            self.members.append(member)
            group = groups.setdefault(member.key, [])
            group.append(member)
            member.share_graphs(group[0])
            self._default_dtype = run.default_dtype
        if compile is None:
            steps = budget.amount / (
                max(member.stages[0].cost, 1) if budget.unit == "gradients" else 1
            )
            compile = run.method.compile or steps * len(groups) >= _WORTH_COMPILING
        self.is_compiled = bool(compile)
        self._groups: list[list[BatchedSeed]] = []
        for group in groups.values():
            with self._default_dtype():
                is_native = compile and _make_native(group)
            self._groups += [[member] for member in group] if is_native else [group]
            self.is_compiled &= bool(is_native)

    def run(self, progress: Callable[[float], None] = lambda share: None) -> list[Outcome]:
        """The outcome of a seed that is among `reasons` has the status "running"."""
        done = 0
        for group in self._groups:
            with self._default_dtype(), self._guarding(*group), drawing_nothing():
                for share in self._run_together(group):
                    progress((done + share * len(group)) / len(self.members))
            for member in group:
                with self._guarding(member):
                    member.check_state_is_unchanged()
            done += len(group)
            progress(done / len(self.members))
        return [Outcome() if each in self._given_up else each.outcome for each in self.members]

    @property
    def reasons(self) -> dict[int, str]:
        """The index of each seed that has turned out to need a Trainer after all, and why.

        Whatever goes wrong counts, since a Trainer then fails, or does not, just as `fit` does.
        """
        return {self.members.index(member): reason for member, reason in self._given_up.items()}

    def _run_together(self, group: list[BatchedSeed]) -> Iterator[float]:
        """Step all up to the next step at which any is measured. Yield the share that is done."""
        began, measuring, mapped = time.process_time(), 0.0, None
        running, shown = [*group], time.monotonic()

        def seconds() -> float:
            return (time.process_time() - began - measuring) / len(group)

        def each(action: Callable[..., None], *arguments: object) -> None:
            """Do it for the seeds that are running, and drop those that no longer are."""
            for member in running[:]:
                try:
                    action(member, *arguments)
                except Exception as error:
                    self._give_up(error, member)
                if member.outcome.status != "running" or member in self._given_up:
                    running.remove(member)

        for first in itertools.count(0, BLOCK):
            each(lambda member, step: member.plan.move_to(step), first)
            stops = {stop for member in running for stop in member.plan.stops}
            for start, stop in itertools.pairwise(sorted({0, BLOCK} | stops)):
                if len(running) > 1 and (mapped is None or mapped.seeds != running):
                    mapped = MappedLoop([*running])
                if not (len(running) > 1 and mapped is not None and mapped.run(start, stop)):
                    each(BatchedSeed.advance, start, stop, seconds)
                if stop in stops:
                    before = time.process_time()
                    each(BatchedSeed.measure_if_due, stop, seconds())
                    measuring += time.process_time() - before
            if not running:
                return
            if time.monotonic() > shown + _SHOWN_EVERY:
                shown = time.monotonic()
                yield min(member.plan.share_done() for member in running)

    def _give_up(self, error: Exception, *members: BatchedSeed) -> None:
        for member in members:
            self._given_up.setdefault(member, _reason(error))

    @contextmanager
    def _guarding(self, *members: BatchedSeed) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._give_up(error, *members)


def _make_native(group: list[BatchedSeed]) -> bool:
    try:
        first = group[0]
        loop = NativeLoop(
            [stage.function for stage in first.stages], first.carry, first.plan.tables
        )
    except Exception as error:  # The graphs can still be run as they are.
        cause = (
            error if isinstance(error, Unsupported) else f"that failed ({describe_failure(error)})"
        )
        _say_once(f"Running batched but not compiled, since {cause}.")
        return False
    for member in group:
        member.use(loop)
    return True


@cache
def _say_once(message: str) -> None:
    log.warning(message)


def _reason(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, NotTraceable):
        cause = cause.__cause__
    return str(cause) if cause else f"it fails without a Trainer, with {describe_failure(error)}"
