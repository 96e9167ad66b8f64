"""Finds what only a Trainer would call. Any override that is not known to be harmless counts."""

import inspect
from functools import cache
from typing import Any, NoReturn

from hamgan.compare.seed_run import SeedRun
from hamgan.data.module import FiniteSumDataModule, GameDataModule
from hamgan.data.no_data import NoData
from hamgan.games.base import Game
from hamgan.games.trainer_support import is_mixed
from hamgan.methods.base import Method
from hamgan.methods.lookahead import Lookahead
from hamgan.support.errors import NotTraceable

_PLAIN_DATA = FiniteSumDataModule, NoData, GameDataModule
#: What a batched run calls just as `fit` does, and what cannot change a run.
_HARMLESS: dict[type, str] = {
    Game: """players losses project is_constrained adapt solution metrics constants suspicions
        forward description_of_data rebuild_from on_save_checkpoint on_load_checkpoint extra_repr
        predict_step test_step""",
    GameDataModule: """prepare_data setup size pair_smoothness fingerprint state_dict
        load_state_dict""",
    Method: """start direction events prepare turns why_not_projected safe_step theorem state_dict
        load_state_dict move can_be_batched""",
}


def check_needs_no_trainer(run: SeedRun) -> None:
    options, game, data = run.trainer_options, run.game, run.data
    is_elsewhere = options.get("accelerator", "cpu") not in ("cpu", "auto")
    if options.get("callbacks") or is_elsewhere or is_mixed(options.get("precision")):
        raise NotTraceable("its trainer has callbacks, an accelerator or mixed precision")
    if _has_own_move(run.method):
        raise NotTraceable("its method has a `move` of its own")
    plain_data = next(kind for kind in _PLAIN_DATA if isinstance(data, kind))
    for owner, base in (game, Game), (data, plain_data), (run.method, Method):
        for name in _overrides(owner, base):
            raise NotTraceable(f"{type(owner).__name__} has its own {name}")
    is_computed = hasattr(inspect.getattr_static(data, "tensors"), "__get__")
    if is_computed or (plain_data is FiniteSumDataModule and data.tensors is None):
        raise NotTraceable("its data is not a fixed set of tensors")
    if tuple(game.default_monitors) != Game.default_monitors or game.automatic_optimization:
        raise NotTraceable(f"{type(game).__name__} changes how a Trainer is set up")
    if any(monitor.every != 0 and monitor.suits(game) for monitor in run.monitors[1:]):
        raise NotTraceable("its diagnostics or its sample quality need a Trainer")


class Refusing:
    """Stands in for what a batched run does not have. Any use raises NotTraceable.

    Args:
        reason: The error's message.
        uses: A list that gets the reason too, since a user's code may catch the error.
    """

    def __init__(self, reason: str, uses: list[str]) -> None:
        vars(self).update(refusal=reason, refusals=uses)

    def _refuse(self, *_: object) -> NoReturn:
        self.refusals.append(self.refusal)
        raise NotTraceable(self.refusal)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()

    # Any other operator raises a TypeError.
    __setattr__ = __getitem__ = __mod__ = __eq__ = __hash__ = __bool__ = _refuse


def _has_own_move(method: Method) -> bool:
    is_plain = getattr(method.move, "__func__", None) in (Method.move, Lookahead.move)
    inner = isinstance(method, Lookahead) and _has_own_move(method.method)
    return inner or not (is_plain and method.can_be_batched())


def _overrides(owner: object, base: type) -> list[str]:
    """The methods of `base` that a subclass or the instance itself replaces."""
    on_instance = [name for name in vars(owner) if name in _methods(base)]
    classes = type(owner).__mro__
    own = (name for each in classes if each not in base.__mro__ for name in vars(each))
    return on_instance + [
        name
        for name in own
        if name in _methods(base)
        and inspect.getattr_static(type(owner), name) is not inspect.getattr_static(base, name)
    ]


@cache
def _methods(base: type) -> set[str]:
    harmless = next(names for kind, names in _HARMLESS.items() if issubclass(base, kind)).split()
    found = {name: inspect.getattr_static(base, name) for name in dir(base) if name[:2] != "__"}
    methods = {name for name, each in found.items() if callable(each) or isinstance(each, property)}
    return methods.difference(harmless)
