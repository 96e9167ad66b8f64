"""The options of `hamgan compare`."""

import argparse
import atexit
import gc
from typing import NoReturn

from hamgan.cli.loading import loaded
from hamgan.runs.config.file import find_config, read_config
from hamgan.support.errors import InputError


def main(words: list[str]) -> int:
    options = _parser().parse_args(words)
    if options.config is not None:
        read_config(find_config(options.config))  # a typo is reported before torch loads
    atexit.register(gc.freeze)  # Python's last collection would take a second, to no purpose.
    return loaded("comparing").run(options)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `hamgan compare --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "hamgan compare",
        description="Compare methods over many seeds. Started again, it keeps the finished runs.",
        allow_abbrev=False,
    )
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--config", "-c", help="a comparison, by name or path")
    what.add_argument("--redraw", metavar="RESULTS", help="draw the figures of a results.csv again")
    parser.add_argument("--out", help="the folder to write to (default: results/NAME)")
    parser.add_argument("--seeds", help='a count, for seeds from 0, or a list such as "[3, 7]"')
    budget = parser.add_mutually_exclusive_group()
    for unit in "steps", "gradients", "seconds":
        budget.add_argument(f"--{unit}", help=f"give every method this budget in {unit}")
    parser.add_argument(
        "--workers", type=int, help="processes (default: one for each core, up to 8; 1 with a GPU)"
    )
    parser.add_argument(
        "--compile",
        choices=("auto", "true", "false"),
        default="auto",
        help="compile batched runs; auto does where they are long enough to gain",
    )
    parser.add_argument(
        "--batch", choices=("true", "false"), default="true", help="false runs seeds one by one"
    )
    parser.add_argument(
        "--cluster",
        metavar="ADDRESS",
        help="a Dask scheduler that you trust, or local to start a cluster of --workers here",
    )
    return parser
