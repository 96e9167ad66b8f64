"""`hamgan sample`, `export` and `report`. They import torch late, so that --help is quick."""

import argparse
import sys

from hamgan.cli import FINISHED
from hamgan.support.files import check_is_checkpoint_file


def sample(words: list[str]) -> int:
    parser = _parser("sample", "Generate from a checkpoint, in the data's own units.")
    add = parser.add_argument
    add("--out", required=True, help="a .npy, .npz, .csv or .png file to replace, or a new folder/")
    add("--latents", help="an .npy file with a latent for each sample")
    add("--condition", help="a folder of images or an .npy file, with one for each sample")
    add_value_range(parser, "for a folder of images, if the data was floats")
    add("--count", type=int, help="how many samples (default: 100, or one for each input)")
    add("--seed", "--seed_everything", type=int, default=0, help="fixes the samples (default: 0)")
    add("--label", help="the class to generate (default: the classes take turns)")
    add(
        "--where",
        action="extend",
        nargs="+",
        metavar="COLUMN=VALUE",
        help="for a table: fix the values of these columns",
    )
    add_how_to_generate(parser)
    given = parser.parse_args(words)

    check_is_checkpoint_file(given.ckpt_path)
    from hamgan.sampling.protocols import SampleRequest
    from hamgan.sampling.restoring import trained_game
    from hamgan.sampling.samples import sampler_with

    options = {name: value for name, value in vars(given).items() if value is not None}
    game = trained_game(options.pop("ckpt_path"))
    sampler = sampler_with(game, options.pop("truncation"), options.pop("mode", None))
    print(sampler.write(SampleRequest(**options)))
    return FINISHED


def report(words: list[str]) -> int:
    parser = _parser("report", "Write one HTML page that sets samples beside the data.")
    add = parser.add_argument
    add("--out", default="report.html", help="the page; it is replaced (default: report.html)")
    add("--source", "--data.source", help="the training data, if it has moved")
    add("--held_out", help="for a table: a file of real rows that training never saw")
    add("--seed", type=int, default=0, help="fixes the samples (default: 0)")
    given = parser.parse_args(words)

    from hamgan.sampling.report.page import write_report

    for notice in write_report(
        given.ckpt_path, given.out, given.source, given.held_out, given.seed
    ):
        print(notice, file=sys.stderr)
    print(f"Wrote the report to {given.out}.")
    return FINISHED


def export(words: list[str]) -> int:
    parser = _parser("export", "Write a generator as a file that runs without hamgan.")
    parser.add_argument("--out", required=True, help="a .pt2 or .onnx file; it is replaced")
    add_how_to_generate(parser)
    given = parser.parse_args(words)

    from hamgan.sampling.exporting import export_generator

    done = export_generator(given.ckpt_path, given.out, None, given.truncation, given.mode)
    inputs = " and ".join(f"{name} {_batch_of(shape)}" for name, shape in done.inputs.items())
    print(f"Wrote {given.out}: from {inputs} to samples {_batch_of(done.output)}.")
    if done.error is None:
        print("It draws noise of its own, so only its spread was compared with `hamgan sample`.")
    else:
        print(f"It differs from `hamgan sample` by {done.error:.0e} at most, in training's units.")
    return FINISHED


def add_how_to_generate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--truncation",
        type=float,
        default=1.0,
        help="from 0 to 1; below 1, samples are more typical and less varied (default: 1)",
    )
    parser.add_argument(
        "--mode",
        choices=("eval", "train"),
        help="train keeps batch statistics and dropout on (default: sample_mode, or eval)",
    )


def add_value_range(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("--value_range", type=float, nargs=2, metavar=("BLACK", "WHITE"), help=help)


def _batch_of(shape: tuple[int, ...]) -> str:
    return f"[{', '.join(['N', *map(str, shape)])}]"


def _parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"hamgan {command}", description=description)
    parser.add_argument("--ckpt_path", required=True, help="such as RUN/checkpoints/last.ckpt")
    return parser
