"""The seeded runs that `record.py` saves. They use only the public names.

Each function yields pairs of a name and a run, which returns the numbers to keep.
"""

import copy
import itertools
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import nn

import torch_boost as tb

N = 40
METRICS = ("euclidean", "cosine", "rbf", "manhattan", "jaccard")
FITTED = ("indices_", "weights_", "labels_", "error_", "value_", "upper_bound_", "approximate_")


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def sets(n=N):
    return {
        "budget": tb.Budget(5),
        "simplex": tb.Budget(4, equal=True),
        "knapsack": tb.Budget(7, weights=0.5 + 2 * uniform(n)),
        "partition": tb.Partition(np.arange(n) % 4, [1, 2, 1, 3]),
        "polytope": tb.Polytope(uniform(3, n), 2.5),
    }


def objectives(n=N):
    points, graph = uniform(n, 6, seed=1), uniform(n, n, seed=2) * (uniform(n, n, seed=3) < 0.15)
    located = partial(tb.FacilityLocation.from_features, points - 0.4 * (points < 0.5) * points)
    return {
        **{metric: located(metric=metric) for metric in METRICS[:4]},
        "jaccard": tb.FacilityLocation.from_features(graph, metric="jaccard", neighbors=9),
        "near": located(neighbors=8, given=points[:2] + 0.1, query=points[3:6]),
        "coverage": tb.Coverage(sp.csr_array(graph > 0)),
        "chances": tb.Coverage(graph),
        "influence": tb.Influence(graph / 2, samples=50 * n, seed=0),
        "features": tb.FeatureBased(graph),
        "saturated": tb.SaturatedCoverage(graph, 0.3),
        "volume": tb.LogDeterminant.from_features(points, metric="rbf", given=points[:2] / 2),
        "cut": tb.GraphCut(graph),
        "sum": tb.FacilityLocation(graph) + 0.3 * tb.Modular(points[:, 0]),
        "function": tb.Multilinear(lambda s: graph[:, s].sum(1).clip(0, 1).sum(), n, seed=0),
    }


def train(build, constraint, shape=(N,), dtype=torch.float64, steps=200):
    utility = tb.FacilityLocation(uniform(120, N) ** 4)
    x = nn.Parameter(torch.zeros(shape, dtype=dtype))
    optimizer, path = build([x], constraint), []
    for batch in torch.randint(120, (steps, 16)):
        optimizer.train()
        optimizer.zero_grad()
        (-utility(x, batch).sum()).backward()
        optimizer.step()
        path.append(x.detach().clone())
    return [torch.stack(path), *optimizer.solution()]


def optimizers():
    auto, ascent = partial(tb.AutoBoost, seed=0), partial(tb.BoostedAscent, seed=0)
    builds = {
        "auto": auto,
        "horizon": partial(auto, subset_by=180),
        "auto, not monotone": partial(auto, monotone=False),
        "ascent": partial(ascent, tau=2, gamma=0.7),
        "fixed step": partial(ascent, lr=0.01, adaptive=False, monotone=False),
        "adam": lambda params, c: tb.Boosted(torch.optim.Adam(params, 0.02), c, seed=0),
        "late auto": lambda params, c: tb.DelayedFeedback(auto(params, c), lambda t: 1 + t % 4),
        "late ascent": lambda params, c: tb.DelayedFeedback(ascent(params, c), 3),
    }
    for name, build in builds.items():
        for kind, constraint in sets().items():
            yield f"{name}, {kind}", partial(train, build, constraint)
        yield f"{name}, rows", partial(train, build, tb.Budget(3), (2, 3, N), torch.float32)
        yield f"{name}, half", partial(train, build, tb.Box(), dtype=torch.bfloat16)
    ball = tb.ConvexSet(N, lambda x: [x >= 0, cp.norm(x) <= 1.5])
    yield "auto, ball", partial(train, auto, ball, steps=8)

    for name in ("auto", "horizon", "ascent", "adam"):
        yield f"{name}, deferred", partial(defer_and_resume, builds[name])
    yield (
        "ascent, samples",
        partial(with_closure, lambda x, _: ascent([x], tb.Budget(3), samples=3)),
    )
    yield "l-bfgs", partial(with_closure, boosted_lbfgs)
    yield "l-bfgs as others", partial(with_closure, lbfgs_as_others)


def boosted_lbfgs(x, weights):
    groups = torch.optim.LBFGS([x, weights], 0.1, max_iter=3)
    return tb.Boosted(groups, tb.Box(), seed=0, tau=1, samples=2)


def lbfgs_as_others(x, weights):
    others = torch.optim.LBFGS([weights], 0.1, max_iter=3)
    return tb.AutoBoost([{"params": [x], "boost": True}], tb.Budget(3), others=others, seed=0)


def with_closure(build):
    utility = tb.FacilityLocation(uniform(120, N) ** 4)
    x, weights = (nn.Parameter(torch.full((N,), 0.05, dtype=torch.float64)) for _ in range(2))
    optimizer = build(x, weights)

    def closure():
        optimizer.zero_grad()
        loss = (weights - x).square().sum() - utility(x.clamp(0, 1))
        loss.backward()
        return loss

    return [torch.stack([optimizer.step(closure) for _ in range(40)]), *optimizer.solution()]


