"""An optimiser for each player, as one optimiser for Lightning and for a scheduler."""

from collections import ChainMap
from collections.abc import Callable, Iterable
from typing import Any

from torch.optim import Optimizer

from hamgan.solver.protocol import MakeOptimizer
from hamgan.support.errors import InputError


class PlayerOptimizers(Optimizer):
    """An optimiser for each player. It is what a list means as a method's `optimizer`.

    Args:
        params: One parameter group for each player, which the method gives.
        optimizers: For each player, a class or a function that makes its optimiser.

    Attributes:
        optimizers: The players' optimisers. Their parameter groups are this one's, in order.
    """

    def __init__(self, params: Iterable[dict[str, Any]], optimizers: list[MakeOptimizer]) -> None:
        if len(given := list(params)) != len(optimizers):
            raise InputError(
                f"optimizer has {len(optimizers)} entries for {len(given)} players. Give one "
                "optimiser, or a list with one for each."
            )
        self.optimizers = [make([group]) for make, group in zip(optimizers, given, strict=True)]
        groups = [group for optimizer in self.optimizers for group in optimizer.param_groups]
        super().__init__(groups, {})
        # A scheduler looks here for an option, such as momentum, that it may set in every group.
        first, *others = (optimizer.defaults for optimizer in self.optimizers)
        self.defaults = {
            key: value for key, value in first.items() if all(key in d for d in others)
        }
        self._share()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the optimisers of the players who have gradients."""
        loss = None if closure is None else closure()
        for optimizer in self.optimizers:
            if any(p.grad is not None for group in optimizer.param_groups for p in group["params"]):
                optimizer.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"players": [optimizer.state_dict() for optimizer in self.optimizers]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for optimizer, state in zip(self.optimizers, state_dict["players"], strict=True):
            optimizer.load_state_dict(state)
        self._share()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"optimizers": self.optimizers}

    def _share(self) -> None:
        """Loading gives an optimiser new groups and a new state."""
        self.param_groups = [group for each in self.optimizers for group in each.param_groups]
        self.state = _States(*(optimizer.state for optimizer in self.optimizers))  # type: ignore[assignment]


class _States(ChainMap):
    """A plain ChainMap would make an empty entry in the first state, which is a defaultdict."""

    def __getitem__(self, parameter: Any) -> Any:
        return next((state[parameter] for state in self.maps if parameter in state), {})

    def __setitem__(self, parameter: Any, value: Any) -> None:
        next(state for state in self.maps if parameter in state)[parameter] = value
