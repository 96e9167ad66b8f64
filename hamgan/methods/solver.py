"""Carries a method's rule out on one game, inside a Lightning trainer."""

import math
from collections.abc import Collection
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hamgan.core.draw import Draw
from hamgan.core.first_pass import checked_field
from hamgan.core.theory import Choice
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.methods.compiled import CompiledRule
from hamgan.methods.descent import Descent
from hamgan.methods.optimizers import for_each_player, rescale, spread
from hamgan.methods.rule import Rule, State
from hamgan.methods.step_size import announce, settle
from hamgan.support.errors import DivergedError, InputError

if TYPE_CHECKING:
    from hamgan.methods.base import Method


class Solver:
    """Holds all that changes during a run.

    Attributes:
        state: The rule's state; None before the first step.
        cost: Component gradients evaluated so far.
    """

    def __init__(self, method: "Method", game: Game, data: GameDataModule) -> None:
        self.method = method
        self.game = game
        self.data = data
        self.state: State | None = None
        self.cost = 0
        self._saved: dict[str, Any] = {}
        self._earlier: Solver | None = None
        self._last_iterate: Tensor | None = None  # set while the game holds the output instead
        self._lr: tuple[list[float], Tensor] | None = None

    def configure_optimizers(self) -> Any:
        # The first hook at which the game has its final weights, type and device.
        self.field = checked_field(self.game, self.data, self.method.second_order)
        self.layout = self.field.layout
        self._settle()
        self.rule = Rule(self.method)
        self._descent = Descent(self.optimizer, self.layout)
        self._rule = CompiledRule(self.rule) if self.method.compile else self.rule
        if (earlier := self._earlier) is not None:
            self.optimizer.load_state_dict(earlier.optimizer.state_dict())
            if self.scheduler is not None and earlier.scheduler is not None:
                self.scheduler.load_state_dict(earlier.scheduler.state_dict())
            self._earlier = None
        if self.scheduler is None or isinstance(self.scheduler, ReduceLROnPlateau):
            return self.optimizer
        return [self.optimizer], [self.scheduler]

    def _settle(self) -> None:
        saved, method = self._saved, self.method
        unchanged = isinstance(method.lr, str) and saved.get("lr") == method.lr
        with self.game.trainer.precision_plugin.forward_context():
            self.optimizer, self.scheduler = settle(
                method, self.field, Choice(**saved["choice"]) if unchanged else None
            )
        self.step_sizes = for_each_player(method.choice.lr, self.layout)
        self._unpaid = self.field.cost + saved.get("unpaid", 0)  # counted with the next step
        if saved and not unchanged:
            method.choice.bound = {}  # the theorems start from x0
        if self.data.processes.rank == 0:
            announce(method)

    def begin_training(self) -> None:
        self._descent.begin_training(self.game)
        saved, self._saved = self._saved, {}
        if not saved:
            return
        if saved["state"] is not None:
            self.state = {key: t.to(self.layout.device) for key, t in saved["state"].items()}
        if saved["last_iterate"] is not None:
            self.layout.write(saved["last_iterate"])
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.load_state_dict(saved["plateau"])
        if saved["step_sizes"] != self.step_sizes:  # Lightning has just restored the old ones
            pairs = zip(self.step_sizes, saved["step_sizes"], strict=True)
            rescale(self.optimizer, self.scheduler, [new / old for new, old in pairs])

    def step(self, draw: Draw) -> None:
        if not isinstance(draw, Draw) or draw.step != self.game.global_step:
            raise InputError(
                "The trainer's step and the data's draw disagree. Train from a hamgan data "
                "module, and make exactly one counted optimiser step for each draw."
            )
        field, layout = self.field, self.layout
        before = layout.read()
        field.begin(live=before)
        if self.state is None:
            self.state = self.rule.start(field, before)
        self.method.move(self, before, draw.moved(layout.device, layout.dtype))
        x = after = layout.read()
        field.live = None
        for event in self.rule.events:
            if event.when(draw.step, draw.coins):
                x, self.state = self.rule.follow(event, field, before, x, self.state)
        self._check_finite(before, x, draw.step)
        if x is not after:
            layout.write(x)
        if field.advanced:
            layout.write_buffers(self.data.processes.agree(field.advanced))
        if self.scheduler is not None and not isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step()
        self.cost, self._unpaid = self.cost + self._unpaid + field.cost, 0
        self.game.after_step()

    def direction(self, x: Tensor, draw: Draw) -> Tensor:
        """The rule's direction, which also advances its state."""
        assert self.state is not None
        d, self.state = self._rule.direction(self.field, x, self.state, draw, self.lr())
        return d

    def descend(
        self, d: Tensor, players: Collection[int] | None = None, counted: bool = True
    ) -> None:
        """An optimiser step along −d. Lightning counts steps by these, so count exactly one."""
        moving = range(len(self.layout.players)) if players is None else players
        x, self.field.live = self.field.live, None
        self._descent.step(x, d, moving, counted)

    def lr(self) -> Tensor:
        """The current step size: one number, or one for each entry of x if players differ."""
        now = [float(group["lr"]) for group in self.optimizer.param_groups]
        if self._lr is None or self._lr[0] != now:
            each = torch.tensor(now, dtype=self.layout.dtype, device=self.layout.device)
            shared = len(set(now)) == 1 and len(set(self.step_sizes)) == 1
            self._lr = now, each[0] if shared else spread(each, self.layout)
        return self._lr[1]

    def observe(self, metrics: dict[str, float]) -> None:
        """Give a plateau scheduler its metric, when that has been measured."""
        if isinstance(self.scheduler, ReduceLROnPlateau):
            key = self.scheduler.monitor  # type: ignore[attr-defined]
            if key in metrics:
                self.scheduler.step(metrics[key])

    def output(self) -> Tensor:
        """The run's result, were it to end now."""
        x = self.layout.read()
        return x if self._last_iterate is not None else self.rule.output(x, self.state)

    def end_training(self) -> None:
        if self.method.output != "last":
            output = self.output()
            self._last_iterate = self.layout.read()
            self.layout.write(output)

    def state_dict(self) -> dict[str, Any]:
        if self._saved:  # restored, and not trained since
            return self._saved
        plateau = self.scheduler if isinstance(self.scheduler, ReduceLROnPlateau) else None
        return {
            "state": self.state,
            "cost": self.cost,
            "unpaid": self._unpaid,
            "lr": self.method.lr,
            "choice": asdict(self.method.choice),
            "step_sizes": self.step_sizes,
            "last_iterate": self._last_iterate,
            "plateau": None if plateau is None else plateau.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._saved, self._earlier = saved, None
        self.cost = saved["cost"]

    def continue_from(self, earlier: "Solver") -> None:
        self.load_state_dict(earlier.state_dict())
        self._earlier = earlier

    def _check_finite(self, before: Tensor, x: Tensor, step: int) -> None:
        losses = sum(loss.item() for loss in self.field.losses)
        if self.data.processes.count > 1:  # all must stop together, or the others would wait
            losses = self.data.processes.sum(x.new_tensor(losses)).item()
        if math.isfinite(losses) and math.isfinite(x.sum().item()):
            return
        self.layout.write(before)
        mend = (
            "Check the data and the losses for NaN"
            if step == 0
            else "Try a step size ten times smaller (--method.lr), or --method.clip_norm"
        )
        what = "A parameter" if math.isfinite(losses) else "A loss"
        raise DivergedError(f"{what} stopped being finite at step {step + 1}. {mend}.", step + 1)
