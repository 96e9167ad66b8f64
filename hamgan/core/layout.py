"""How a game's parameters lie in the flat vector x."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors  # one call each, in C++
from torch.func import functional_call

from hamgan.support.errors import InputError

T = TypeVar("T")


class Layout:
    """x is every player's trainable parameters, flattened, in order."""

    def __init__(self, module: nn.Module, players: Iterable[Iterable[nn.Parameter]]) -> None:
        self.players = _checked_players(module, players)
        self.parameters = [parameter for player in self.players for parameter in player]
        self.sizes = [parameter.numel() for parameter in self.parameters]
        self.player_sizes = [sum(p.numel() for p in player) for player in self.players]
        ends = list(itertools.accumulate(map(len, self.players)))
        #: For each player, its part of `parameters`.
        self.spans = [slice(start, end) for start, end in itertools.pairwise([0, *ends])]
        self.dtype, self.device = self.parameters[0].dtype, self.parameters[0].device
        self._caller = _Caller(module)
        position = {id(parameter): k for k, parameter in enumerate(self.parameters)}
        # A tied parameter stands in several modules, and must be replaced in each.
        self._positions = {
            f"{prefix}.{name}": position[id(parameter)]
            for prefix, owner in self._caller.named_modules()
            for name, parameter in owner.named_parameters(recurse=False, remove_duplicate=False)
            if id(parameter) in position
        }
        self._buffer_places = {
            f"{prefix}.{name}": (owner, name)
            for prefix, owner in self._caller.named_modules()
            for name, _ in owner.named_buffers(recurse=False, remove_duplicate=False)
        }

    def read(self) -> Tensor:
        """A copy of the live parameters."""
        with torch.no_grad():
            return self.join(self.parameters)

    def write(self, x: Tensor) -> None:
        with torch.no_grad():
            torch._foreach_copy_([*self.parameters], self.split(x.to(self.device)))

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of x, shaped like the parameters."""
        return list(_unflatten_dense_tensors(x, self.parameters))

    @staticmethod
    def join(parts: Sequence[Tensor]) -> Tensor:
        return _flatten_dense_tensors(parts)

    def buffers(self) -> dict[str, Tensor]:
        return {key: getattr(owner, name) for key, (owner, name) in self._buffer_places.items()}

    def write_buffers(self, values: dict[str, Tensor]) -> None:
        for key, value in values.items():
            setattr(*self._buffer_places[key], value.detach())

    def call(
        self, function: Callable[[], T], parameters: Sequence[Tensor], buffers: dict[str, Tensor]
    ) -> T:
        """Run `function` while the module has these values. `buffers` receives any changes."""
        values = {name: parameters[k] for name, k in self._positions.items()} | buffers
        result = functional_call(self._caller, values, (function,), tie_weights=False)
        buffers.update({key: values[key] for key in buffers})
        return result


class _Caller(nn.Module):
    """functional_call runs `forward`, and a game's own `forward` belongs to its user."""

    def __init__(self, game: nn.Module) -> None:
        super().__init__()
        self.game = game

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


def _checked_players(
    module: nn.Module, given: Iterable[Iterable[nn.Parameter]]
) -> list[list[nn.Parameter]]:
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    owners: dict[int, int] = {}
    players: list[list[nn.Parameter]] = []
    for k, player in enumerate(given):
        if isinstance(player, Tensor | nn.Module):
            raise InputError(
                "players() must give a list of parameters for each player, as in "
                "`return [self.u], self.network.parameters()`."
            )
        players.append([])
        for parameter in player:
            if id(parameter) not in names:
                raise InputError(
                    f"Player {k} has a tensor that is no parameter of the game. "
                    "Make it an nn.Parameter, and assign it to an attribute of the game."
                )
            if not parameter.requires_grad or owners.get(id(parameter)) == k:
                continue
            if owners.setdefault(id(parameter), k) != k:
                raise InputError(
                    f"{names[id(parameter)]} belongs to two players. Give it to one of them."
                )
            players[k].append(parameter)
        if not players[k]:
            raise InputError(f"Player {k} has no trainable parameter. Give it at least one.")
    if len(players) < 2:
        raise InputError(f"A game needs two or more players; players() gave {len(players)}.")
    for name, parameter in module.named_parameters():
        if parameter.requires_grad and id(parameter) not in owners:
            raise InputError(
                f"{name} belongs to no player, so it would never be trained. "
                "Add it to players(), or freeze it with requires_grad_(False)."
            )
    dtypes = {parameter.dtype for player in players for parameter in player}
    if dtypes not in ({torch.float32}, {torch.float64}):
        raise InputError(
            f"The parameters must all be float32 or all float64; they are {dtypes}. "
            "Call .float() or .double() on the game."
        )
    return players
