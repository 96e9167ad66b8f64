"""The moving average of a network."""

import copy

import torch
from torch import Tensor, nn

from hamgan.support.private import for_each


class Averaging:
    """Moves `average` towards `network`. It keeps their parameters: a walk would take longer."""

    def __init__(self, average: nn.Module, network: nn.Module) -> None:
        self.average, self.network = average, network
        self._means: list[Tensor] = list(average.parameters())
        self._new: list[Tensor] = list(network.parameters())
        self._has_buffers = any(True for _ in network.buffers())

    def update(self, share: float) -> None:
        for_each.lerp_(self._means, self._new, share)
        if not self._has_buffers:
            return
        pairs = zip(self.average.buffers(), self.network.named_buffers(), strict=True)
        for kept, (name, buffer) in pairs:
            if buffer.is_floating_point() and _is_statistic(name):
                kept.lerp_(buffer, share)
            else:  # a mean of counts, or of spectral norm's unit vectors, would be neither
                kept.copy_(buffer)


def copy_of(network: nn.Module) -> nn.Module:
    """A deep copy, also where a hook keeps a computed weight, as torch's older norms do."""
    computed = {
        id(value): value.detach().clone()
        for module in network.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    with torch.no_grad():  # or a TorchScript module's weights would stay tied to the originals
        return copy.deepcopy(network, computed)


def frozen_copy_of(network: nn.Module) -> nn.Module:
    copied = copy_of(network)
    # A TorchScript module has no requires_grad_, and its copy has tensors that cannot be exported.
    frozen = {
        each: each.requires_grad_(False)
        if isinstance(each, nn.Parameter)
        else nn.Parameter(each, False)
        for each in copied.parameters()
    }
    for module in copied.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            setattr(module, name, frozen[parameter])
    return copied


def _is_statistic(name: str) -> bool:
    """By name, so that a batch norm written by hand counts too."""
    return name.endswith(("mean", "var", "variance", "std"))
