"""Improve and complete a choice of rows, by passes over all of them on all ranks."""

import numpy as np
import torch

from .._distributed import OneRank
from .distances import beside, host, paired, take
from .limits import Limits
from .result import serve
from .source import Picks, Source
from .tags import Tags

Array = np.ndarray
_REACH = 2_048
_WORTHWHILE = 2e-3  # the share of the error that a round must save for another to follow
_NOWHERE = np.iinfo(np.int64).max


def refine(source: Source, picks: Picks, rounds: int, ranks: OneRank) -> Picks:
    """Move each pick to the row nearest the mean of what it serves, as squared distances ask.

    The new row is one of those that it serves, and costs no more.
    """
    weights, count = source.tags.weights, len(picks)
    for _ in range(rounds if count and source.space.has_means else 0):
        centres = source.placed(picks.raw)
        owners, distances = serve(source, centres, picks.tags.classes, _REACH)
        is_served, owners = owners >= 0, owners.clip(0)
        mass = ranks.sum(np.bincount(owners, weights * is_served, count) * 1.0)
        shares, pulls = weights * is_served / mass.clip(1e-300)[owners], torch.zeros_like(centres)
        for span in source.spans():
            gaps = source.points(span) - take(centres, owners[span])
            pulls.index_add_(0, beside(owners[span], gaps), gaps * beside(shares[span, None], gaps))
        means = centres + beside(ranks.sum(host(pulls)), centres)
        offsets = np.empty(source.n)
        for span in source.spans():
            offsets[span] = paired(source.points(span), take(means, owners[span]), "euclidean")
        is_barred = ~is_served | (source.tags.costs > picks.tags.costs[owners])
        offsets[is_barred | np.isin(source.positions, picks.positions)] = np.inf
        least = _least_of_each(offsets, owners, count, np.inf, ranks)
        savings = mass * (paired(centres, means, "euclidean") - least.clip(max=1e300)).clip(0)
        is_best = (offsets == least[owners]) & (savings[owners] > 0)
        offered = np.where(is_best, source.positions, _NOWHERE)
        winners = _least_of_each(offered, owners, count, _NOWHERE, ranks)
        arrivals = ranks.gather(source.picks(np.flatnonzero(source.positions == winners[owners])))
        picks = Picks.join([picks[winners == _NOWHERE], *arrivals])
        error = ranks.sum(np.array([(weights[is_served] * distances[is_served]).sum()]))[0]
        if savings.sum() <= _WORTHWHILE * error:
            break
    return picks


def _least_of_each(values: Array, owners: Array, count: int, none: float, ranks: OneRank) -> Array:
    least = np.full(count, none, values.dtype)
    np.minimum.at(least, owners, values)
    return ranks.min(least)


def filled(
    source: Source, picks: Picks, limits: Limits, rng: np.random.Generator, ranks: OneRank
) -> Picks:
    """Spend what is left of `limits` on rows at random."""
    left = limits.after(picks.tags)
    is_open = left.admits(source.tags) & ~np.isin(source.positions, picks.positions)
    if not ranks.sum(np.array([is_open.sum()]))[0]:
        return picks
    order = rng.permutation(np.flatnonzero(is_open))
    order = order[left.in_order(source.tags[order])]
    offers = ranks.gather(source.tags[order])
    taken = left.in_order(Tags.join(offers))
    own = taken - sum(len(offer.costs) for offer in offers[: ranks.rank])
    own = order[own[(own >= 0) & (own < len(order))]]
    return Picks.join([picks, *ranks.gather(source.picks(np.sort(own)))])
