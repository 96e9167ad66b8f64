"""Steps several seeds at once with vmap, where there is no C++ loop."""

import warnings
from collections.abc import Callable, Sequence

import torch

from hamgan.compare.engine.batched_seed import BatchedSeed
from hamgan.compare.engine.graph import Tensors
from hamgan.compare.engine.recording import record


class MappedLoop:
    """For seeds that share their graphs. An event is computed for its own seed alone."""

    def __init__(self, seeds: Sequence[BatchedSeed]) -> None:
        self.seeds = seeds
        self._constants = _stacked([seed.constants for seed in seeds])
        self._step: Callable[[Tensors], Tensors] | None = None
        self._has_failed = False

    def run(self, start: int, stop: int) -> bool:
        """Return whether all the seeds took these steps. If not, none has, and none ever will."""
        if not self._has_failed:
            try:
                carry = self._steps(start, stop)
            except Exception:  # vmap lacks a rule, or one seed has failed, which it will alone too.
                self._has_failed = True
            else:
                for k, seed in enumerate(self.seeds):
                    seed.carry = {name: carry[name][k].clone() for name in seed.carry}
        return not self._has_failed

    def _steps(self, start: int, stop: int) -> Tensors:
        seeds = self.seeds
        tensors = _stacked([seed.carry for seed in seeds]) | self._constants
        tables = _stacked(
            [{k: v[start:stop] for k, v in seed.plan.tables.items()} for seed in seeds]
        )
        for k in range(start, stop):
            tensors.update({name: table[:, k - start] for name, table in tables.items()})
            self._step = self._step or self._mapped_step(tensors)
            tensors.update(self._step(tensors))
            for index, seed in enumerate(seeds):
                if seed.plan.due[k].any():
                    _follow_events(seed, index, k, tensors)
            if not (tensors["x"].sum(1) + tensors["loss"]).isfinite().all():
                raise FloatingPointError
        return tensors

    def _mapped_step(self, tensors: Tensors) -> Callable[[Tensors], Tensors]:
        """Record what vmap does, which takes longer to work out at each step than to do."""
        with warnings.catch_warnings(action="ignore"):  # It warns where it loops over the seeds.
            graph = record(torch.vmap(self.seeds[0].stages[0].function), tensors, "mapped")
        return lambda given: graph(given | graph.constants)


def _follow_events(seed: BatchedSeed, index: int, k: int, tensors: Tensors) -> None:
    before = {name: tensors[name][index] for name in seed.carry}
    seed.follow_events(k, after := before | seed.constants)
    for name, old in before.items():
        if after[name] is not old:  # A copy, as two names may share one tensor.
            tensors[name] = tensors[name].select_scatter(after[name], 0, index)


def _stacked(each: list[Tensors]) -> Tensors:
    return {name: torch.stack([tensors[name] for tensors in each]) for name in each[0]}
