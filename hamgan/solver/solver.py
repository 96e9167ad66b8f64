"""Takes the steps of a run, and holds what changes from one to the next. It knows no Trainer."""

import math
from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hamgan.compiling.direction import CompiledDirections
from hamgan.core.checks.findings import findings
from hamgan.core.checks.first_pass import checked_field, first_batch
from hamgan.core.checks.not_finite import cause_and_fix
from hamgan.core.draw import Draw
from hamgan.core.field import State
from hamgan.core.gradients import Gradients
from hamgan.core.passes import Step
from hamgan.core.precision import full_float32
from hamgan.core.theory import Choice
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.solver.descent import Descent, OptimizerStep
from hamgan.solver.optimizers import for_each_player, plain_momentum, rescale
from hamgan.solver.protocol import UpdateRule
from hamgan.solver.rule import Rule, Turn
from hamgan.solver.step_size import choose_step_size
from hamgan.support.errors import SMALLER_STEP, DivergedError, InputError, warn
from hamgan.support.formats import check_storable
from hamgan.support.private import tree_map_only

_KEPT_UP_TO = 10_000  # parameters


class Solver:
    """Carries a method out on a game that has its final weights, type and device.

    Args:
        saved: An earlier `state_dict`. `begin` takes it up, once the optimiser has its own state.

    Attributes:
        state: The rule's state, which is None before the first step.
        cost: The component gradients that have been evaluated so far.
    """

    def __init__(
        self,
        method: UpdateRule,
        game: Game,
        data: GameDataModule,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.method, self.game, self.data = method, game, data
        self._saved = saved = saved or {}
        method.prepare(data)
        self.field = checked_field(game, data, method.second_order)
        self.layout = self.field.layout
        if self.field.projection and (reason := method.why_not_projected()):
            raise InputError(
                f"{type(game).__name__} has constraints, but {reason}. Use Consensus with its "
                "biased estimator, Extragradient or AlternatingGDA."
            )
        if method.full_pass:  # before any trace, which could not try the chunks out
            self.field.chunking.plan(self.field, data.size)
        kept = isinstance(method.lr, str) and saved.get("lr") == method.lr  # it was chosen at x0
        self.optimizer, self.scheduler = choose_step_size(
            method, game, data, self.field, Choice(**saved["choice"]) if kept else None
        )
        if saved and not kept:
            method.choice.bound = {}  # the theorems start from x0
        self.step_sizes = for_each_player(method.choice.lr, self.layout)
        self.descent = Descent(self.optimizer, self.field)
        self.field.projection.step = self.layout.spread(self.step_sizes, self.layout.player_sizes)
        self.rule = Rule(method)
        is_plain = plain_momentum(self.optimizer, self.layout) is not None
        self.turns = method.turns(len(self.layout.players), is_plain)
        if self.turns and method.compile:  # A shortcut learns what it needs before it is traced.
            self.field.evaluate(None, first_batch(self.field), player=0)
        self.directions = CompiledDirections(eager=not method.compile)
        self.state: State | None = None
        # It tells the cause of a NaN later on, which is not worth a copy of large networks.
        is_small = sum(self.layout.sizes) <= _KEPT_UP_TO
        self._start = self.field.projection(self.layout.read()) if is_small else None
        self.cost: int = saved.get("cost", 0)
        # The cost of choosing a step size is counted with the next step.
        self._setup_cost = self.field.step.cost + saved.get("unpaid", 0)
        self._last_iterate: Tensor | None = None  # set while the game holds the output instead
        self._frozen: list[int] = saved.get("frozen", [])
        self._sum_of_x: float | None = None  # as the last step left it
        exact = method.subtracts_gradients and self.layout.dtype == torch.float32
        self._precision: Any = full_float32 if exact else nullcontext
        self._watching = method.second_order and method.checks != "off"

    def check(self) -> None:
        """Say what in the game's code would make the run wrong."""
        method = self.method
        if method.checks != "off":
            for finding in findings(self.field, method.second_order, method.one_sided):
                warn(finding, as_error=method.checks == "error")

    def use_bfloat16(self) -> None:
        """Run the passes in it. The weights, the direction and the optimiser stay in float32."""
        check_bears_bfloat16(self.method)
        device = self.layout.device.type
        self.field.use_bfloat16()
        self._precision = partial(torch.autocast, device, enabled=False)  # a trainer turns it on

    def begin(self) -> None:
        """Project the starting point, or take up the saved state."""
        saved, self._saved = self._saved, {}
        if not saved:
            if self.field.projection:
                self.layout.write(self.field.projection(self.layout.read()))
            return
        saved = tree_map_only(Tensor, lambda tensor: tensor.to(self.layout.device), saved)
        self.state = saved["state"]
        for k in self._frozen:
            self.layout.parameters[k].requires_grad_(False)
        self.game.loss_state = saved.get("loss_state", self.game.loss_state)
        if saved["last_iterate"] is not None:
            self.layout.write(saved["last_iterate"])
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.load_state_dict(saved["plateau"])
        if saved["step_sizes"] != self.step_sizes:  # the optimiser has been given the old ones
            pairs = zip(self.step_sizes, saved["step_sizes"], strict=True)
            rescale(self.optimizer, self.scheduler, self.layout, [new / old for new, old in pairs])

    def step(self, draw: Draw, optimizer_step: OptimizerStep | None = None) -> Step:
        """Take one iteration of the method, and return its record.

        One that fails leaves the parameters and the rule's state as they were.
        """
        layout = self.layout
        before, state = layout.read(), self.state
        sum_before = layout.sum() if self._watching else None
        self.descent.optimizer_step = optimizer_step
        try:
            with self._precision():
                start_cost = self._start_rule(before)
                record = self.field.begin(live=before, training=True, number=draw.step)
                self.method.move(self, before, draw.moved(layout.device, layout.dtype))
                self._follow_events(before, draw)
            self._check_finite(before, sum_before, draw)
        except BaseException:
            layout.write(before)
            self.state = state
            raise
        finally:
            self.field.release()
            self.field.begin()
        record.cost += self._setup_cost + start_cost
        self.cost, self._setup_cost = self.cost + record.cost, 0
        if record.new_buffers:
            layout.write_buffers(self.data.processes.agree(record.new_buffers))
        if record.loss_state is not None:
            self.game.loss_state = record.loss_state
            check_storable(record.loss_state, "loss_state")
        if self.scheduler is not None and not isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step()
        self.game.after_step()
        self.game.update_averages(draw.step + 1)
        return record

    def take_turns(self, x: Tensor, draw: Draw) -> None:
        """Move along the rule's direction, or by each of the method's turns."""
        if not self.turns:
            self.descend(self.direction(x, draw))
            return
        assert self.state is not None
        self.state = self.rule.counting(x, self.state)
        for k, turn in enumerate(self.turns):
            d = self._turn_direction(turn, x if k == 0 else None, draw)
            if turn.from_start:
                self.layout.write(x)
            moving = None if turn.player is None else [turn.player]
            self.descend(d, moving, counted=k == len(self.turns) - 1)
            del d  # The next turn's pass needs the memory.

    def direction(self, x: Tensor, draw: Draw) -> Tensor:
        """The rule's direction, which also advances its state."""
        assert self.state is not None
        arguments = self.field, x, self.state, draw, self.lr()
        d, self.state = self.directions("rule", self.rule.direction, *arguments)
        return d

    def descend(
        self, d: Tensor | Gradients, players: Collection[int] | None = None, counted: bool = True
    ) -> None:
        """An optimiser step along −d. Lightning counts steps by these, so count exactly one."""
        self.descent.step(d, players, counted)

    def lr(self) -> Tensor:
        """The current step size: one number, or one for each entry of x if they differ."""
        return self.descent.step_size(one_number=len(set(self.step_sizes)) == 1)

    def output(self) -> Tensor:
        """The run's result, were it to end now."""
        x = self.layout.read()
        return x if self._last_iterate is not None else self.rule.output(x, self.state)

    def end(self) -> None:
        """Give the game the run's result."""
        if self.rule.has_own_output:
            output, self._last_iterate = self.output(), self.layout.read()
            self.layout.write(output)

    def state_dict(self) -> dict[str, Any]:
        if self._saved:  # restored, and not trained since
            return self._saved
        plateau = self.scheduler if isinstance(self.scheduler, ReduceLROnPlateau) else None
        last = self._last_iterate
        return {
            "state": self.state,
            "cost": self.cost,
            "unpaid": self._setup_cost,
            "lr": self.method.lr,
            "choice": asdict(self.method.choice),
            "step_sizes": self.step_sizes,
            "last_iterate": self.layout.read()
            if last is None and self.rule.has_own_output
            else last,
            "plateau": None if plateau is None else plateau.state_dict(),
            "frozen": self._frozen,
            "loss_state": self.game.loss_state,
        }

    def _start_rule(self, x: Tensor) -> int:
        """Make the rule's state, at first and when other parameters are frozen. Return the cost."""
        frozen = self.layout.frozen()
        if self.state is not None and frozen == self._frozen:
            return 0
        record = self.field.begin(live=x)
        output = {k: v for k, v in (self.state or {}).items() if k.startswith("output/")}
        self.state, self._frozen = self.rule.start(self.field, x) | output, frozen
        self.directions.forget()
        return record.cost

    def _turn_direction(self, turn: Turn, x: Tensor | None, draw: Draw) -> Tensor | Gradients:
        """`x` is the parameters, if they have been read since they last moved."""
        batch = draw.batch(turn.batch)
        if turn.player is not None and self.directions.eager and self.method.clip_norm is None:
            return self.field.turn_gradients(batch, turn.player)  # No flat vector is needed.
        if x is None:
            x = self.field.step.live = self.layout.read()
        direction = partial(self.rule.turn_direction, turn.player)
        own = Draw(batch, batch.size, step=draw.step)
        return self.directions(turn.player, direction, self.field, x, {}, own, self.lr())[0]

    def _follow_events(self, before: Tensor, draw: Draw) -> None:
        assert self.state is not None
        if due := [event for event in self.rule.events if event.when(draw.step, draw.coins)]:
            x = after = self.layout.read()
            self.field.step.live = self.field.step.number = None  # A snapshot has no lazy term.
            for event in due:
                x, self.state = self.rule.follow(event, self.field, before, x, self.state)
            if x is not after:
                self.layout.write(x)

    def _check_finite(self, x: Tensor, sum_before: Tensor | None, draw: Draw) -> None:
        """This is the step's one wait for the device."""
        total = self.layout.sum()
        scalars = total if sum_before is None else sum_before, total, *self.field.step.losses
        # All processes must stop together, or the others would wait.
        before, sum_after, *each_loss = self.data.processes.read(*scalars)
        losses = sum(each_loss)
        if not (math.isfinite(losses) and math.isfinite(sum_after)):
            what = "A parameter" if math.isfinite(losses) else "A loss"
            cause = self._cause(x, draw)
            message = f"{what} stopped being finite at step {draw.step + 1}. {cause}"
            raise DivergedError(message, draw.step + 1, blames_step_size=cause == SMALLER_STEP)
        self._notice_outside_change(before)
        self._sum_of_x = sum_after

    def _cause(self, x: Tensor, draw: Draw) -> str:
        """Why the step was not finite, judged by the batches that it may have read."""
        method, layout = self.method, self.layout
        drawn = draw.joined.to(layout.device, layout.dtype).split(draw.batch_size)
        batches = chain(drawn * method.stochastic, self.field.chunks() if method.full_pass else ())
        start = x if draw.step == 0 else self._start
        return cause_and_fix(self.field, start, batches, method.second_order)

    def _notice_outside_change(self, sum_of_x: float) -> None:
        if self._watching and self._sum_of_x not in (None, sum_of_x):
            self._watching = False
            warn(
                "The parameters were changed between two steps, as by a clamp in after_step or in "
                "a callback. ∇H knows nothing of that, so the run can end at a wrong point. Define "
                "a constraint in Game.project, or with GAN(clip=).",
                as_error=self.method.checks == "error",
            )


def check_bears_bfloat16(method: UpdateRule) -> None:
    if method.subtracts_gradients:
        raise InputError(
            f"{type(method).__name__} subtracts gradients at nearby points, and with bf16-mixed's "
            "three digits only their rounding would be left. Use 32-true."
        )
