"""Runs `hamgan compare`."""

import argparse
import gc
import itertools
import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NoReturn

import torch
from tqdm.contrib.logging import logging_redirect_tqdm

from hamgan.cli import FINISHED, Terminated
from hamgan.compare.cluster import ClusterRunner, connected
from hamgan.compare.comparison import Comparison
from hamgan.compare.config import read_comparison
from hamgan.compare.figures import draw_figures
from hamgan.compare.results import read_results
from hamgan.compare.runner import Runner
from hamgan.compare.store import STORE
from hamgan.compare.text_table import table
from hamgan.runs.config.file import find_config, load_yaml
from hamgan.runs.folder import lock
from hamgan.runs.trainer import quieten_lightning
from hamgan.support.errors import InputError, check_count
from hamgan.support.progress import progress_bar
from hamgan.support.terminal import quoted


def run(options: argparse.Namespace) -> int:
    if options.redraw:
        return _redraw(Path(options.redraw), options.out)
    quieten_lightning()
    if options.workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        options.workers = 1 if torch.cuda.is_available() else min(cores or 1, 8)
    check_count("--workers", options.workers)
    path = find_config(options.config)
    given = {key: getattr(options, key) for key in ("seeds", "steps", "gradients", "seconds")}
    overrides = {
        key: load_yaml(text, f"--{key}") for key, text in given.items() if text is not None
    }
    out = Path(options.out or Path("results", path.stem))
    has_results = (out / "results.csv").exists() or (out / "runs").exists()
    if has_results and not (out / STORE).exists():
        raise InputError(f"{out} holds results that would be overwritten. Choose another --out.")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # small tensors lose more to a second thread than they gain
    earlier = signal.signal(signal.SIGTERM, _terminate)
    try:
        with _collecting_seldom():
            _compare(Comparison(read_comparison(path, overrides)), out, options)
    finally:
        signal.signal(signal.SIGTERM, earlier)
        torch.set_num_threads(threads)
    return FINISHED


def _compare(comparison: Comparison, out: Path, options: argparse.Namespace) -> None:
    folder_lock = lock(out / STORE)
    bar_format = "{l_bar}{bar}| {n:.0f}/{total} runs [{elapsed}<{remaining}]"
    bar = progress_bar(
        total=comparison.count_runs(), bar_format=bar_format, smoothing=0, miniters=0
    )

    def progress(title: str, runs: float) -> None:
        bar.set_description(" ".join(title.split())[:50], refresh=False)
        bar.update(min(runs, bar.total - bar.n))

    compile = {"auto": None, "true": True, "false": False}[options.compile]
    arguments = out, options.workers, compile, options.batch == "true", progress
    try:
        with ExitStack() as stack:
            stack.enter_context(logging_redirect_tqdm([logging.getLogger("hamgan")]))
            if options.cluster is None:
                runner = Runner(*arguments)
            else:
                client = stack.enter_context(connected(options.cluster, options.workers))
                runner = ClusterRunner(client, *arguments)
            stack.enter_context(closing(runner.pool))
            comparison.run(runner, lambda results: bar.write(f"\n{table(results)}\n"))
            comparison.write(out, runner.pool)
    finally:
        bar.close()
        folder_lock.release()
    if runner.kept:
        print(f"Kept {runner.kept} finished runs from before.")
    print(f"Results:     {out / 'results.csv'}, with the figures beside it")
    print(f"TensorBoard: tensorboard --logdir {quoted(out / 'runs')}")


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Recording makes many objects, and a full collection would walk all of torch's as well."""
    thresholds = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.unfreeze()


def _redraw(path: Path, out: str | None) -> int:
    path = path / "results.csv" if path.is_dir() else path
    results = read_results(path)
    for _, group in itertools.groupby(results, lambda result: result.experiment):
        print(table(list(group)), end="\n\n")
    print(*draw_figures(results, Path(out or path.parent)), sep="\n")
    return FINISHED


def _terminate(number: int, _frame: object) -> NoReturn:
    raise Terminated
