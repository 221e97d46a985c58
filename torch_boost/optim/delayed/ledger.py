"""The feedback that a delayed run is waiting for."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ... import _distributed
from ..._inputs import as_tensor, like, working_dtype
from ..checkpoint import by_index, by_param, load_like
from ..feedback import Feedback, ScoutQuery
from ..groups import Group

Tensors = dict[Tensor, Tensor]


@dataclass
class FeedbackSum:
    """The summed, weighted gradients of some rounds, and the scout's queries among them."""

    rounds: list[int] = field(default_factory=list)
    grads: Tensors = field(default_factory=dict)
    scout_queries: tuple[ScoutQuery, ...] = ()

    def __add__(self, other: "FeedbackSum") -> "FeedbackSum":
        grads = _add(self.grads, other.grads)
        return FeedbackSum(
            self.rounds + other.rounds, grads, self.scout_queries + other.scout_queries
        )

    @classmethod
    def of(cls, feedback: Feedback) -> "FeedbackSum":
        """Copies of one round's gradients, each times its weight."""
        weights = feedback.weights

        def weigh(grads: Tensors) -> Tensors:
            return {
                p: g.detach().to(working_dtype(p)) * weights.get(p, 1) for p, g in grads.items()
            }

        scout_queries = tuple(
            ScoutQuery(e.round, e.heading, weigh(e.grads)) for e in feedback.scout_queries
        )
        return cls([feedback.since], weigh(feedback.grads), scout_queries)

    @classmethod
    def mean(cls, parts: list["FeedbackSum"], count: int) -> "FeedbackSum":
        """Of one round's parts from `count` ranks."""

        def mean_of(terms: list[Tensors]) -> Tensors:
            total = functools.reduce(_add, terms)
            return {param: grad / count for param, grad in total.items()}

        scout_queries = tuple(
            ScoutQuery(same[0].round, same[0].heading, mean_of([asked.grads for asked in same]))
            for same in zip(*(part.scout_queries for part in parts))
        )
        return cls(parts[0].rounds, mean_of([part.grads for part in parts]), scout_queries)

    def save(self, groups: list[Group]) -> dict[str, Any]:
        scout_queries = [_save_query(groups, asked) for asked in self.scout_queries]
        return {
            "rounds": list(self.rounds),
            "grads": by_index(groups, self.grads),
            "scout_queries": scout_queries,
        }

    @classmethod
    def load(cls, groups: list[Group], saved: dict[str, Any]) -> "FeedbackSum":
        scout_queries = tuple(_load_query(groups, asked) for asked in saved["scout_queries"])
        return cls(list(saved["rounds"]), _load_tensors(groups, saved["grads"]), scout_queries)


@dataclass
class DeferredRound:
    """A deferred round: its query point, and the weight that each gradient there needs."""

    query: Tensors
    weights: dict[Tensor, float]
    scout_query: ScoutQuery | None = None

    def save(self, groups: list[Group]) -> dict[str, Any]:
        asked = self.scout_query and _save_query(groups, self.scout_query)
        query, weights = by_index(groups, self.query), by_index(groups, self.weights)
        return {"query": query, "weights": weights, "scout_query": asked}

    @classmethod
    def load(cls, groups: list[Group], saved: dict[str, Any]) -> "DeferredRound":
        asked = saved["scout_query"] and _load_query(groups, saved["scout_query"])
        query, weights = _load_tensors(groups, saved["query"]), by_param(groups, saved["weights"])
        return cls(query, weights, asked)


@dataclass
class Ledger:
    scheduled: dict[int, FeedbackSum] = field(default_factory=dict)  # by arrival round
    outstanding: dict[int, DeferredRound] = field(default_factory=dict)  # by the round played
    delivered: dict[int, FeedbackSum] = field(default_factory=dict)  # by the round played

    def count_scheduled(self) -> int:
        return sum(len(part.rounds) for part in self.scheduled.values())

    def settled_everywhere(self, groups: list[Group], ranks: Any) -> dict[int, FeedbackSum]:
        """The rounds that no rank awaits any more, each with the mean of the ranks' gradients.

        A rank that discarded a round counts as a gradient of 0.
        """
        states = _distributed.gathered((list(self.delivered), list(self.outstanding)), ranks)
        ready = {r for done, _ in states for r in done} - {r for _, late in states for r in late}
        if not ready:
            return {}
        own = {r: part.save(groups) for r, part in self.delivered.items() if r in ready}
        shares = _distributed.gathered(own, ranks)
        parts = {r: [FeedbackSum.load(groups, s[r]) for s in shares if r in s] for r in ready}
        return {r: FeedbackSum.mean(parts[r], len(shares)) for r in ready}

    def save(self, groups: list[Group]) -> dict[str, Any]:
        return {
            name: {key: entry.save(groups) for key, entry in entries.items()}
            for name, entries in vars(self).items()
        }

    @classmethod
    def load(cls, groups: list[Group], saved: dict[str, Any]) -> "Ledger":
        def entries(name: str, kind: Any) -> dict[int, Any]:
            return {key: kind.load(groups, entry) for key, entry in saved[name].items()}

        return cls(
            entries("scheduled", FeedbackSum),
            entries("outstanding", DeferredRound),
            entries("delivered", FeedbackSum),
        )


def read_gradients(feedback: Any, params: list[Tensor]) -> Tensors:
    """Pair delivered gradients with parameters. None stands for no gradient."""
    if not isinstance(feedback, Sequence):
        feedback = [as_tensor(feedback, "feedback")]
    elif len(params) == 1 and all(g is not None for g in feedback):
        is_listed = len(feedback) == 1 and as_tensor(feedback[0], "feedback").ndim >= params[0].ndim
        feedback = feedback if is_listed else [feedback]
    if len(feedback) != len(params):
        raise ValueError(f"feedback has {len(feedback)} gradients for {len(params)} parameters")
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
            grad = earlier + grad if grad.is_sparse else grad + earlier
        total[param] = grad
    return total


def _load_tensors(groups: list[Group], saved: dict[int, Tensor]) -> Tensors:
    return {param: load_like(tensor, param) for param, tensor in by_param(groups, saved).items()}


def _save_query(groups: list[Group], asked: ScoutQuery) -> dict[str, Any]:
    heading = asked.heading and by_index(groups, asked.heading)
    return {"round": asked.round, "heading": heading, "grads": by_index(groups, asked.grads)}


def _load_query(groups: list[Group], saved: dict[str, Any]) -> ScoutQuery:
    heading = saved["heading"] and _load_tensors(groups, saved["heading"])
    return ScoutQuery(saved["round"], heading, _load_tensors(groups, saved["grads"]))
