"""The feedback that a delayed run is waiting for."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from torch import Tensor

from ..._support import distributed
from ..._support.arrays import ArrayLike, like, working_dtype
from ..._support.distributed import ProcessGroup
from ..._support.inputs import as_tensor
from ..checkpoint import Saved, load_like
from ..feedback import Feedback, Question, SampleQuery, ScoutQuery
from ..groups import Group, by_index, by_param

Tensors = dict[Tensor, Tensor]
Query = TypeVar("Query", ScoutQuery, SampleQuery)
_SAMPLE_PARTS = "shares", "chances", "grads"


@dataclass
class FeedbackSum:
    """The summed, weighted gradients of some rounds, and their queries, which cannot be summed."""

    rounds: list[int] = field(default_factory=list)
    grads: Tensors = field(default_factory=dict)
    scout_queries: tuple[ScoutQuery, ...] = ()
    sample_queries: tuple[SampleQuery, ...] = ()

    def __add__(self, other: "FeedbackSum") -> "FeedbackSum":
        return FeedbackSum(
            self.rounds + other.rounds,
            _add(self.grads, other.grads),
            self.scout_queries + other.scout_queries,
            self.sample_queries + other.sample_queries,
        )

    @classmethod
    def of(cls, feedback: Feedback) -> "FeedbackSum":
        """Copies of one round's gradients, each times its weight."""

        def weighted(grads: Tensors) -> Tensors:
            return {
                param: grad.detach().to(working_dtype(param)) * feedback.weights.get(param, 1)
                for param, grad in grads.items()
            }

        def copies(queries: Sequence[Query]) -> tuple[Query, ...]:
            return tuple(replace(query, grads=weighted(query.grads)) for query in queries)

        queries = copies(feedback.scout_queries), copies(feedback.sample_queries)
        return cls([feedback.since], weighted(feedback.grads), *queries)

    @classmethod
    def mean(cls, parts: list["FeedbackSum"], count: int) -> "FeedbackSum":
        """Of one round's parts from `count` ranks."""

        def mean_of(terms: list[Tensors]) -> Tensors:
            total = functools.reduce(_add, terms)
            return {param: grad / count for param, grad in total.items()}

        def means(by_rank: list[tuple[Query, ...]]) -> tuple[Query, ...]:
            return tuple(
                replace(on_each_rank[0], grads=mean_of([query.grads for query in on_each_rank]))
                for on_each_rank in zip(*by_rank)
            )

        return cls(
            parts[0].rounds,
            mean_of([part.grads for part in parts]),
            means([part.scout_queries for part in parts]),
            means([part.sample_queries for part in parts]),
        )

    def arriving(self, round: int) -> Feedback:
        """As the feedback that arrives in this round."""
        if not (self.grads or self.scout_queries or self.sample_queries):
            return Feedback(round, has_arrived=False)
        return Feedback(
            since=min(self.rounds),
            grads=self.grads,
            scout_queries=self.scout_queries,
            sample_queries=self.sample_queries,
            delay=round + 1 - sum(self.rounds) / len(self.rounds),  # their mean
        )

    def save(self, groups: list[Group]) -> Saved:
        scout_queries = [_save_query(groups, asked) for asked in self.scout_queries]
        return {
            "rounds": list(self.rounds),
            "grads": by_index(groups, self.grads),
            "scout_queries": scout_queries,
            "sample_queries": [_save_samples(groups, asked) for asked in self.sample_queries],
        }

    @classmethod
    def load(cls, groups: list[Group], saved: Saved) -> "FeedbackSum":
        return cls(
            list(saved["rounds"]),
            _load_tensors(groups, saved["grads"]),
            tuple(_load_query(groups, asked) for asked in saved["scout_queries"]),
            tuple(_load_samples(groups, asked) for asked in saved["sample_queries"]),
        )


