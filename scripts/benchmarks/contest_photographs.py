"""The contest's entrants on photographs: the config `images`, with each term in the place of R1."""

import statistics
import time
from collections.abc import Callable
from functools import partial

from contest_data import Images
from contest_methods import EVERY, OURS, R1, Setting, fit
from torch import nn
from torch.optim.lr_scheduler import LinearLR

import hamgan
from hamgan.runs.config.file import find_config, read_config

TWO_SIDED = "lazy consensus"
ENTRANTS = OURS, TWO_SIDED, R1
MODEL, DATA, METHOD = (
    read_config(find_config("images"))[key]["init_args"] for key in ("model", "data", "method")
)


def train(
    setting: Setting,
    data: Images,
    steps: int,
    seed: int,
    after_step: Callable[[int, nn.Module], None],
) -> None:
    options = MODEL | {
        "generator": hamgan.NormFreeGenerator(**MODEL["generator"]["init_args"]),
        "discriminator": hamgan.NormFreeDiscriminator(**MODEL["discriminator"]["init_args"]),
        "r1": setting.second if setting.method == R1 else 0.0,
    }
    common = {
        "optimizer": partial(hamgan.SOAP, **METHOD["optimizer"]["init_args"]),
        "scheduler": partial(LinearLR, **METHOD["scheduler"]["init_args"] | {"total_iters": steps}),
    }
    method: hamgan.Method = hamgan.SGDA(setting.lr, **common)
    if setting.method != R1:
        term = {"weight": setting.second, "one_sided": setting.method == OURS, "every": EVERY}
        method = hamgan.Consensus(setting.lr, **term, **common)
    batches = DATA | {"batch_size": DATA["batch_size"] // method.batches, "seed": seed}
    module = hamgan.GANDataModule(data.train, **batches)
    fit(hamgan.GAN(**options), module, method, steps, after_step)


def step_seconds(data: Images, turns: int = 3) -> dict[str, float]:
    """The processor time of a step. The entrants take turns, as the machine's speed drifts."""

    def timed(method: str) -> float:
        marks: list[float] = []
        train(Setting(method, 1e-3, 0.1), data, 64, 0, lambda *_: marks.append(time.process_time()))
        return (marks[-1] - marks[-29]) / 28

    rounds = [{method: timed(method) for method in ENTRANTS} for _ in range(turns)]
    return {method: statistics.median(each[method] for each in rounds) for method in ENTRANTS}
