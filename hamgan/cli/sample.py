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
    from hamgan.sampling.inputs import USUAL_COUNT, SampleInputs, stored_shape
    from hamgan.sampling.samples import check_table_inputs, stream_samples, trained_game
    from hamgan.tables.game import TableGAN
    from hamgan.tables.samples import write_table_samples

    is_plain = given.latents is None and given.condition is None and given.value_range is None
    if given.where and not is_plain:
        parser.error("--where cannot be given with --latents, --condition or --value_range.")
    if is_plain and (
        said := write_table_samples(
            given.ckpt_path, given.out, given.count, given.seed, given.label, given.where
        )
    ):
        print(said)
        return FINISHED

    if given.count is None:
        given.count = USUAL_COUNT

    game = trained_game(given.ckpt_path)
    if isinstance(game, TableGAN) and game.schema is not None:
        check_table_inputs(given.latents, given.condition, given.value_range)
    inputs = SampleInputs(
        game, given.count, given.seed, given.label, given.latents, given.condition
    )
    stream_samples(game, inputs, given.out, given.value_range)
    print(f"Wrote {inputs.count:,} samples of the shape {stored_shape(game.spec)} to {given.out}.")
    return FINISHED
