import _thread
import gc
import itertools
import random
import signal
import threading
import weakref

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from oracles import all_subsets, assert_close, tensor

import torch_boost as tb
from torch_boost.discrete.annealing import anneal
from torch_boost.discrete.problem import SubsetProblem
from torch_boost.discrete.search import Search
from torch_boost.discrete.tabu import tabu_search
from torch_boost.discrete.working_subset import WorkingSubset

N = 10
SUBSETS = all_subsets(N)
COSTS = np.random.default_rng(0).uniform(0.5, 3, (2, N))
LABELS = np.arange(N) % 3
PER_LABEL = SUBSETS @ (LABELS[:, None] == np.arange(3))
SIZES = SUBSETS.sum(1)

# name: (the constraint, which of SUBSETS it allows)
CONSTRAINTS = {
    "cardinality": (tb.Budget(3), SIZES <= 3),
    "exactly": (tb.Budget(6, equal=True), SIZES == 6),
    "knapsack": (tb.Budget(5, weights=COSTS[0]), SUBSETS @ COSTS[0] <= 5),
    "exact knapsack": (
        tb.Budget(17, weights=range(2, 12), equal=True),
        SUBSETS @ range(2, 12) == 17,
    ),
    "quotas": (tb.Partition(LABELS, [2, 1, 1.5]), (PER_LABEL <= [2, 1, 1]).all(1)),
    "weighted quotas, one exact": (
        tb.Polytope([COSTS[0] * (LABELS > 0)], 4, A_eq=[(LABELS == 0) * np.arange(N)], b_eq=9),
        (SUBSETS @ (COSTS[0] * (LABELS > 0)) <= 4) & (SUBSETS[:, ::3] @ [0, 3, 6, 9] == 9),
    ),
    "quotas for some": (
        tb.Polytope([3 * (LABELS == 0), LABELS == 1], [7, 1]),
        (PER_LABEL[:, :2] <= [2, 1]).all(1),
    ),
    "two knapsacks": (tb.Polytope(COSTS, 6), (SUBSETS @ COSTS.T <= 6).all(1)),
    "at least": (
        tb.Polytope([[1] * N, -1 * (LABELS == 1)], [4, -2]),
        (SIZES <= 4) & (PER_LABEL[:, 1] >= 2),
    ),
    "box": (
        tb.Box(np.arange(N) == 0, np.arange(N) < 7),
        (SUBSETS[:, 0] == 1) & ~SUBSETS[:, 7:].any(1),
    ),
}


class Handwritten(tb.Objective):
    def __init__(self, data):
        super().__init__(N)
        self.data = torch.tensor(data).float()

    def forward(self, x):
        return (x @ self.data.to(x).T).tanh().sum(-1)


def objectives(seed):
    rng = np.random.default_rng(seed)
    M, G = rng.random((14, N)) ** 4, rng.random((N, N)) ** 3
    return {
        "facility": tb.FacilityLocation(M),
        "coverage and facility": tb.Coverage(M > 0.4, rng.random(14)) + 2 * tb.FacilityLocation(G),
        "probabilistic": tb.Coverage(M),
        "features": tb.FeatureBased(M),
        "saturated": tb.SaturatedCoverage(M, 0.4),
        "logdet": tb.LogDeterminant(G @ G.T),
        "targeted": tb.FacilityLocation(M, query=M[:, :3], given=M[:, 3:4] / 2),
        "logdet of features": tb.LogDeterminant.from_features(G, given=M[:2]),
        "modular and coverage": tb.Coverage(M > 0.4) + tb.Modular(G[0] - 0.1),
        "modular and logdet": tb.LogDeterminant(G @ G.T) + tb.Modular(G[0]),
        "cut": tb.GraphCut(G),
        "handwritten": Handwritten(M),
        "variance": tb.ExplainedVariance(M, M @ G[0]),
        "variance of groups": tb.ExplainedVariance(np.c_[M, M**2], groups=[*range(N)] * 2),
        "variance and logdet": tb.ExplainedVariance(M) + tb.LogDeterminant(G @ G.T),
        "variance less costs": tb.ExplainedVariance(M) + tb.Modular(-G[0]),
    }


