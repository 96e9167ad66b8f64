"""Runs a comparison: checks it, tunes each grid, runs the best settings and writes the results."""

import json
import shutil
import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from hamgan.compare.engine.python_state import PythonState
from hamgan.compare.figures import draw_figures
from hamgan.compare.plan import Experiment
from hamgan.compare.results import (
    MethodResult,
    file_name,
    final_values,
    write_results,
    write_table,
)
from hamgan.compare.run_key import data_key, run_key
from hamgan.compare.runner import Job, Runner
from hamgan.compare.seed_run import Builder, SeedRun
from hamgan.compare.store import OUTCOME, STORE
from hamgan.compare.through_trainer import first_step_through_trainer
from hamgan.compare.workers import WorkerPool
from hamgan.games.trainer_support import is_mixed
from hamgan.gan.game import GAN
from hamgan.metrics import higher_is_better
from hamgan.monitors.measures import Measures
from hamgan.solver.solver import Solver, check_bears_bfloat16
from hamgan.support.errors import InputError
from hamgan.support.files import write_text


class Comparison:
    """Checks every setting on construction, so that a mistake shows before anything runs."""

    def __init__(self, experiments: list[Experiment]) -> None:
        self.experiments = experiments
        self.metrics: dict[str, list[str]] = {}
        self._data_keys: dict[str, str] = {}
        self.jobs = {
            (experiment.name, label): [
                self._checked_job(experiment, label, k) for k in range(len(grid))
            ]
            for experiment in experiments
            for label, grid in experiment.methods.items()
        }
        self.results: list[MethodResult] = []
        self._grid_rows: list[dict[str, Any]] = []
        self._folders: dict[Path, Path] = {}

    def count_runs(self) -> int:
        return sum(
            len(experiment.seeds) + (len(grid) > 1) * len(grid) * len(experiment.tuning_seeds)
            for experiment in self.experiments
            for grid in experiment.methods.values()
        )

    def run(self, runner: Runner, report: Callable[[list[MethodResult]], None]) -> None:
        """All experiments share the workers. Each is reported, in order, once it has finished."""
        grids = [grid for grid in self.jobs.values() if len(grid) > 1]
        runner.run([job for grid in grids for job in grid])
        chosen = deque((each, self._best(each, runner)) for each in self.experiments)

        def report_finished() -> None:
            while chosen and all(map(runner.has_finished, chosen[0][1].values())):
                report(self._collect(*chosen.popleft(), runner))

        runner.after_runs = report_finished
        runner.run([job for _, best in chosen for job in best.values()])
        report_finished()

    def _collect(
        self, experiment: Experiment, best: dict[str, Job], runner: Runner
    ) -> list[MethodResult]:
        name, results = experiment.name, []
        for label, job in best.items():
            varied, outcomes = job.builder.setting.varied, runner.outcomes(job)
            results.append(MethodResult(name, label, varied, self.metrics[name], outcomes))
            target = Path("runs", file_name(name), file_name(label))
            self._folders |= {target / f"seed_{s}": runner.folder(job, s) for s in job.seeds}
        self.results += results
        return results

    def write(self, out: Path, pool: WorkerPool | None = None) -> None:
        """Replace what an earlier comparison wrote here. Its runs stay in the store."""
        manifest = out / STORE / "written.json"
        for name in json.loads(manifest.read_text("utf-8")) if manifest.exists() else []:
            if (path := out / name).resolve().is_relative_to(out.resolve()):
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        written = [*{target.parent.parent.as_posix() for target in self._folders}, "grid.csv"]
        write_text(manifest, json.dumps(written))
        write_results(out / "results.csv", self.results)
        if self._grid_rows:
            write_table(out / "grid.csv", list(self._grid_rows[0]), self._grid_rows)
        for target, folder in self._folders.items():
            skip = shutil.ignore_patterns(".*", OUTCOME)
            shutil.copytree(folder, out / target, ignore=skip, dirs_exist_ok=True)
        written += [path.name for path in draw_figures(self.results, out, pool)]
        write_text(manifest, json.dumps(written))

    def _best(self, experiment: Experiment, runner: Runner) -> dict[str, Job]:
        """Choose each method's best setting, by fewest failures and then by the best median."""
        grids = {label: self.jobs[experiment.name, label] for label in experiment.methods}
        metrics, best = self.metrics[experiment.name], {}
        for label, grid in grids.items():
            scores = []
            for job in grid if len(grid) > 1 else []:
                seeds = runner.outcomes(job)
                failed = sum(outcome.status != "finished" for outcome in seeds.values())
                medians = {m: statistics.median(final_values(seeds, m)) for m in metrics}
                scores.append(
                    [failed, *(-v if higher_is_better(m) else v for m, v in medians.items())]
                )
                self._grid_rows += [
                    {
                        "experiment": experiment.name,
                        "method": label,
                        "setting": job.builder.setting.varied,
                        "seeds": len(seeds),
                        "failed": failed,
                        "metric": metric,
                        "median": median,
                    }
                    for metric, median in medians.items()
                ]
            winner = grid[scores.index(min(scores)) if scores else 0]
            best[label] = replace(winner, seeds=experiment.seeds)
        return best

    def _checked_job(self, experiment: Experiment, label: str, index: int) -> Job:
        title = f"{experiment.name}: {label}"
        try:
            builder = Builder(experiment.methods[label][index])
            run, logged, content = _tried(builder)
            metrics = self.metrics.setdefault(
                experiment.name, experiment.metrics or _default_metrics(run, logged)
            )
            for metric in metrics:
                if metric not in logged:
                    raise InputError(f"It does not log {metric}. Choose from {', '.join(logged)}.")
        except InputError as error:
            raise InputError(f"{title}: {error}") from error
        if (section := json.dumps(builder.config["data"])) not in self._data_keys:
            self._data_keys[section] = data_key(run.data, builder.config["data"])
        key = run_key(builder.config, builder.setting.budget, self._data_keys[section], content)
        return Job(title, builder, key, experiment.tuning_seeds, run.data.tensors is not None)


def _tried(builder: Builder) -> tuple[SeedRun, list[str], str]:
    """Check seed 0. Return it, the keys that it logs, and a hash of its game and its method."""
    run = builder.build(0)
    if run.monitors[0].every == 0:
        raise InputError("A comparison needs its monitor. Leave out `every: 0`.")
    try:
        run.set_up()
        with run.default_dtype():
            tried = run, _logged_keys(run)
    except Exception:  # It may need a Trainer. If not, that raises the error which `fit` would.
        tried = first_step_through_trainer(builder)
    return *tried, PythonState({"game": run.game, "method": run.method}).digest()


def _logged_keys(run: SeedRun) -> list[str]:
    """Check the run as a Trainer would before its first step, and return the keys that it logs."""
    solver = Solver(run.method, run.game, run.data)
    solver.check()
    if is_mixed(run.trainer_options.get("precision")):
        check_bears_bfloat16(run.method)
    game, field = run.game, solver.field
    keys = list(Measures(field).at(field.layout.read(), 0, 0))
    for monitor in run.monitors[1:]:
        if monitor.every and monitor.suits(game):
            keys += monitor.preview(field)
    return keys


def _default_metrics(run: SeedRun, logged: list[str]) -> list[str]:
    preferred = ["quality/frechet", "quality/fid"] * isinstance(run.game, GAN)
    preferred += ["hamiltonian/relative", "hamiltonian/value"]
    return [next(key for key in preferred if key in logged)]
