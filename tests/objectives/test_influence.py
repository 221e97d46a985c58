import itertools

import networkx as nx
import numpy as np
import pytest
from oracles import assert_close, multilinear, tensor

import torch_boost as tb

ARCS = [(0, 1, 0.5), (1, 2, 0.4), (0, 2, 0.2), (2, 3, 0.3), (3, 0, 0.3), (4, 3, 0.6)]
GRAPH = nx.empty_graph(5, nx.DiGraph)
GRAPH.add_weighted_edges_from(ARCS)


def reached(seeds, live_arcs):
    live = nx.empty_graph(5, nx.DiGraph)
    live.add_edges_from(arc[:2] for arc in live_arcs)
    return len(set(seeds).union(*(nx.descendants(live, s) for s in seeds)))


def by_cascades(seeds):
    chances = tensor(ARCS)[:, 2]
    return multilinear(
        lambda fired: reached(seeds, itertools.compress(ARCS, fired)), chances
    ).item()


def by_thresholds(seeds):
    """The process itself, on a grid of thresholds that is exact for weights in tenths."""
    weights, levels = nx.to_numpy_array(GRAPH), np.arange(0.05, 1, 0.1)
    thresholds = np.array(list(itertools.product(levels, levels, levels, levels, [1])))
    active = np.isin(range(5), seeds) | np.zeros(thresholds.shape, bool)
    for _ in range(4):
        active |= active @ weights > thresholds
    return active.sum(1).mean()


@pytest.mark.parametrize(
    ("model", "exact"), [("cascade", by_cascades), ("threshold", by_thresholds)]
)
def test_values_and_fresh_estimates_match_enumeration(model, exact):
    f = tb.Influence(GRAPH, model=model, seed=0)
    for seeds in ([0], [2], [1, 4]):
        assert_close(f.value(seeds), exact(seeds), 0.03)
    value, errors = np.array([f.estimate([4], 500, seed) for seed in range(200)]).T
    assert value.mean() == pytest.approx(exact([4]), abs=0.02)
    assert value.std() == pytest.approx(errors.mean(), rel=0.15)


def test_the_default_sample_does_not_flatter_its_own_answer():
    f = tb.Influence(nx.barabasi_albert_graph(400, 2, seed=0), "in_degree", seed=0)
    found = tb.select(f, tb.Budget(20), effort=0.1, seed=0)
    assert f.samples == 400 * 400
    assert found.value == pytest.approx(f.estimate(found.indices, seed=0).value, rel=0.015)


def test_certain_arcs_and_bad_settings(monkeypatch):
    assert tb.Influence(GRAPH, probability=1, samples=5).value([4]) == 5
    with pytest.raises(ValueError, match="sum to 2"):
        tb.Influence(GRAPH, 1, model="threshold")
    monkeypatch.setattr("torch_boost.objectives.influence._MOST_ENTRIES", 100)
    with pytest.warns(UserWarning, match="samples=100000"):
        tb.Influence(GRAPH)