@pytest.mark.parametrize("objective", objectives(0))
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_against_brute_force(objective, name):
    f, (constraint, allowed) = objectives(len(name))[objective], CONSTRAINTS[name]
    values = f(tensor(SUBSETS)).numpy()
    found = tb.select(f, constraint, seed=0)
    position = (2 ** (N - 1 - found.indices)).sum()
    assert allowed[position] and found.value == pytest.approx(values[position], rel=1e-6)
    assert found.value >= (0.9 if name == "exact knapsack" else 0.9999) * values[allowed].max()
    prefixes = [f.value(found.ranking[: size + 1]) for size in range(len(found.indices))]
    assert sorted(found.ranking) == found.indices.tolist()
    assert_close(found.gains.cumsum(), prefixes, 1e-5)
    assert f.gains_can_grow or (np.diff(found.gains) <= 1e-5).all()
    if objective in ("cut", "handwritten", "variance and logdet", "variance less costs"):
        assert found.upper_bound is None
    else:
        assert values[allowed].max() - 1e-9 <= found.upper_bound <= 1.7 * found.value


@pytest.mark.parametrize("objective", ["facility", "features", "cut", "variance"])
@pytest.mark.parametrize("name", ["cardinality", "knapsack", "quotas", "two knapsacks"])
def test_items_that_must_be_in_or_out(objective, name):
    f, (constraint, allowed) = objectives(1)[objective], CONSTRAINTS[name]
    out = np.setdiff1d(tb.select(f, constraint, effort=0).indices, [3])[:2]
    allowed = allowed & (SUBSETS[:, 3] == 1) & ~SUBSETS[:, out].any(1)
    found = tb.select(f, constraint, include=[3], exclude=out, seed=0)
    optimum = f(tensor(SUBSETS[allowed])).max().item()
    assert allowed[(2 ** (N - 1 - found.indices)).sum()] and found.value == pytest.approx(optimum)
    assert objective == "cut" or found.upper_bound >= optimum - 1e-9


@pytest.mark.parametrize("objective", ["facility", "cut"])
def test_a_convex_set_that_is_not_linear(objective):
    f = objectives(2)[objective]
    ball = tb.ConvexSet(N, lambda x: [x >= 0, x <= 1, cp.norm(COSTS @ x) <= 7, x[0] + x[1] == 1])
    allowed = (np.linalg.norm(SUBSETS @ COSTS.T, axis=1) <= 7) & (SUBSETS[:, :2].sum(1) == 1)
    found = tb.select(f, ball, seed=0, effort=0.3)
    optimum = f(tensor(SUBSETS[allowed])).max().item()
    assert allowed[(2 ** (N - 1 - found.indices)).sum()] and found.value == pytest.approx(optimum)
    assert objective == "cut" or found.upper_bound >= optimum - 1e-9


def test_a_python_set_function():
    words = ["tab", "bat", "cod", "doe", "fig", "abcd", "eft"]
    letters = tb.Multilinear(lambda items: len({c for i in items for c in words[i]}), 7, seed=0)
    found = tb.select(letters, tb.Budget(3), seed=0)
    assert (found.value, len(found.indices), found.upper_bound) == (9, 3, None)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("effort", [0, 0.05])
def test_never_worse_than_greedy_and_repeatable(seed, effort):
    rng = np.random.default_rng(seed)
    similarity, costs = rng.random((150, 120)) ** 20, rng.uniform(1, 4, 120)
    served, left = np.zeros(150), 25
    while (costs <= left).any():
        best = ((similarity.T - served).clip(0).sum(1) / costs * (costs <= left)).argmax()
        served, left = np.maximum(served, similarity[:, best]), left - costs[best]
    f, budget = tb.FacilityLocation(similarity), tb.Budget(25, weights=costs)
    found, again = (tb.select(f, budget, seed=1, effort=effort) for _ in range(2))
    assert found.value >= served.sum() - 1e-9 and costs[found.indices].sum() <= 25
    assert (found.value > served.sum() + 1e-9) or not effort
    assert found.indices.tolist() == again.indices.tolist()


