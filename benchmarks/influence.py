"""`Influence` and `select`, by default and at the quick setting, beside pynetim's IMM and OPIM-C.

    python benchmarks/influence.py DATA

Every answer is scored by the same fresh samples, and ours by cynetdiff's forward simulation too.
An arc's chance, or its weight in the threshold model, is one over its target's in-degree.
"""

from functools import partial
from pathlib import Path

import datasets
import networkx as nx
import numpy as np
from cynetdiff.utils import networkx_to_ic_model, networkx_to_lt_model
from pynetim import IMGraph, IMMAlgorithm, OPIMCAlgorithm
from report import duration, repeated, run_parts, table

import torch_boost as tb

K, SIMULATIONS, FRESH_SAMPLES = 50, 20_000, 2_000_000
PEERS_MODELS = {"cascade": "IC", "threshold": "LT"}


def ours(graph: nx.DiGraph, model: str, samples: int | None, effort: float) -> list[int]:
    f = tb.Influence(graph, model=model, samples=samples, seed=0)
    return tb.select(f, tb.Budget(K), effort=effort, seed=0).indices.tolist()


def peers_graph(graph: nx.DiGraph) -> IMGraph:
    edges = list(graph.edges(data="weight"))
    return IMGraph([(u, v) for u, v, _ in edges], [w for *_, w in edges], renumber=False)


def imm(graph: nx.DiGraph, model: str) -> list[int]:
    return list(IMMAlgorithm(peers_graph(graph), PEERS_MODELS[model], 0.1, random_seed=0).run(K))


def opim(graph: nx.DiGraph, model: str, epsilon: float) -> list[int]:
    peer = OPIMCAlgorithm(peers_graph(graph), PEERS_MODELS[model], random_seed=0)
    return list(peer.run(K, epsilon))


METHODS = {
    "IMM, ε = 0.1": imm,
    "Defaults": partial(ours, samples=None, effort=1),
    "Quick": partial(ours, samples=200_000, effort=0),
    "OPIM-C, ε = 0.1": partial(opim, epsilon=0.1),
    "OPIM-C, ε = 0.02": partial(opim, epsilon=0.02),
}


def simulate(graph: nx.DiGraph, model: str, seeds: list[int]) -> float:
    weights = nx.get_edge_attributes(graph, "weight")
    nx.set_edge_attributes(graph, weights, "activation_prob")
    nx.set_edge_attributes(graph, {arc: w * (1 - 1e-9) for arc, w in weights.items()}, "influence")
    simulator, place = (networkx_to_ic_model if model == "cascade" else networkx_to_lt_model)(
        graph, rng=0
    )
    simulator.set_seeds([place[seed] for seed in seeds])
    sizes = []
    for _ in range(SIMULATIONS):
        simulator.reset_model()
        simulator.advance_until_completion()
        sizes.append(simulator.get_num_activated_nodes())
    return float(np.mean(sizes))


def spread(data: Path) -> None:
    graphs = {
        "e-mail": nx.from_scipy_sparse_array(datasets.email(data)[0], create_using=nx.DiGraph),
        "preferential, 5,000": nx.barabasi_albert_graph(5000, 3, seed=0).to_directed(),
        "small world, 5,000": nx.watts_strogatz_graph(5000, 8, 0.1, seed=0).to_directed(),
    }
    rows, checks = [], []
    for name, graph in graphs.items():
        nx.set_edge_attributes(
            graph, {(u, v): 1 / graph.in_degree(v) for u, v in graph.edges}, "weight"
        )
        for model in PEERS_MODELS:
            rows.append([name, model, *compare(graph, model)])
            checks.append([name, model, *check(graph, model)])
    table(["Spread / IMM's, time / IMM's", "Model", *METHODS], rows)
    table(["Over the spread", "Model", "Reported", "Reported, quick", "cynetdiff's"], checks)


def compare(graph: nx.DiGraph, model: str) -> list[str]:
    f = tb.Influence(graph, model=model, samples=1, seed=0)  # only to draw the fresh samples
    runs = [repeated(partial(method, graph, model), 3) for method in METHODS.values()]
    (imms_spread, imms_time), *others = (
        (f.estimate(seeds, FRESH_SAMPLES, seed=1).value, spent) for seeds, spent in runs
    )
    cells = [f"{value / imms_spread:.4f}, {spent / imms_time:.2f}" for value, spent in others]
    return [duration(imms_time), *cells]


def check(graph: nx.DiGraph, model: str) -> list[str]:
    """How far the value on the samples flatters greedy's seeds, and a check of the model."""
    ratios = []
    for samples in (None, 200_000):
        f = tb.Influence(graph, model=model, samples=samples, seed=0)
        found = tb.select(f, tb.Budget(K), effort=0)
        fresh = f.estimate(found.indices, FRESH_SAMPLES, seed=1).value
        ratios.append(found.value / fresh)
    ratios.append(simulate(graph, model, found.indices.tolist()) / fresh)
    return [f"{ratio:.4f}" for ratio in ratios]


if __name__ == "__main__":
    run_parts(__doc__, [spread])
