"""`hamgan sample`."""

import argparse
from pathlib import Path

from hamgan.cli import FINISHED
from hamgan.support.files import check_is_checkpoint_file


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hamgan sample", description="Generate from a checkpoint, in the data's own units."
    )
    add = parser.add_argument
    add("--ckpt_path", required=True, help="such as RUN/checkpoints/last.ckpt")
    add("--out", required=True, help="a .npy, .npz, .csv or .png file to replace, or a new folder/")
    add("--latents", help="an .npy file with a latent for each sample")
    add("--condition", help="a folder of images or an .npy file, with one for each sample")
    add(
        "--value_range",
        type=float,
        nargs=2,
        metavar=("BLACK", "WHITE"),
        help="for a folder of images, if the data was floats",
    )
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
    given = parser.parse_args(words)

    check_is_checkpoint_file(Path(given.ckpt_path).expanduser())
    # Late, so that --help need not import torch.
    from hamgan.sampling.protocols import SampleRequest
    from hamgan.sampling.restoring import trained_game
    from hamgan.sampling.samples import sampler_for

    options = {name: value for name, value in vars(given).items() if value is not None}
    game = trained_game(options.pop("ckpt_path"))
    print(sampler_for(game).write(SampleRequest(**options)))
    return FINISHED