def defer_and_resume(build):
    """Feedback in each of its forms, with flushes, checkpoints and copies in between."""
    loads, path, tickets = torch.tensor(uniform(120, N) ** 4), [], []
    x = nn.Parameter(torch.zeros(N, dtype=torch.float64))
    optimizer = tb.DelayedFeedback(build([x], tb.Budget(5)), 2)

    def backward(point):
        (-(loads @ point + 0.01).log().sum()).backward()
        return point.grad

    for step in range(200):
        optimizer.zero_grad()
        if step % 3:
            tickets.append(optimizer.defer())
        else:
            optimizer.step(lambda x=x: backward(x))
        if len(tickets) > 2:
            ticket = tickets.pop(step % 2)
            gradient = backward(ticket.query[0].requires_grad_())
            optimizer.deliver(ticket.round, gradient if step % 4 else partial(backward, x))
        if step % 17 == 0:
            optimizer.flush()
        if step % 23 == 0:
            optimizer.train()
            x, optimizer = copy.deepcopy((x, optimizer))
            optimizer.load_state_dict(optimizer.state_dict())
        path += optimizer.solution()
    return [torch.stack(path), optimizer.pending]


def network():
    return nn.Sequential(nn.Linear(12, 16), nn.ReLU(), nn.Linear(16, 1))


def reschedule(schedule, boost):
    """With a scheduler, and a budget that is replaced in the group and then in the gate."""
    gate, rest = tb.Gate(12, 5, steps=60), network()
    others, path = torch.optim.Adam(rest.parameters(), 0.02), []
    group = {"params": gate.parameters(), "boost": boost}
    optimizer = tb.AutoBoost([group], others=others, seed=0)
    scheduler = schedule(optimizer)
    for step, inputs in enumerate(torch.randn(70, 16, 12)):
        if step == 20:
            optimizer.param_groups[0]["constraint"] = tb.Budget(1)
        if step == 65:
            gate.constraint = tb.Budget(2)
        optimizer.train()
        optimizer.zero_grad()
        (rest(gate(inputs))[:, 0] - inputs[:, 3]).square().mean().backward()
        optimizer.step()
        scheduler.step()
        path.append(gate.weight.detach().clone())
    return [torch.stack(path), *rest.parameters()]


def gates():
    def fitted(model, gate, others=None):
        optimizer = tb.AutoBoost(gate.parameters(), others=others, seed=0)
        for inputs in torch.randn(70, 16, 12):
            optimizer.zero_grad()
            (model(inputs)[:, 0] - inputs[:, 3] + inputs[:, 8]).square().mean().backward()
            optimizer.step()
        return [gate.weight, gate.indices, gate.batches, model.eval()(inputs)]

    def choose(constraint):
        gate, rest = tb.Gate(12, constraint, steps=60), network()
        return fitted(nn.Sequential(gate, rest), gate, torch.optim.Adam(rest.parameters(), 0.02))

    def prune(**options):
        model = network().requires_grad_(False)
        return fitted(model, tb.LayerGates(model, ["0", "2"], steps=60, **options))

    schedulers = torch.optim.lr_scheduler
    schedules = {
        "cosine": partial(schedulers.CosineAnnealingLR, T_max=80),
        "cycle": partial(schedulers.OneCycleLR, max_lr=0.02, total_steps=80, cycle_momentum=False),
    }
    for (name, schedule), boost in itertools.product(schedules.items(), (False, True)):
        yield f"Gate, {name}, boost={boost}", partial(reschedule, schedule, boost)
    for kind, constraint in sets(12).items():
        yield f"Gate, {kind}", partial(choose, constraint)
    yield "LayerGates", prune
    yield "LayerGates, units", partial(prune, keep=0.3, unit={"2": 4}, costs={"0": uniform(12)})


def select():
    def run(objective, constraint, **options):
        found = tb.select(objective, constraint, seed=0, **options)
        return [found.indices, found.value, found.upper_bound, found.ranking, found.gains]

    for name, objective in objectives().items():
        for kind, constraint in sets().items():
            yield f"{name}, {kind}", partial(run, objective, constraint, effort=0.3)
        yield f"{name}, held", partial(run, objective, tb.Budget(6), include=[1], exclude=[2, 3])
    yield "few calls", partial(run, objectives()["function"], tb.Budget(9), max_evaluations=90)
    large = tb.FacilityLocation.from_features(uniform(900, 8))
    for kind, constraint in (sets(900) | {"many": tb.Budget(60)}).items():
        yield f"large, {kind}", partial(run, large, constraint, effort=0.5)
    for kind, constraint in sets().items():
        x = constraint.project(uniform(N))
        yield f"rounding, {kind}", lambda x=x, c=constraint: [tb.round_to_subset(x, c, seed=0)]


