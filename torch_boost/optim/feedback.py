"""What a round learns, in the form in which an update rule takes it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from torch import Tensor

Loss: TypeAlias = Any  # whatever the user's closure returns, which `step` passes on
Closure = Callable[[], Loss]


@dataclass
class ScoutQuery:
    """A round that asked for a gradient on the scout's behalf, and the answer once it has come.

    Without a `heading` the gradient is for the scout's own ascent. With one, it measures the
    slope from the iterate towards the scout.
    """

    round: int
    heading: dict[Tensor, Tensor] | None = None
    grads: dict[Tensor, Tensor] = field(default_factory=dict)


@dataclass
class SampleQuery:
    """A round that put random subsets in some parameters, and the gradients once they have come.

    Attributes:
        shares: each sample, from 0 to 1 over its entries' ranges.
        chances: the means of those samples whose entries were drawn independently.
    """

    round: int
    shares: dict[Tensor, Tensor]
    chances: dict[Tensor, Tensor]
    grads: dict[Tensor, Tensor] = field(default_factory=dict)


@dataclass
class Feedback:
    """The gradients for the iterate, and those that the scout's queries and samples brought back.

    Attributes:
        weights: the factor that each gradient still needs.
        delay: the gradients' mean age in rounds; 1 is fresh.
        since: the first round that they are from.
        closure: evaluates the loss again, if the round had one.
    """

    grads: dict[Tensor, Tensor]
    weights: dict[Tensor, float]
    since: int
    delay: float = 1.0
    scout_queries: list[ScoutQuery] = field(default_factory=list)
    closure: Closure | None = None
    sample_queries: list[SampleQuery] = field(default_factory=list)

    def split(self, asked: SampleQuery | None) -> "Feedback":
        """With the gradients that were taken at samples moved to the query that drew them."""
        if asked is None:
            return self
        sampled = {param: grad for param, grad in self.grads.items() if param in asked.shares}
        rest = {param: grad for param, grad in self.grads.items() if param not in sampled}
        return replace(self, grads=rest, sample_queries=[replace(asked, grads=sampled)])
