"""What users may have pickled, and a use of each that depends on all of its state.

`python tests/helpers/stored.py tests/pickles/VERSION.pkl` saves them, each with the result of its
use. Never remake a file.
"""

import copy
import pickle
import sys

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp
import torch
from runs import KINDS, PAPER_KINDS, Model, advance, backward, build, start

import torch_boost as tb

RNG = np.random.default_rng(0)
M, G, COSTS = RNG.random((9, 6)) ** 2, RNG.random((6, 6)), RNG.uniform(1, 2, 6)
POINT = torch.linspace(-0.2, 1.3, 6, dtype=torch.float64)


def sets():
    total = torch.nn.Parameter(torch.tensor(2.0))
    ball = tb.ConvexSet(6, lambda x, r: [x >= 0, cp.norm(x) <= r], data={"r": 1.5})
    return {
        "box": tb.Box(0, COSTS),
        "budget": tb.Budget(2),
        "learnable": tb.Budget(total, weights=COSTS, equal=True),
        "partition": tb.Partition(list("abcabc"), {"a": 1, "b": 0.5, "c": 2}),
        "polytope": tb.Polytope(sp.csr_array(M), 1, A_eq=[[1] * 6], b_eq=1),
        "qp": tb.Polytope(M, 1, backend="cvxpylayers"),
        "convex": ball,
        "floors": tb.Budget(3, lower=COSTS / 9),
        "both": tb.Partition(list("abcabc"), 1) & tb.Budget(total, weights=COSTS),
        "both, convex": ball & tb.Box(0.1, 0.7),
    }


def objectives(seed=None):
    rng = RNG if seed is None else np.random.default_rng(seed)
    return {
        "facility": tb.FacilityLocation(M, rng.random(9)),
        "neighbors": tb.FacilityLocation.from_features(G, neighbors=3),
        "coverage": tb.Coverage(sp.csr_array(M)),
        "influence": tb.Influence(G / 2, samples=60, seed=0),
        "features": tb.FeatureBased(M),
        "saturated": tb.SaturatedCoverage(M, 0.4),
        "logdet": tb.LogDeterminant(G @ G.T),
        "cut": tb.GraphCut(G),
        "quadratic": tb.Quadratic(-G - G.T, COSTS * 3),
        "sum": tb.FacilityLocation(M) + 0.5 * tb.Coverage(M > 0.3),
        "targeted": tb.FacilityLocation.from_features(G, served=M, given=M[:1], query=M[1:3]),
        "volume": tb.LogDeterminant.from_features(G, metric="rbf", given=M[:2]),
        "labelled": tb.Modular(dict(zip("abcdef", COSTS))) + tb.Coverage(nx.path_graph("fedcba")),
        "threshold": tb.Influence(G, "in_degree", model="threshold", samples=60, seed=0),
        "function": tb.Multilinear(lambda items: sum(items) ** 0.5, 6, samples=3, seed=0),
    }


def optimizers():
    for kind in KINDS:
        for dtype in (torch.float64, torch.bfloat16):
            x, options = start(dtype), {"tau": 1} if kind in PAPER_KINDS else {}
            optimizer = build(kind, [x], tb.Partition([0, 1] * 3, 0.7), gamma=0.8, **options)
            advance(optimizer, x, 5)
            if "delayed" in kind:
                optimizer.defer()
                optimizer.deliver(optimizer.defer().round, -torch.ones(6))
            optimizer.train()
            yield f"{kind} {dtype}", optimizer


def sampling(rounds):
    """In mid-step, with samples whose feedback is buffered, delivered and outstanding."""
    x = start()
    core = tb.AutoBoost([x], tb.Budget(2), subset_by=60, seed=0)
    optimizer = tb.DelayedFeedback(core, 4)
    advance(optimizer, x, rounds, lambda v: (torch.tensor(M) @ v + 0.01).log().sum())
    optimizer.defer()
    optimizer.deliver(optimizer.defer().round, -torch.tensor(COSTS))
    optimizer.train()
    return optimizer


def gated():
    model = torch.nn.Sequential(tb.Gate(6, 2, steps=20), torch.nn.Linear(6, 1)).double()
    others = torch.optim.AdamW(model[1].parameters())
    optimizer = tb.AutoBoost(model[0].parameters(), model[0].constraint, others=others, seed=0)
    optimizer.attach(model)
    use_gated((model, optimizer))
    return model, optimizer


def pruned():
    model = torch.nn.Sequential(torch.nn.Linear(6, 4), torch.nn.Linear(4, 1)).double()
    gates = tb.LayerGates(model, ["0", "1"], steps=16, unit={"0": 2})
    triple = model, gates, tb.AutoBoost(gates.parameters(), seed=0)
    use_pruned(triple)
    return triple


def finished():
    gate = tb.Gate(6, 4, steps=12)
    optimizer = tb.AutoBoost(gate.parameters(), seed=0)
    for _ in range(12):
        optimizer.zero_grad()
        (-gate(torch.arange(6.0))).sum().backward()
        optimizer.step()
    return gate.eval()


def smaller():
    layers = torch.nn.Linear(6, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)
    model, rows = torch.nn.Sequential(*layers).double(), torch.tensor(M)
    return tb.prune(model, rows.split(3)), tb.LayerGates(model, steps=1, example=rows)


