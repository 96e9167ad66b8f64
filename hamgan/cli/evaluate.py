"""`hamgan evaluate`. It imports torch late, so that --help is quick."""

import argparse
from typing import Any

from hamgan.cli import FINISHED
from hamgan.cli.trained import add_how_to_generate, add_value_range

_FIGURES = {
    "frechet": ("Fréchet distance", "lower is better"),
    "kid": ("kernel distance (KID)", "lower is better"),
    "precision": ("precision", "the share of generated samples that lie among real ones"),
    "recall": ("recall", "the share of real samples that lie among generated ones"),
    "detection": ("detection (AUC)", "at 0.5, boosted trees cannot tell the two apart"),
    "copies": ("exact copies", "the share of generated rows that equal a real one"),
}


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hamgan evaluate",
        description="Compare a checkpoint's samples with real ones, by the Fréchet distance (as in "
        "the FID), the kernel distance (KID), precision and recall.",
    )
    add = parser.add_argument
    add("--ckpt_path", required=True, help="such as RUN/checkpoints/last.ckpt")
    add(
        "--features",
        help="for images: a model on the Hugging Face hub, such as facebook/dinov2-small, or its "
        "folder, or the .pth file of the FID's Inception (default: features that are learned from "
        "the real images)",
    )
    add("--image_size", type=int, help="the side that the model sees (default: its own, often 224)")
    add("--count", type=int, help="generated samples, and real ones at most (default: 10000)")
    add("--source", "--data.source", help="the real data (default: the training data)")
    add("--out", help="a .json file for the figures; it is replaced")
    add("--seed", type=int, help="fixes the samples (default: 0)")
    add("--device", help="such as cpu, cuda:1 or mps (default: cuda, if there is one)")
    add_value_range(parser, "for --features, if the images are floats (default: inferred)")
    add_how_to_generate(parser)
    given = vars(parser.parse_args(words))

    from hamgan.sampling.evaluation import evaluate

    options = {name: value for name, value in given.items() if value is not None}
    print(_described(evaluate(options.pop("ckpt_path"), **options)))
    if "out" in options:
        print(f"Wrote the figures to {options['out']}.")
    return FINISHED


def _described(result: dict[str, Any]) -> str:
    real, available = result["real_count"], result["source_count"]
    share = f"all {real:,}" if real == available else f"{real:,} of the {available:,}"
    kind = "training" if result["is_training_data"] else "real"
    lines = [
        f"Compared {result['generated_count']:,} samples from step {result['step']:,} with {share} "
        f"{kind} samples of {result['source']},\nin {result['features']}."
    ]
    if result["truncation"] != 1:
        lines.append(f"The samples have a truncation of {result['truncation']}.")
    lines += [
        f"  {label:23}{result[key]:<11.5g} {meaning}"
        for key, (label, meaning) in _FIGURES.items()
        if key in result
    ]
    return "\n".join([*lines, "Figures compare only for the same real data, features and counts."])
