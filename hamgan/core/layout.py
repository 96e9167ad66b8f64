"""How a game's parameters lie in the flat vector x."""

import itertools
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from hamgan.core.protocols import SmoothGame
from hamgan.support.devices import CPU
from hamgan.support.errors import InputError
from hamgan.support.private import flatten, for_each, gradient_hooks, tensor_stores, unflatten

_QUICKER_AS_ONE = 2**17  # parameters
#: A module's own parameters or buffers, by name.
Store = dict[str, Tensor]


class Layout:
    """x is every player's trainable parameters, flattened, in order."""

    def __init__(self, game: SmoothGame) -> None:
        self.players = _checked_players(game)
        self.parameters = [parameter for player in self.players for parameter in player]
        self.sizes = [parameter.numel() for parameter in self.parameters]
        self.player_sizes = [sum(p.numel() for p in player) for player in self.players]
        ends = list(itertools.accumulate(map(len, self.players)))
        #: For each player, its part of `parameters`.
        self.spans = [slice(start, end) for start, end in itertools.pairwise([0, *ends])]
        self.owners = [k for k, player in enumerate(self.players) for _ in player]
        self.identities = [[*map(id, player)] for player in self.players]
        self._left_out = {n: p for n, p in game.named_parameters() if not p.requires_grad}
        self.dtype, self.device = self.parameters[0].dtype, self.parameters[0].device
        self._views: list[Tensor] = []
        self._viewed: list[int] = []
        position = {id(parameter): k for k, parameter in enumerate(self.parameters)}
        stores = {prefix: tensor_stores(owner) for prefix, owner in game.named_modules()}
        # A tied parameter stands in several modules, and must be replaced in each.
        self._parameter_places = [
            (store, name, position[id(parameter)])
            for store, _ in stores.values()
            for name, parameter in store.items()
            if id(parameter) in position
        ]
        # cuDNN moves an RNN's weights in place, which autograd would take for a change to all of x.
        rnns = [m for m in game.modules() if isinstance(m, nn.RNNBase) and self.device != CPU]
        in_rnns = {id(parameter) for rnn in rnns for parameter in rnn.parameters()}
        self._moved_by_cudnn = [position[each] for each in in_rnns & position.keys()]
        self._buffer_stores = {prefix: store for prefix, (_, store) in stores.items()}
        self.find_buffers()

    def find_buffers(self) -> None:
        """It is called again after the first pass, which may fill a buffer that was None."""
        self._buffer_places = {
            f"{prefix}.{name}": (store, name)
            for prefix, store in self._buffer_stores.items()
            for name, buffer in store.items()
            if buffer is not None
        }

    def read(self) -> Tensor:
        """A copy of the live parameters."""
        views = self.flat_views()
        return torch.cat(views) if views else self.join([p.detach() for p in self.parameters])

    def sum(self) -> Tensor:
        """The sum of the live parameters. Large ones are not copied for it."""
        if sum(self.player_sizes) <= _QUICKER_AS_ONE:
            return self.read().sum()
        return torch.stack([parameter.detach().sum() for parameter in self.parameters]).sum()

    def flat_views(self) -> list[Tensor]:
        """The parameters with one axis each, if all are contiguous on the CPU; or else none.

        They are kept, since making them takes as long as a small game's arithmetic.
        """
        if self.device.type != "cpu":
            return []
        if (addresses := [p.data_ptr() for p in self.parameters]) != self._viewed:
            whole = all(parameter.is_contiguous() for parameter in self.parameters)
            with torch.inference_mode(False):
                self._views = [p.detach().view(-1) for p in self.parameters] if whole else []
            self._viewed = addresses
        return self._views

    def write(self, x: Tensor) -> None:
        with torch.no_grad():
            for_each.copy_([*self.parameters], self.split(x.to(self.device)))

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of x, shaped like the parameters."""
        return list(unflatten(x, self.parameters))

    @staticmethod
    def join(parts: Sequence[Tensor]) -> Tensor:
        return flatten(parts)

    def spread(self, values: list[float], sizes: list[int], one_number: bool = True) -> Tensor:
        """Repeat each value for its size; or give one number, if that is allowed and enough."""
        full = partial(torch.full, dtype=self.dtype, device=self.device)  # no copy to wait for
        if one_number and len(set(values)) == 1:
            return full((), values[0])
        return torch.cat([full((size,), value) for size, value in zip(sizes, values, strict=True)])

    def frozen(self) -> list[int]:
        """The indices of the parameters that have been frozen since x was laid out."""
        for name, parameter in self._left_out.items():
            if parameter.requires_grad:
                raise InputError(
                    f"{name} was frozen when fit began, so unfreezing it cannot make it train. "
                    "Freeze it later, in on_train_start, or start a new fit."
                )
        return [k for k, parameter in enumerate(self.parameters) if not parameter.requires_grad]

    def are_players(self, groups: list[dict[str, Any]]) -> bool:
        """Whether an optimiser's parameter groups are exactly the players."""
        return [[*map(id, group["params"])] for group in groups] == self.identities

    def by_player(self, parts: Sequence[Tensor]) -> list[Sequence[Tensor]]:
        return [parts[span] for span in self.spans]

    def leaves(self, x: Tensor) -> list[Tensor]:
        """Views of x that stand in for the parameters, frozen and hooked as those are."""
        leaves = self.split(x.detach())
        for k in self._moved_by_cudnn:
            leaves[k] = leaves[k].clone()
        for leaf, parameter in zip(leaves, self.parameters, strict=True):
            if leaf.requires_grad_(parameter.requires_grad).requires_grad:
                for hook in gradient_hooks(parameter):
                    leaf.register_hook(hook)
        return leaves

    def buffers(self) -> dict[str, Tensor]:
        return {key: store[name] for key, (store, name) in self._buffer_places.items()}

    def write_buffers(self, values: dict[str, Tensor]) -> None:
        for key, value in values.items():
            store, name = self._buffer_places[key]
            store[name] = value.detach()

    def using(
        self, parameters: Sequence[Tensor], buffers: dict[str, Tensor]
    ) -> AbstractContextManager[None]:
        """Give the game these values meanwhile. `buffers` receives any changes."""
        if parameters is self.parameters and not buffers:
            return nullcontext()
        replaced = [] if parameters is self.parameters else self._parameter_places
        values = [(store, name, parameters[k]) for store, name, k in replaced]
        return _Replacing(values, buffers, self._buffer_places)