def everything():
    model = Model()
    attached = build("ascent", model.parameters())
    attached.attach(model)
    model()
    f, budget = tb.FacilityLocation(M), tb.Budget(2)
    learner = tb.baselines.MetaFrankWolfe(budget, POINT * 0, 3, variance_reduction=True)
    learner.play(f)
    return {
        **{("set", name): value for name, value in sets().items()},
        **{("objective", name): value for name, value in objectives().items()},
        **{("optimizer", name): value for name, value in optimizers()},
        ("objective", "outlier"): tb.FacilityLocation.from_features(np.r_[G[:5], 1e7 * G[5:]]),
        ("objective", "variance"): tb.ExplainedVariance(M, np.arange(9), ridge=0.1),
        ("objective", "variance of groups"): tb.ExplainedVariance(
            np.c_[M, M**2], groups=[*"abcdef"] * 2
        ),
        ("objective", "variance of sums"): tb.ExplainedVariance.from_gram(
            M.T @ M, count=9, x_sum=M.sum(0)
        ),
        ("optimizer", "in its opening"): sampling(6),
        ("optimizer", "with soft samples"): sampling(25),
        ("batch", ""): tb.FacilityLocation.from_features(np.stack([G, G.T]), mask=G[:2] > 0.3)
        + tb.LogDeterminant.from_features(np.stack([G, G.T]), mask=G[:2] > 0.3),
        ("layer", ""): tb.ProjectionLayer(sets()["learnable"]),
        ("attached", ""): (model, attached),
        ("learner", "meta"): learner,
        ("learner", "ascent"): tb.baselines.OnlineAscent(budget, POINT * 0, seed=0),
        ("selector", ""): tb.SubsetSelector(3, random_state=0).fit(M),
        ("stream", ""): tb.SubsetSelector(None, per_class=1).partial_fit(M, list("aabbbcccc")),
        ("gated", ""): gated(),
        ("pruned", ""): pruned(),
        ("finished", ""): finished(),
        ("smaller", ""): smaller(),
        ("stream", "k-center"): tb.SubsetSelector(fraction=0.3, objective="k_center").partial_fit(
            M
        ),
        ("dataset", ""): tb.WeightedSubset(COSTS, [1, 4], [2, 3]),
        ("selection", ""): tb.select(f, budget, seed=0),
        ("result", ""): tb.maximize(f, budget, POINT, steps=4, seed=0),
        ("report", ""): tb.check_objective(tb.GraphCut(G), seed=0),
        ("medoids", ""): tb.SubsetSelector(2, metric="precomputed_distance").fit(G + G.T),
    }


def use_optimizer(optimizer):
    (x,) = optimizer.param_groups[0]["params"]
    if hasattr(optimizer, "pending"):
        optimizer.deliver(optimizer.round - 2, lambda: backward(optimizer, x))
    optimizer.load_state_dict(optimizer.state_dict())
    return [advance(optimizer, x, 5), *optimizer.solution()]


def use_attached(pair):
    model, optimizer = pair
    for _ in range(4):
        optimizer.zero_grad()
        model().backward()
        optimizer.step()
    return [model.state_dict()["x"]]


def use_gated(pair):
    model, optimizer = pair
    torch.manual_seed(0)
    for _ in range(11):
        optimizer.zero_grad()
        model(torch.tensor(M)).square().mean().backward()
        optimizer.step()
    state = model.state_dict()
    state["0._extra_state"] = state["0._extra_state"][:2]  # what every release has
    return [*state.values(), model[0].indices]


def use_pruned(triple):
    model, gates, optimizer = triple
    torch.manual_seed(0)
    for _ in range(5):
        optimizer.zero_grad()
        model(torch.tensor(M)).square().mean().backward()
        optimizer.step()
    return [gates.weight, gates.batches]


def use_finished(gate):
    gate.constraint = tb.Budget(2)
    return [gate(torch.ones(6)), gate.batches]


def use_smaller(pair):
    (report, gates), rows = pair, torch.tensor(M)
    gates.weight.data = torch.linspace(0, 1, 8)
    outputs = [model(rows) for model in (report.model, gates.cut(rows))]
    return [*outputs, report.kept["2"], report.cost, report.full_cost, report.error]


def use_objective(f):
    found = tb.select(f, tb.Budget(2), seed=0)
    return [f.value([1, 4]), found.value, found.upper_bound is None, f.monotone]


USES = {
    "set": lambda c: [c.project(POINT), c.linear_max(POINT), c.diameter(6), c.contains(POINT)],
    "objective": lambda f: [f(POINT.clamp(0, 1)), *use_objective(f)],
    "batch": lambda f: [f(POINT.clamp(0, 1))],
    "optimizer": use_optimizer,
    "layer": lambda layer: [layer(POINT), *layer.parameters()],
    "attached": use_attached,
    "learner": lambda learner: [learner.play(tb.FacilityLocation(M)) for _ in range(3)],
    "selector": lambda s: [s.transform(M), s.value_, s.upper_bound_, s.fit(G).indices_],
    "stream": lambda s: [s.partial_fit(G, list("cccddd")).indices_, s.rows_, s.weights_],
    "medoids": lambda s: [s.predict(M), s.labels_, s.error_],
    "gated": use_gated,
    "pruned": use_pruned,
    "finished": use_finished,
    "smaller": use_smaller,
    "dataset": lambda subset: [subset[0], subset[1]],
    "selection": lambda found: [found.indices, found.value, found.upper_bound],
    "result": lambda result: [result.x, result.value, result.history, result.gradient_calls],
    "report": lambda report: [report.monotone, report.counterexample.y],
}


def use(key, thing):
    results = USES[key[0]](thing)
    return [np.array(v.tolist() if torch.is_tensor(v) else v, float) for v in results]


if __name__ == "__main__":
    saved = {k: (pickle.dumps(v), use(k, copy.deepcopy(v))) for k, v in everything().items()}
    with open(sys.argv[1], "xb") as file:
        pickle.dump(saved, file)
