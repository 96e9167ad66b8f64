"""`hamgan export`."""

import argparse

from hamgan.cli import FINISHED


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hamgan export", description="Write a generator as a file that runs without hamgan."
    )
    add = parser.add_argument
    add("--ckpt_path", required=True, help="such as RUN/checkpoints/last.ckpt")
    add("--out", required=True, help="a .pt2 or .onnx file; it is replaced")
    given = parser.parse_args(words)

    from hamgan.sampling.exporting import export_generator  # late, as it imports torch

    done = export_generator(given.ckpt_path, given.out)
    inputs = " and ".join(f"{name} {_batch_of(shape)}" for name, shape in done.inputs.items())
    print(f"Wrote {given.out}: from {inputs} to samples {_batch_of(done.output)}.")
    if done.error is None:
        print("It draws noise of its own, so only its spread was compared with `hamgan sample`.")
    else:
        print(f"It differs from `hamgan sample` by {done.error:.0e} at most, in training's units.")
    return FINISHED


def _batch_of(shape: tuple[int, ...]) -> str:
    return f"[{', '.join(['N', *map(str, shape)])}]"
