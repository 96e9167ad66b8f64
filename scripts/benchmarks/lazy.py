"""Times a lazy one-sided step on the DCGAN beside plain PyTorch loops, and takes their memory.

    python scripts/benchmarks/lazy.py

All read as many real images in a step, and take turns within one run. The memory is the peak of
the tensors that four steps make, beside the weights and the optimiser. Run nothing else meanwhile.
"""

import operator
import statistics
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import contest_data
import torch
from contest_methods import ADAM, EVERY, OURS, RIVALS, Rival, Setting, train

from hamgan.runs.step_cost import TensorMemory

TURN = 2 * EVERY  # steps


def step_seconds(
    ours: Setting, name: str, rivals: tuple[str, ...] = RIVALS, turns: int = 16, **options: Any
) -> dict[str, float]:
    """For each method: by the median of its ratios to ours in one turn, as the speed drifts."""
    data = contest_data.images(name)
    loops = {method: Rival(replace(ours, method=method), data, 10**6, 0) for method in rivals}
    marks: dict[str, list[float]] = {method: [] for method in (OURS, *rivals)}
    resumed = time.perf_counter()

    def take_turns(done: int, _: Any) -> None:
        nonlocal resumed
        if done % TURN:
            return
        marks[OURS].append(time.perf_counter() - resumed)
        for method, loop in loops.items():
            began = time.perf_counter()
            with torch.autocast("cpu", enabled=False), torch.enable_grad():
                for _ in range(TURN):
                    loop.step()
            marks[method].append(time.perf_counter() - began)
        resumed = time.perf_counter()

    train(ours, data, TURN * (turns + 1), 0, take_turns, **options)
    own = marks[OURS][1:]
    ratios = {method: map(operator.truediv, each[1:], own) for method, each in marks.items()}
    return {
        k: statistics.median(each) * statistics.median(own) / TURN for k, each in ratios.items()
    }


def peak_bytes(setting: Setting, name: str) -> int:
    """From the end of one cycle of lazy steps to the end of the next."""
    memory = TensorMemory()
    with ExitStack() as tracking:

        def track(done: int, _: Any) -> None:
            if done == EVERY:
                tracking.enter_context(memory)
            elif done == 2 * EVERY:
                tracking.close()

        train(setting, contest_data.images(name), 2 * EVERY, 0, track)
    return memory.peak


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| images | width | batch | precision | step | ms | Adam, ms | ratio | MB | Adam, MB |")
    print("|" + " --- |" * 10)
    small = Setting(OURS, 1e-3, 0.1, images=32)
    for name, setting, compiled in [
        ("fashion", replace(small, images=16), False),
        ("fashion", small, False),
        ("fashion", small, True),
        ("fashion", replace(small, bfloat16=True), False),
    ]:
        turns = 4 if setting.bfloat16 else 16
        times = step_seconds(setting, name, (ADAM,), turns, compile=compiled)
        own, other = (peak_bytes(replace(setting, method=each), name) / 1e6 for each in times)
        shape = " × ".join(map(str, contest_data.images(name).train.shape[1:]))
        print(
            f"| {shape} | {setting.width} | {setting.images} "
            f"| {'bf16-mixed' if setting.bfloat16 else 'float32'} "
            f"| {'compiled' if compiled else 'eager'} | {1e3 * times[OURS]:.1f} "
            f"| {1e3 * times[ADAM]:.1f} | {times[OURS] / times[ADAM]:.2f} "
            f"| {'' if compiled else f'{own:.1f}'} | {other:.1f} |",
            flush=True,
        )
