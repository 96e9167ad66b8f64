"""Fully connected networks, for samples of any shape."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Literal, get_args

from torch import nn

from hamgan.networks.base import SequentialDiscriminator, SequentialGenerator, SizedNetwork
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_choice, check_count

Activation = Literal["leaky_relu", "relu", "silu", "tanh"]
Init = Literal["default", "xavier"]

_ACTIVATIONS: dict[Activation, Callable[[], nn.Module]] = {
    "leaky_relu": partial(nn.LeakyReLU, 0.2),
    "relu": nn.ReLU,
    "silu": nn.SiLU,
    "tanh": nn.Tanh,
}


class _MLP(SizedNetwork):
    def __init__(
        self,
        hidden: Sequence[int] = (128, 128),
        activation: Activation = "leaky_relu",
        init: Init = "default",
    ) -> None:
        """Choose the architecture.

        Args:
            hidden: The size of each hidden layer. With none, the network is affine.
            activation: The function after each hidden layer. leaky_relu has slope 0.2.
            init: torch's default initialisation, or Xavier's uniform weights with zero biases.
        """
        super().__init__()
        if not isinstance(hidden, Sequence):
            raise InputError(f"hidden must be a list of sizes, like [128, 128]; got {hidden!r}.")
        for size in hidden:
            check_count("Each size in hidden", size)
        check_choice("activation", activation, get_args(Activation))
        check_choice("init", init, get_args(Init))
        self.hidden = tuple(hidden)
        self.activation = activation
        self.init = init

    def _dense_layers(self, inputs: int, outputs: int) -> list[nn.Module]:
        layers: list[nn.Module] = []
        for fan_in, fan_out in pairwise([inputs, *self.hidden, outputs]):
            linear = nn.Linear(fan_in, fan_out)
            if self.init == "xavier":
                nn.init.xavier_uniform_(linear.weight)
                nn.init.zeros_(linear.bias)
            layers += [linear, _ACTIVATIONS[self.activation]()]
        return layers[:-1]


class MLPGenerator(_MLP, SequentialGenerator):
    """A fully connected generator."""

    def make_layers(self, spec: DataSpec, inputs: int) -> list[nn.Module]:
        layers = self._dense_layers(inputs, math.prod(spec.shape))
        if len(spec.shape) != 1:
            layers.append(nn.Unflatten(1, spec.shape) if spec.shape else nn.Flatten(0))
        return layers


class MLPDiscriminator(_MLP, SequentialDiscriminator):
    """A fully connected discriminator."""

    def make_layers(self, spec: DataSpec, outputs: int) -> list[nn.Module]:
        layers = self._dense_layers(math.prod(spec.shape), outputs)
        if len(spec.shape) != 1:
            layers.insert(0, nn.Flatten() if spec.shape else nn.Unflatten(0, (-1, 1)))
        return layers