@pytest.mark.parametrize("density", [0.2, 0.9])
def test_incremental_marginals_equal_the_gradient(density):
    rng = np.random.default_rng(0)
    f = tb.FacilityLocation(rng.integers(0, 4, (30, 12)) * (rng.random((30, 12)) < density))
    state, x = f.subset_state(), torch.zeros(12, dtype=torch.float64, requires_grad=True)
    for item in rng.integers(12, size=200):
        (state.remove if x[item] else state.add)(item)
        x.data[item] = 1 - x.data[item]
        assert_close(
            [state.value, *state.marginals], [f(x).item(), *torch.autograd.grad(f(x), x)[0]]
        )


@pytest.mark.parametrize(
    ("similarity", "k", "size"),
    [
        (np.ones((20, 20)), 7, 7),
        (np.zeros((4, 9)), 7, 7),
        (np.eye(3), 7, 3),
        (np.eye(3), 0, 0),
        ([[2]], 1, 1),
    ],
)
def test_ties_and_extreme_budgets(similarity, k, size):
    found = tb.select(tb.FacilityLocation(similarity), tb.Budget(k))
    assert len(set(found.indices)) == size and found.value == pytest.approx(found.upper_bound)


def test_costs_that_fill_the_budget_up_to_rounding():
    found = tb.select(tb.Coverage(np.eye(4)), tb.Budget(0.3, weights=[0.1, 0.1, 0.1, 0]))
    assert found.indices.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_data_does_not_matter(scale):
    similarity = np.random.default_rng(0).random((40, 30)) ** 6
    plain = tb.select(tb.FacilityLocation(similarity), tb.Budget(5), seed=0)
    budget = tb.Budget(5 * scale, weights=[scale] * 30)
    scaled = tb.select(tb.FacilityLocation(similarity * scale), budget, seed=0)
    assert scaled.indices.tolist() == plain.indices.tolist()
    assert scaled.upper_bound / scale == pytest.approx(plain.upper_bound, rel=1e-2)


def test_every_kind_of_matrix_gives_the_same_result():
    clean = (np.random.default_rng(0).random((30, 25)) < 0.15).astype(float)
    frozen = clean.copy()
    frozen.flags.writeable = False
    forms = [clean.astype(bool), clean.astype(np.uint8), clean.astype(np.float16), frozen]
    forms += [clean.tolist(), pd.DataFrame(clean), tensor(clean).int(), tensor(clean).to_sparse()]
    kinds = ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    forms += [sp.coo_matrix(clean.astype(bool)).asformat(kind) for kind in kinds]
    expected = tb.select(tb.FacilityLocation(clean), tb.Budget(4), seed=0)
    for form in forms:
        found = tb.select(tb.FacilityLocation(form), tb.Budget(4), seed=0)
        assert found.indices.tolist() == expected.indices.tolist()
        assert (found.value, found.upper_bound) == (expected.value, expected.upper_bound)


@pytest.mark.parametrize(
    ("constraint", "options", "message"),
    [
        (tb.Budget(1), {"include": [0, 1]}, "no subset satisfies"),
        (tb.Budget(1.5, equal=True), {}, "no subset satisfies"),
        (tb.Budget(1), {"include": [0], "exclude": [0]}, "both"),
        (tb.Budget(1), {"include": [3]}, "outside 0 to 2"),
        (tb.Box(0.2, 0.8), {}, "neither"),
        (tb.Partition([0, 1], 1), {}, "shape mismatch"),
    ],
)
def test_impossible_requests(constraint, options, message):
    with pytest.raises(ValueError, match=message):
        tb.select(tb.Coverage(np.eye(3)), constraint, **options)


@pytest.mark.parametrize("seed", range(6))
def test_tabu_search_alone_finds_the_optimum_under_quotas(seed):
    rng, subsets = np.random.default_rng(seed), all_subsets(14)
    data = rng.random((40, 14)) ** 4
    f = tb.Coverage(data > 0.4, rng.random(40)) if seed % 2 else tb.FacilityLocation(data)
    rows = np.arange(14) % 3 == np.array([[0], [1]])  # the third group has no quota
    problem = SubsetProblem(tb.Polytope(rows, 2), 14, np.arange(14) == 0, np.arange(14) > 10)
    search = Search(WorkingSubset(f.subset_state(), problem))
    search.working.move_to(np.isin(range(14), [0, 1, 2, 3, 4, 5, 8]))
    search.working.measure_usual()
    search.record()
    tabu_search(search, 2e6, np.inf, random.Random(seed))
    allowed = (subsets @ rows.T <= 2).all(1) & (subsets[:, 0] == 1) & ~subsets[:, 11:].any(1)
    assert problem.violation(search.best) == 0 and search.best[0]
    assert f.value(search.best) == pytest.approx(f(tensor(subsets[allowed])).max().item())


