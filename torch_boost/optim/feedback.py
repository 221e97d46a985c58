"""What a round asks, and the answer in the form in which an update rule takes it."""

from collections.abc import Callable, Collection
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
        since: the first round that they are from.
        weights: the factor that a gradient still needs, where that is not 1.
        delay: the gradients' mean age in rounds; 1 is fresh.
        closure: evaluates the loss again, if the round had one.
        has_arrived: False for a round whose own feedback is late, and in which no other came.
        ends_round: False for feedback that is applied between two rounds.
    """

    since: int
    grads: dict[Tensor, Tensor] = field(default_factory=dict)
    weights: dict[Tensor, float] = field(default_factory=dict)
    scout_queries: tuple[ScoutQuery, ...] = ()
    sample_queries: tuple[SampleQuery, ...] = ()
    delay: float = 1.0
    closure: Closure | None = None
    has_arrived: bool = True
    ends_round: bool = True


@dataclass
class Question:
    """What a round's gradients are for. It is all that a late answer needs of that round.

    Attributes:
        weights: the factor that a gradient needs, where that is not 1.
        query: a copy of each parameter at the query point, if the answer is to come later.
    """

    weights: dict[Tensor, float] = field(default_factory=dict)
    scout_query: ScoutQuery | None = None
    sample_query: SampleQuery | None = None
    query: dict[Tensor, Tensor] = field(default_factory=dict)

    def answered(
        self,
        round: int,
        grads: dict[Tensor, Tensor],
        constrained: Collection[Tensor],
        closure: Closure | None = None,
    ) -> Feedback:
        """Give each gradient to whoever asked for it."""
        if self.scout_query is not None:  # the other parameters skip the scout's rounds
            own = {param: grads[param] for param in constrained if param in grads}
            return Feedback(round, scout_queries=(replace(self.scout_query, grads=own),))
        if self.sample_query is None:
            return Feedback(round, grads, self.weights, closure=closure)
        shares = self.sample_query.shares
        sampled = {param: grad for param, grad in grads.items() if param in shares}
        rest = {param: grad for param, grad in grads.items() if param not in shares}
        answer = replace(self.sample_query, grads=sampled)
        return Feedback(round, rest, self.weights, sample_queries=(answer,), closure=closure)
