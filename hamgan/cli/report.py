"""`hamgan report`."""

import argparse
import sys

from hamgan.cli import FINISHED


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hamgan report", description="Write one HTML page that sets samples beside the data."
    )
    add = parser.add_argument
    add("--ckpt_path", required=True, help="such as RUN/checkpoints/last.ckpt")
    add("--out", default="report.html", help="the page; it is replaced (default: report.html)")
    add("--source", "--data.source", help="the training data, if it has moved")
    add("--held_out", help="for a table: a file of real rows that training never saw")
    add("--seed", type=int, default=0, help="fixes the samples (default: 0)")
    given = parser.parse_args(words)

    from hamgan.sampling.report.page import write_report  # late, as it imports torch

    for notice in write_report(
        given.ckpt_path, given.out, given.source, given.held_out, given.seed
    ):
        print(notice, file=sys.stderr)
    print(f"Wrote the report to {given.out}.")
    return FINISHED
