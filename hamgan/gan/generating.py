"""Calls a game's `generate` as monitors and sampling need it: in the right mode, batch by batch."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, Protocol, TypeGuard, runtime_checkable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from hamgan.support.errors import check_choice
from hamgan.support.randomness import normal_rows

Mode = Literal["eval", "train"]


@runtime_checkable
class Generative(Protocol):
    """A game that can be sampled, exported and reported on, once fitted on a `GANDataModule`."""

    def generate(self, latents: Tensor, *condition: Tensor) -> Tensor:
        """Return a sample for each latent, and label or condition, all as training sees them."""

    def parameters(self) -> Iterator[nn.Parameter]: ...


def is_generative(game: object) -> TypeGuard[Generative]:
    return callable(getattr(game, "generate", None))


def latent_rows(key: int, rows: NDArray[np.int64], shape: tuple[int, ...]) -> Tensor:
    """Return standard normal latents, each a function of the key and its row's number."""
    flat = normal_rows(key, rows, math.prod(shape))
    return flat if len(shape) == 1 else flat.unflatten(1, shape)


def generated(game: Generative, *inputs: Tensor) -> Tensor:
    """Call `game.generate` on inputs of any type and from any device."""
    like = next(each for each in game.parameters() if each.is_floating_point())
    return game.generate(*(x.to(like if x.is_floating_point() else like.device) for x in inputs))


@contextmanager
def evaluating(whole: nn.Module) -> Iterator[None]:
    """Switch to eval mode with no gradients. Afterwards each part has its own mode again.

    Around a game's `generate`, give the game: it may call more than the generator.
    """
    modes = {module: module.training for module in whole.modules()}
    try:
        whole.eval()
        with torch.no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def as_in_training(whole: nn.Module, in_eval_mode: Collection[str]) -> Iterator[None]:
    """As `evaluating`, but in training's mode except for these parts. No buffer changes."""
    buffers = [(m, *each) for m in whole.modules() for each in m.named_buffers(recurse=False)]
    with evaluating(whole):
        try:
            whole.train()
            for name, module in whole.named_modules():
                module.training &= name not in in_eval_mode
            for module, name, buffer in buffers:
                setattr(module, name, buffer.clone())
            yield
        finally:
            for module, name, buffer in buffers:
                setattr(module, name, buffer)


def kept_in_eval_mode(whole: nn.Module) -> list[str]:
    """The parts that are switched off while the rest trains, such as a frozen batch norm."""
    return [name for name, part in whole.named_modules() if whole.training and not part.training]


def check_mode(name: str, mode: object) -> None:
    if mode is not None:
        check_choice(name, mode, ("eval", "train"))


def in_mixed_batches(
    function: Callable[[Tensor], Sequence[Tensor]], size: int, rows: Tensor
) -> list[Tensor]:
    """Apply `function` to all the row numbers, and return its results in their order, on the CPU.

    It sees full batches of shuffled rows, as in training. So a network may need that size, and
    its batch statistics do not depend on the count or on how the rows are sorted.
    """
    if (count := len(rows)) == 0:  # a process's share of very few
        return [part.cpu() for part in function(rows)]
    order = np.random.default_rng(0).permutation(count)
    results: list[Tensor] = []
    for start in range(0, count, size):
        places = torch.from_numpy(order.take(range(start, start + size), mode="wrap"))
        parts, new = function(rows[places]), min(size, count - start)
        # Made once: small tensors kept between large ones would stop memory from being reused.
        results = results or [p.new_empty(count, *p.shape[1:], device="cpu") for p in parts]
        for result, part in zip(results, parts, strict=True):
            result[places[:new]] = part[:new].cpu()
    return results
