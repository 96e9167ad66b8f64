"""`hamgan sample`."""

import argparse

from hamgan.cli import FINISHED


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hamgan sample", description="Generate from a checkpoint, in the data's own units."
    )
    add = parser.add_argument
    add("--ckpt_path", required=True, help="such as RUN/checkpoints/last.ckpt")
    add("--out", required=True, help="a .npy, .npz, .csv or .png file; it is replaced")
    add("--count", type=int, default=100, help="how many samples (default: 100)")
    add("--seed", "--seed_everything", type=int, default=0, help="fixes the samples (default: 0)")
    add("--label", help="the class to generate (default: the classes take turns)")
    add(
        "--where",
        action="extend",
        nargs="+",
        metavar="COLUMN=VALUE",
        help="for a table: fix the values of these columns",
    )
    given = parser.parse_args(words)

    from hamgan.runs.table_samples import write_table_samples

    if said := write_table_samples(
        given.ckpt_path, given.out, given.count, given.seed, given.label, given.where
    ):
        print(said)
        return FINISHED

    from hamgan.runs.samples import sample  # late, so that --help need not import torch

    values = sample(given.ckpt_path, given.count, seed=given.seed, label=given.label, out=given.out)
    print(f"Wrote {len(values):,} samples of the shape {tuple(values.shape[1:])} to {given.out}.")
    return FINISHED
