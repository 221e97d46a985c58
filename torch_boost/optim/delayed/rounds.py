"""All that `DelayedFeedback` needs of an optimizer to play its rounds in another order."""

from typing import Protocol

from torch import Tensor

from ..feedback import Closure, Feedback, Loss, Question


class Rounds(Protocol):
    """A round's two halves: getting feedback, now or later, and applying it."""

    def current_round(self) -> int:
        """The number of the round under way, from 1."""

    def collect(self, closure: Closure | None) -> tuple[Loss, Feedback | None]:
        """This round's loss and feedback. A step that only creates state has none."""

    def pose(self) -> Question:
        """This round's question, to be answered later. The parameters hold its query point."""

    def answer(
        self, round: int, question: Question, given: dict[Tensor, Tensor] | Closure
    ) -> Feedback:
        """An earlier round's feedback, from gradients or from a closure that computes them."""

    def apply(self, feedback: Feedback) -> None:
        """Update the parameters and end the round, or raise and change nothing."""

    def withdraw(self) -> None:
        """Take the query point out of the parameters, as every step must, even one that fails."""
