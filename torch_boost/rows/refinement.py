"""Improve and complete a choice of rows, by passes over all of them on all ranks."""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import HUGE, TINY, Array, on_host, take, to_device_of
from .._support.distributed import Ranks
from ..distances.pairwise import paired
from .limits import Limits
from .result import serve
from .search import REACH
from .source import Picks, Source

_WORTHWHILE = 2e-3  # the share of the error that a round must save for another to follow
_NOWHERE = np.iinfo(np.int64).max


def refine(source: Source, picks: Picks, rounds: int, ranks: Ranks) -> Picks:
    """Move each pick to the row nearest the mean of what it serves, as squared distances ask.

    The new row is one of those that it serves, and costs no more.
    """
    if not (len(picks) and source.space.has_means) or source.stays_sparse:
        return picks
    for _ in range(rounds):
        picks, is_worthwhile = _refine_once(source, picks, ranks)
        if not is_worthwhile:
            break
    return picks


def _refine_once(source: Source, picks: Picks, ranks: Ranks) -> tuple[Picks, bool]:
    count, centres = len(picks), source.as_points(picks.raw)
    places, distances = serve(source, centres, picks.tags.classes, REACH)
    is_served, owners = places >= 0, places.clip(0)
    weights = source.tags.weights * is_served
    mass = ranks.sum(np.bincount(owners, weights, count).astype(np.float64))
    means = _means(source, centres, owners, weights / mass.clip(TINY)[owners], ranks)

    # A cluster's error is its spread, plus its mass times the pick's distance to its mean.
    to_mean = np.empty(source.n)
    for span in source.spans():
        to_mean[span] = paired(source.points(span), take(means, owners[span]))
    is_dearer = source.tags.costs > picks.tags.costs[owners]
    to_mean[~is_served | is_dearer | np.isin(source.positions, picks.positions)] = np.inf
    least = _least_of_each(to_mean, owners, count, np.inf, ranks)
    savings = mass * (paired(centres, means) - least.clip(max=HUGE)).clip(0)

    # Of equally good rows, on whichever ranks, the first takes the pick's place.
    is_best = (to_mean == least[owners]) & (savings[owners] > 0)
    offered = np.where(is_best, source.positions, _NOWHERE)
    winners = _least_of_each(offered, owners, count, _NOWHERE, ranks)
    arrivals = ranks.gather(source.picks(np.flatnonzero(source.positions == winners[owners])))
    error = ranks.total((weights[is_served] * distances[is_served]).sum())
    return Picks.join([picks[winners == _NOWHERE], *arrivals]), savings.sum() > _WORTHWHILE * error


def _means(source: Source, centres: Tensor, owners: Array, shares: Array, ranks: Ranks) -> Tensor:
    """Each cluster's mean. Summing offsets from its centre keeps the digits of far clusters."""
    mean_offsets = torch.zeros_like(centres)
    for span in source.spans():
        offsets = source.points(span) - take(centres, owners[span])
        weighted = offsets * to_device_of(shares[span, None], offsets)
        mean_offsets.index_add_(0, to_device_of(owners[span], offsets), weighted)
    return centres + to_device_of(ranks.sum(on_host(mean_offsets)), centres)


def _least_of_each(values: Array, owners: Array, count: int, none: float, ranks: Ranks) -> Array:
    least = np.full(count, none, values.dtype)
    np.minimum.at(least, owners, values)
    return ranks.min(least)


def filled(
    source: Source, picks: Picks, limits: Limits, rng: np.random.Generator, ranks: Ranks
) -> Picks:
    """Spend what is left of `limits` on rows at random."""
    left = limits.after(picks.tags)
    is_open = left.admits(source.tags) & ~np.isin(source.positions, picks.positions)
    if not ranks.total(is_open.sum()):
        return picks
    shuffled = rng.permutation(np.flatnonzero(is_open))
    offers = shuffled[left.in_order(source.tags[shuffled])]
    accepted = left.accept(source.tags[offers], np.zeros(len(offers)), ranks)
    return Picks.join([picks, *ranks.gather(source.picks(np.sort(offers[accepted.own])))])
