"""Alternating gradient descent-ascent: the standard GAN loop."""

import copy
from typing import Any

from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field
from hamgan.data.module import GameDataModule
from hamgan.methods.base import Method
from hamgan.methods.compiled import CompiledRule
from hamgan.methods.rule import Rule, State
from hamgan.methods.solver import Solver
from hamgan.methods.step_size import StepSize
from hamgan.support.errors import check_count


class AlternatingGDA(Method):
    """The standard GAN loop: the discriminator descends its loss, then the generator its own.

    The discriminator is the last player, and has a new batch for each of its steps. The others
    then take turns, in order, on one more batch. Buffers advance once in an iteration, by its
    first pass, and `clip_norm` applies to each turn.

    Args:
        discriminator_steps: Steps of the discriminator for each step of the generator.
    """

    second_order = False

    def __init__(self, lr: StepSize = 0.01, discriminator_steps: int = 1, **kwargs: Any) -> None:
        super().__init__(lr=lr, **kwargs)
        check_count("discriminator_steps", discriminator_steps)
        self.discriminator_steps = discriminator_steps
        self.batches = discriminator_steps + 1

    def prepare(self, data: GameDataModule) -> None:
        super().prepare(data)
        self._rules: dict[int, CompiledRule] = {}

    def move(self, stepper: Solver, x: Tensor, draw: Draw) -> None:
        assert stepper.state is not None
        stepper.state = stepper.rule.counting(x, stepper.state)
        discriminator = len(stepper.layout.players) - 1
        turns = [discriminator] * self.discriminator_steps + list(range(discriminator))
        for k, player in enumerate(turns):
            if k > 0:
                x = stepper.field.live = stepper.layout.read()
            batch = draw.batch(min(k, self.discriminator_steps))
            own = Draw(batch, batch.size, step=draw.step)
            d, _ = self._rule(player, stepper.method).direction(
                stepper.field, x, {}, own, stepper.lr()
            )
            stepper.descend(d, players=[player], counted=k == len(turns) - 1)

    def _rule(self, player: int, outer: Method) -> Rule | CompiledRule:
        """`outer` is this method, or a Lookahead around it."""
        if player not in self._rules:
            turn = _Turn(player, recorded=not self._rules, clip_norm=outer.clip_norm)
            self._rules[player] = CompiledRule(Rule(turn))
        # Once one turn has said that it cannot be compiled, all run eagerly.
        compiled = outer.compile and not any(rule.eager for rule in self._rules.values())
        return self._rules[player] if compiled else self._rules[player].rule


class _Turn(Method):
    """d = one player's part of ξ_i.

    Args:
        recorded: Whether the field keeps the losses and buffers of this pass. If it does not,
            compiling leaves out all that only the other players' losses need.
    """

    def __init__(self, player: int, recorded: bool, clip_norm: float | None) -> None:
        super().__init__(clip_norm=clip_norm)
        self.player = player
        self.recorded = recorded

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        if self.recorded:
            return field.xi(x, draw.i, self.player), state
        aside = copy.copy(field)
        d = aside.xi(x, draw.i, self.player)
        field.cost = aside.cost
        return d, state