@pytest.mark.parametrize(("moves_per_member", "is_cut_short"), [(8, True), (40, False)])
def test_a_short_annealing_run_stops_if_it_gains_nothing(moves_per_member, is_cut_short):
    f = tb.Coverage(np.eye(80), weights=np.arange(1, 81))  # greedy's subset is the best

    def spent(work, moves=np.inf):
        checks = itertools.count()  # of the clock, which come every four moves
        search = Search(WorkingSubset(f.subset_state(), SubsetProblem(tb.Budget(20), 80)))
        search.complete(np.zeros(80, bool))
        search.tick, before = lambda: 4 * next(checks) >= moves, search.working.work
        anneal(search, work, np.inf, random.Random(0))
        assert search.best.tolist() == [False] * 60 + [True] * 20
        return search.working.work - before

    allowed = spent(1e18, moves=20 * moves_per_member)
    assert spent(allowed) / allowed < 0.25 if is_cut_short else spent(allowed) >= allowed


@pytest.mark.parametrize("name", objectives(0))
def test_an_objective_is_freed_without_a_garbage_collection(name):
    tb.select(objectives(0)[name], tb.Budget(3))  # compiling leaves cycles of its own
    f = objectives(0)[name]
    alive = weakref.ref(f)
    gc.disable()
    try:
        tb.select(f, tb.Budget(3))
        del f
        assert alive() is None
    finally:
        gc.enable()


def test_no_gradient_is_begun_that_the_time_limit_cannot_pay_for(monkeypatch):
    f = tb.LogDeterminant.from_features(np.random.default_rng(0).random((60, 4)), metric="rbf")
    calls = []
    f.register_forward_hook(lambda *_: calls.append(1))
    monkeypatch.setattr(f, "gradient_cost", lambda: 1e10)
    assert len(tb.select(f, tb.Budget(5), effort=1e6, time_limit=0.3).indices) == 5
    assert not calls


def test_a_time_limit_of_zero_gives_greedy():
    f = objectives(0)["facility"]
    assert (
        tb.select(f, tb.Budget(3), time_limit=0).value == tb.select(f, tb.Budget(3), effort=0).value
    )


@pytest.mark.parametrize(
    "constraint", [tb.Box(), tb.Budget(4), tb.Partition(LABELS, [2, 1, 1], equal=True)], ids=repr
)
def test_rounding_keeps_the_marginals_and_the_value(constraint):
    x, f = constraint.project(torch.rand(N, dtype=torch.float64)), objectives(0)["facility"]
    draws = np.array(
        [np.isin(range(N), tb.round_to_subset(x, constraint, seed=s)) for s in range(1000)]
    )
    assert constraint.contains(draws * 1.0, atol=0)
    assert_close(draws.mean(0), x, 0.05)
    assert f(tensor(draws)).mean() >= f(x) - 0.05


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_rounding_is_always_feasible(name):
    constraint, allowed = CONSTRAINTS[name]
    for seed in range(20):
        indices = tb.round_to_subset(constraint.project(torch.rand(N) * 2), constraint, seed=seed)
        assert allowed[(2 ** (N - 1 - indices)).sum()] and len(indices)
    with pytest.raises(ValueError, match="project it first"):
        tb.round_to_subset(np.ones(N), constraint)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_rows_are_rounded_each_to_a_feasible_subset(name):
    constraint, allowed = CONSTRAINTS[name]
    x = constraint.project(torch.rand(2, 3, N) * 2)
    found = tb.round_to_subset(x, constraint, seed=0)
    assert [len(part) for part in found] == [3, 3]
    assert all(allowed[(2 ** (N - 1 - indices)).sum()] for part in found for indices in part)
    x[1, 2] = 1
    with pytest.raises(ValueError, match="project it first"):
        tb.round_to_subset(x, constraint)


