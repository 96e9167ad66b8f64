"""What the solver needs from a method. `hamgan.Method` provides it, and says what each part is."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Literal, Protocol

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.core.theory import Choice, Constants
from hamgan.data.module import GameDataModule
from hamgan.solver.curvature import Curvature

if TYPE_CHECKING:
    from hamgan.solver.rule import Event, Turn
    from hamgan.solver.solver import Solver

StepSize = float | list[float] | Literal["auto", "theory"]
MakeOptimizer = Callable[[Iterable], Optimizer]
if TYPE_CHECKING:
    OptimizerArgument = MakeOptimizer | list[MakeOptimizer]
else:  # In a union, the parser would not set the default optimiser's options, nor make a grid.
    OptimizerArgument = MakeOptimizer


class UpdateRule(Protocol):
    lr: StepSize
    optimizer: OptimizerArgument
    scheduler: Callable[[Optimizer], LRScheduler] | None
    compile: bool
    momentum: float
    clip_norm: float | None
    output: Literal["last", "random", "average"]
    checks: Literal["warn", "error", "off"]
    choice: Choice
    second_order: bool
    one_sided: bool
    full_pass: bool
    stochastic: bool
    subtracts_gradients: bool

    def prepare(self, data: GameDataModule) -> None: ...
    def start(self, field: Field, x: Tensor) -> State: ...
    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]: ...
    def events(self) -> list["Event"]: ...
    def turns(self, players: int, plain: bool) -> list["Turn"]: ...
    def move(self, stepper: "Solver", x: Tensor, draw: Draw) -> None: ...
    def why_not_projected(self) -> str | None: ...
    def safe_step(self, curvature: Curvature) -> float: ...
    def theorem(self, constants: Constants, tau: int) -> Choice: ...