def maximize():
    def run(f, constraint, **options):
        found = tb.maximize(f, constraint, np.zeros(N), seed=0, **options)
        return [found.x, found.value, found.upper_bound, found.history, found.calls]

    known = objectives()
    utilities = {name: known[name] for name in ("euclidean", "features", "cut")}
    utilities["noisy"] = lambda x: known["chances"](x, torch.randint(N, (8,)))
    methods = ("boosted", "ga", "cg", "scg", "scg++", "fw", "nonoblivious-fw")
    for (name, f), (kind, constraint) in itertools.product(utilities.items(), sets().items()):
        yield f"{name}, {kind}", partial(run, f, constraint, steps=80)
        for method in methods:
            yield f"{name}, {kind}, {method}", partial(run, f, constraint, steps=6, method=method)


def rerank():
    def run(*arguments, **options):
        return [tb.rerank(*arguments, **options)]

    vectors, scores = uniform(3, 300, 24) - 0.3, uniform(3, 300, seed=1)
    vectors[:, 100:130], scores[:, -20:], scores[:, -5:] = vectors[:, :30], -1e9, -np.inf
    limits = {
        "k": {"k": 20},
        "all": {"k": 300},
        "budget": {"costs": 1 + 9 * uniform(300), "budget": 60},
        "sources": {"sources": np.arange(300) % 7, "per_source": 2},
    }
    for method, diversity, kind in itertools.product(("log_det", "coverage"), (0, 0.5, 1), limits):
        options = {"method": method, "diversity": diversity, **limits[kind]}
        name = f"{method}, {diversity}, {kind}"
        yield name, partial(run, vectors[0], scores[0], **options)
        yield f"{name}, batch", partial(run, torch.tensor(vectors).float(), scores, **options)


def selector_runs(method):
    """Each way of `SubsetSelector` through `method`, which fits a selector and returns it."""

    def run(X, budget, columns, **options):
        selector = tb.SubsetSelector(budget, effort=0.1, random_state=0, **options)
        method(selector, X, **columns)
        radii = [getattr(selector, name, None) for name in ("radius_", "radius_bound_")]
        return [*(getattr(selector, name) for name in FITTED), *radii, selector.predict(X[:50])]

    X = np.random.default_rng(0).normal(size=(5000, 8)) + 3 * uniform(10, 8)[np.arange(5000) % 10]
    X[-200:] = X[:200]
    bits = uniform(5000, 30) < uniform(10, 30, seed=1)[np.arange(5000) % 10] ** 2
    ways = {"few rows": (300, 12), "few picks": (5000, 12), "many picks": (5000, 260)}
    for (way, (n, k)), goal in itertools.product(ways.items(), ("facility_location", "k_center")):
        name, fit = f"{way}, {goal}", partial(run, objective=goal)
        for metric in METRICS:
            rows = bits if metric == "jaccard" else X
            yield f"{name}, {metric}", partial(fit, rows[:n], k, {}, metric=metric)
        classes = {"y": np.arange(n) ** 2 % 5}
        priced = {"costs": 0.5 + 3 * uniform(n), "sample_weight": uniform(n, seed=1).round(1)}
        yield f"{name}, classes", partial(fit, X[:n], k, classes, per_class="proportional")
        yield f"{name}, costs", partial(fit, X[:n].astype("f4"), k, priced)
        yield f"{name}, both", partial(fit, X[:n], k, classes | priced, per_class=k // 2)


def fit():
    def run(X, budget, held, **options):
        selector = tb.SubsetSelector(budget, effort=0.1, random_state=0, **options).fit(X, **held)
        return [getattr(selector, name) for name in FITTED]

    yield from selector_runs(tb.SubsetSelector.fit)
    X = uniform(40_000, 6).astype("f4")
    held = {"include": [3, 7], "given": X[-40:] / 2}
    for n, k, goal in itertools.product(
        (300, 40_000), (12, 260), ("facility_location", "k_center")
    ):
        yield f"held, {n}, {k}, {goal}", partial(run, X[:n], k, held, objective=goal)
    for goal in ("facility_location", "k_center"):
        options = {"objective": goal, "metric": "precomputed"}
        yield f"precomputed, {goal}", partial(run, X[:200] @ X[:200].T, 9, {}, **options)
    classes = {"y": np.arange(900) % 3}
    yield "neighbors", partial(run, X[:900], 30, {}, neighbors=10)
    yield "neighbors, classes", partial(run, X[:900], 30, classes, neighbors=10, per_class=10)
    yield "features", partial(run, X[:300], 9, {}, objective="feature_based")
    yield "wide", partial(run, sp.random_array((4200, 9000), density=2e-3, rng=0), 9, {})


def partial_fit():
    def in_chunks(selector, X, **columns):
        for at in np.array_split(np.arange(len(X)), 3):
            selector.partial_fit(X[at], **{name: values[at] for name, values in columns.items()})

    yield from selector_runs(in_chunks)


def fit_shards():
    def own_shard(selector, X, **columns):
        at = np.split(np.arange(len(X)), [len(X) // 3])[torch.distributed.get_rank()]
        selector.fit_shards(X[at], **{name: values[at] for name, values in columns.items()})

    yield from selector_runs(own_shard)
