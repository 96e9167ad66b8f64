"""How a run ended."""

from typing import Literal, NamedTuple


class Outcome(NamedTuple):
    """A method's `outcome`, once `fit` has returned.

    Attributes:
        kind: "stopped" is for a run that a callback or a time limit ended before its last step.
        advice: The evidence, and what to try next.
    """

    kind: Literal["solved", "stalled", "out of steps", "stopped"]
    advice: str

    def __str__(self) -> str:
        return f"{self.kind.capitalize()}: {self.advice}"
