import os
import time
from contextlib import closing

import pytest

from hamgan.compare.workers import WorkerPool


def task(number, parent, folder):
    """The first waits until a worker has taken one. The worker dies on its second."""
    if os.getpid() != parent:
        if any(folder.iterdir()):
            (folder / "died").touch()
            os._exit(1)
        (folder / "began").touch()
    deadline = time.monotonic() + 120
    while number == 0 and not (folder / "died").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    return number**2, os.getpid()


@pytest.mark.slow
def test_a_worker_shares_the_work_and_what_it_loses_is_done_here(tmp_path):
    with closing(WorkerPool(1)) as pool:
        pool.start()
        done = dict(pool.share(task, [(k, os.getpid(), tmp_path) for k in range(5)]))
    assert [done[k][0] for k in range(5)] == [0, 1, 4, 9, 16]
    assert [done[k][1] == os.getpid() for k in range(5)] == [True, False, True, True, True]


def test_a_little_work_starts_no_worker():
    with closing(WorkerPool(3)) as pool:
        assert {pid for _, pid in pool.share(os.getpid, [()] * 20)} == {os.getpid()}
        assert not pool._processes
