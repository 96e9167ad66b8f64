"""A pool of worker processes, which start only once there is enough work to pay for that."""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from queue import SimpleQueue
from typing import Any

import torch

from hamgan.support.errors import show_warnings_plainly

_WORTH_STARTING = 20  # seconds of work left: twice what it takes to import torch and Lightning
_LOST = object()


class WorkerPool:
    """This process works too, and never waits for a worker to start.

    A task that fails in a worker is run again here, where its error can be shown.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._processes: list[BaseProcess] = []
        self._waiting: deque[tuple[int, Callable[..., Any], tuple[Any, ...]]] = deque()
        self._done: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._has_work = threading.Condition()

    def share(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        here: Callable[..., Any] | None = None,
    ) -> Iterator[tuple[int, Any]]:
        """Yield the index and the result of each `function(*task)`, as they finish.

        This process calls `here` instead of `function`, if it is given.
        """
        with self._has_work:
            self._waiting.extend((k, function, task) for k, task in enumerate(tasks))
            self._has_work.notify_all()
        seconds = []
        for _ in tasks:
            with self._has_work:
                is_own = self._done.empty() and self._waiting
                k, result = (self._waiting.popleft()[0], _LOST) if is_own else (-1, None)
            if k < 0:
                k, result = self._done.get()
            if result is _LOST:
                began = time.monotonic()
                result = (here or function)(*tasks[k])
                seconds.append(time.monotonic() - began)
                # The first task also pays for imports.
                if len(seconds) > 1 and min(seconds[-2:]) * len(self._waiting) > _WORTH_STARTING:
                    self.start()
            yield k, result

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")  # torch's threads do not survive a fork
        while len(self._processes) < self.count:
            own, other = context.Pipe()
            self._processes.append(context.Process(target=_serve, args=(other,), daemon=True))
            self._processes[-1].start()
            other.close()
            threading.Thread(target=self._feed, args=(own, self._processes), daemon=True).start()

    def close(self) -> None:
        with self._has_work:
            processes, self._processes = self._processes, []
            self._waiting.clear()
            self._has_work.notify_all()
        for process in processes:
            process.kill()
            process.join()

    def _feed(self, worker: Connection, processes: list[BaseProcess]) -> None:
        with worker, suppress(Exception):
            worker.recv()  # it has started
            while True:
                with self._has_work:
                    self._has_work.wait_for(
                        lambda: self._waiting or self._processes is not processes
                    )
                    if self._processes is not processes:
                        return
                    (k, *task), result = self._waiting.popleft(), _LOST
                try:
                    worker.send(task)
                    result = worker.recv()
                finally:
                    self._done.put((k, result))


def start_worker() -> None:
    torch.set_num_threads(1)
    show_warnings_plainly()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:  # or it would write into the store of the next attempt
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _serve(parent: Connection) -> None:
    start_worker()
    import_module("hamgan.compare.runner")  # before it says that it is ready
    gc.freeze()
    with suppress(Exception):
        parent.send(None)
        while True:
            function, arguments = parent.recv()
            parent.send(function(*arguments))