def test_rows_keep_their_own_marginals_in_independent_draws():
    x = tb.Budget(4).project(torch.rand(2, 1, N)).expand(2, 1000, N)
    found = tb.round_to_subset(x, tb.Budget(4), seed=0)
    draws = np.array([[np.isin(range(N), indices) for indices in part] for part in found])
    assert_close(draws.mean(1), x[:, 0], 0.05)


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 400)])
def test_lazy_greedy_picks_what_eager_greedy_does(weights):
    features, picked = np.random.default_rng(0).random((200, 400)) ** 6, []
    costs = np.ones(400) if weights is None else weights
    while (fits := (costs <= 25 - costs[picked].sum()) & ~np.isin(range(400), picked)).any():
        loads = features[:, picked].sum(1, keepdims=True)
        picked.append(((np.sqrt(loads + features) - np.sqrt(loads)).sum(0) / costs * fits).argmax())
    f, budget = tb.FeatureBased(features), tb.Budget(25, weights=weights)
    assert tb.select(f, budget, effort=0).indices.tolist() == sorted(picked)


class Counted:
    def __init__(self, n=60):
        self.similarity, self.calls = np.random.default_rng(0).random((n, n)) ** 8, 0

    def __call__(self, items):
        self.calls += 1
        return self.similarity[:, items].max(1, initial=0).sum()


def test_a_function_declared_submodular_is_evaluated_lazily_and_bounded():
    function, budget = Counted(), tb.Budget(10)
    found = tb.select(tb.Multilinear(function, 60, submodular=True), budget, effort=0)
    exact = tb.FacilityLocation(function.similarity)
    assert found.ranking.tolist() == tb.select(exact, budget, effort=0).ranking.tolist()
    assert function.calls < 60 * 10 / 2 and found.upper_bound >= tb.select(exact, budget).value


@pytest.mark.parametrize("most", [1, 2, 40, 100, 700])
@pytest.mark.parametrize("submodular", [False, True])
@pytest.mark.parametrize(
    "constraint", [tb.Budget(8), tb.Budget(8, weights=[1, 2] * 30, equal=True)]
)
def test_max_evaluations_caps_the_calls(most, submodular, constraint):
    function = Counted()
    f = tb.Multilinear(function, 60, submodular=submodular)
    found = tb.select(f, constraint, effort=50, max_evaluations=most, seed=0)
    assert function.calls <= most and found.value == pytest.approx(function(found.indices))
    assert constraint.contains(np.isin(range(60), found.indices)) and len(found.indices) >= 4


@pytest.mark.parametrize("k", [10, 40])
def test_a_pruned_search_keeps_true_values_and_bounds(k):
    f = tb.FacilityLocation.from_features(np.random.default_rng(k).normal(size=(300, 2)))
    found, longer = (tb.select(f, tb.Budget(k), seed=0, effort=effort) for effort in (1, 5))
    similarity, members = f.matrix.numpy(), found.indices
    assert found.value == pytest.approx(similarity[:, members].max(1).sum(), rel=1e-12)
    assert longer.value <= found.upper_bound <= 1.001 * found.value
    for item in members:  # no single exchange improves it
        rest = similarity[:, members[members != item]].max(1, keepdims=True)
        assert np.maximum(similarity, rest).sum(0).max() <= found.value * (1 + 1e-12)


@pytest.fixture
def ctrl_c():
    """A shell's background job starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_gets_through_and_the_bar_shows(capsys, ctrl_c):
    f = tb.Coverage(sp.random_array((500, 500), density=0.02, rng=0) > 0)
    tb.select(f, tb.Budget(30), effort=0.1, progress=True)
    assert "100/100" in capsys.readouterr().err
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        tb.select(f, tb.Budget(30), effort=1e6, time_limit=60)


@pytest.mark.parametrize("effort", [0, 1])
def test_picks_that_add_nothing_are_those_worth_most_alone(effort):
    similarity = np.random.default_rng(0).random((2, 40))
    found = tb.select(tb.FacilityLocation(similarity), tb.Budget(9), effort=effort, seed=0)
    spare = np.setdiff1d(found.indices, similarity.argmax(1))
    left_out = np.setdiff1d(range(40), found.indices)
    assert np.sort(similarity.sum(0)[spare])[1] >= similarity.sum(0)[left_out].max()
