"""Gives each class of a fine-tuned network the weights of the class with its name."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from hamgan.gan.average import copy_of
from hamgan.networks import SizedNetwork
from hamgan.sources.spec import DataSpec
from hamgan.support.randomness import seeded


def is_shipped(network: nn.Module) -> bool:
    return isinstance(network, SizedNetwork) and type(network).__module__.startswith("hamgan.")


def class_axes(network: nn.Module, spec: DataSpec, latent_size: int) -> dict[str, int]:
    """The tensors that end in a slice for each class, with the axis that those lie along."""
    if is_shipped(network):
        with seeded(0):
            larger = copy_of(network)
            larger.build(replace(spec, classes=(*spec.classes, "")), latent_size)  # type: ignore[operator]
        grown = larger.state_dict()
        return {
            name: axis
            for name, value in network.state_dict().items()
            for axis, size in enumerate(value.shape)
            if name in grown and grown[name].shape[axis] == size + 1
        }
    return {  # Of other networks, only these can be told.
        f"{name}.{key}": 0
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Embedding) and layer.num_embeddings == len(spec.classes)
        for key, value in layer.state_dict().items()
        if value.shape[:1] == (layer.num_embeddings,)
    }


def by_name(
    given: Tensor, own: Tensor, axis: int, old: Sequence[str], new: Sequence[str]
) -> Tensor:
    """`own`, with the slices of `given` for the classes in both, and those before the classes.

    If the two differ in more than their classes, it is `given` as it is.
    """
    common = own.shape[axis] - len(new)
    if given.shape != (*own.shape[:axis], common + len(old), *own.shape[axis + 1 :]):
        return given
    places = {name: common + k for k, name in enumerate(old)}
    pairs = [(k, k) for k in range(common)]
    pairs += [(common + k, places[name]) for k, name in enumerate(new) if name in places]
    into, out_of = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T
    return own.cpu().index_copy(axis, into, given.index_select(axis, out_of).to(own.dtype))