class _Replacing:
    """A class, as a generator would take longer than the work, which is done at every pass."""

    def __init__(
        self,
        parameters: list[tuple[Store, str, Tensor]],
        buffers: dict[str, Tensor],
        buffer_places: dict[str, tuple[Store, str]],
    ) -> None:
        self.buffers, self.buffer_places = buffers, buffer_places
        self.values = parameters + [(*buffer_places[key], b) for key, b in buffers.items()]

    def __enter__(self) -> None:
        self.before = [(store, name, store[name]) for store, name, _ in self.values]
        for store, name, value in self.values:
            store[name] = value

    def __exit__(self, *_: object) -> None:
        for key in self.buffers:
            store, name = self.buffer_places[key]
            self.buffers[key] = store[name]
        for store, name, value in self.before:
            store[name] = value


def _checked_players(game: SmoothGame) -> list[list[nn.Parameter]]:
    names = {id(parameter): name for name, parameter in game.named_parameters()}
    owners: dict[int, int] = {}
    players: list[list[Any]] = []
    for k, player in enumerate(game.players()):
        players.append([])
        parameters: Iterable[Any] = [player] if isinstance(player, Tensor | nn.Module) else player
        for parameter in parameters:
            if parameter is player or not isinstance(parameter, Tensor):
                kind = "module" if isinstance(parameter, nn.Module) else type(parameter).__name__
                raise InputError(
                    f"Player {k} is given as a {kind}, but players() must give a list of "
                    "parameters for each, as in `return [self.u], self.network.parameters()`."
                )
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
    for name, parameter in game.named_parameters():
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