@dataclass
class Ledger:
    scheduled: dict[int, FeedbackSum] = field(default_factory=dict)  # by arrival round
    outstanding: dict[int, Question] = field(default_factory=dict)  # by the round played
    delivered: dict[int, FeedbackSum] = field(default_factory=dict)  # by the round played

    def due(self, round: int) -> FeedbackSum:
        return self.scheduled.get(round, FeedbackSum())

    def strike_off(self, round: int, delivered: Iterable[int]) -> None:
        """What was due in that round has been applied, and so have these delivered rounds."""
        self.scheduled.pop(round, None)
        for played in delivered:
            self.delivered.pop(played, None)

    def count_scheduled(self) -> int:
        return sum(len(part.rounds) for part in self.scheduled.values())

    def settled_everywhere(
        self, groups: list[Group], ranks: ProcessGroup
    ) -> dict[int, FeedbackSum]:
        """The rounds that no rank awaits any more, each with the mean of the ranks' gradients.

        A rank that discarded a round counts as a gradient of 0.
        """
        states = distributed.gathered((list(self.delivered), list(self.outstanding)), ranks)
        delivered_somewhere = {played for delivered, _ in states for played in delivered}
        awaited_somewhere = {played for _, outstanding in states for played in outstanding}
        ready = delivered_somewhere - awaited_somewhere
        if not ready:
            return {}
        own = {
            played: part.save(groups) for played, part in self.delivered.items() if played in ready
        }
        by_rank = distributed.gathered(own, ranks)
        settled = {}
        for played in ready:
            parts = [FeedbackSum.load(groups, each[played]) for each in by_rank if played in each]
            settled[played] = FeedbackSum.mean(parts, len(by_rank))
        return settled

    def save(self, groups: list[Group]) -> Saved:
        return {
            "scheduled": {key: each.save(groups) for key, each in self.scheduled.items()},
            "outstanding": {key: _save_question(groups, q) for key, q in self.outstanding.items()},
            "delivered": {key: each.save(groups) for key, each in self.delivered.items()},
        }

    @classmethod
    def load(cls, groups: list[Group], saved: Saved) -> "Ledger":
        return cls(
            {key: FeedbackSum.load(groups, each) for key, each in saved["scheduled"].items()},
            {key: _load_question(groups, each) for key, each in saved["outstanding"].items()},
            {key: FeedbackSum.load(groups, each) for key, each in saved["delivered"].items()},
        )


def read_gradients(feedback: ArrayLike, params: list[Tensor]) -> Tensors:
    """Pair delivered gradients with parameters. None stands for no gradient."""
    if not isinstance(feedback, Sequence):
        feedback = [as_tensor(feedback, "feedback")]
    elif len(params) == 1 and all(g is not None for g in feedback):
        # A list may hold the only parameter's gradient, or be that gradient's own entries.
        is_listed = len(feedback) == 1 and as_tensor(feedback[0], "feedback").ndim >= params[0].ndim
        feedback = feedback if is_listed else [feedback]
    if len(feedback) != len(params):
        raise ValueError(
            f"feedback has {len(feedback)} gradients for {len(params)} parameters; pass one for "
            "each tensor of the ticket's query"
        )
    grads = {p: as_tensor(g, "feedback") for p, g in zip(params, feedback) if g is not None}
    for param, grad in grads.items():
        if grad.shape != param.shape:
            raise ValueError(
                f"feedback has shape {tuple(grad.shape)} "
                f"for a parameter of shape {tuple(param.shape)}"
            )
    return {p: like(grad, p.new_empty(0, dtype=working_dtype(p))) for p, grad in grads.items()}


def _add(first: Tensors, second: Tensors) -> Tensors:
    total = dict(first)
    for param, grad in second.items():
        if param in total:
            earlier = total[param].to(grad.device)
            # torch adds a sparse tensor to a dense one, but not the other way round.
            total[param] = earlier + grad if grad.is_sparse else grad + earlier
        else:
            total[param] = grad
    return total


def _load_tensors(groups: list[Group], saved: dict[int, Tensor]) -> Tensors:
    return {param: load_like(tensor, param) for param, tensor in by_param(groups, saved).items()}


def _save_question(groups: list[Group], asked: Question) -> Saved:
    return {
        "query": by_index(groups, asked.query),
        "weights": by_index(groups, asked.weights),
        "scout_query": asked.scout_query and _save_query(groups, asked.scout_query),
        "sample_query": asked.sample_query and _save_samples(groups, asked.sample_query),
    }


def _load_question(groups: list[Group], saved: Saved) -> Question:
    return Question(
        by_param(groups, saved["weights"]),
        saved["scout_query"] and _load_query(groups, saved["scout_query"]),
        saved["sample_query"] and _load_samples(groups, saved["sample_query"]),
        _load_tensors(groups, saved["query"]),
    )


def _save_query(groups: list[Group], asked: ScoutQuery) -> Saved:
    heading = asked.heading and by_index(groups, asked.heading)
    return {"round": asked.round, "heading": heading, "grads": by_index(groups, asked.grads)}


def _load_query(groups: list[Group], saved: Saved) -> ScoutQuery:
    heading = saved["heading"] and _load_tensors(groups, saved["heading"])
    return ScoutQuery(saved["round"], heading, _load_tensors(groups, saved["grads"]))


def _save_samples(groups: list[Group], asked: SampleQuery) -> Saved:
    parts = {name: by_index(groups, getattr(asked, name)) for name in _SAMPLE_PARTS}
    return {"round": asked.round, **parts}


def _load_samples(groups: list[Group], saved: Saved) -> SampleQuery:
    parts = (_load_tensors(groups, saved[name]) for name in _SAMPLE_PARTS)
    return SampleQuery(saved["round"], *parts)
