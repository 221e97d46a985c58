"""What holds for every objective, against set functions written out in NumPy."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from oracles import all_subsets, assert_close, multilinear, tensor, trap
from scipy.spatial.distance import cdist

import torch_boost as tb

N = 7
rng = np.random.default_rng(0)
M = rng.random((5, N)) * (rng.random((5, N)) < 0.7)
M[2], W = 0, rng.random(5)
G = rng.random((N, N)) * (rng.random((N, N)) < 0.6)
K, H = G @ G.T, -(G + G.T)
HELD, STACKED = G[:5, :2] / 3, np.r_[M.T, M[:2, :5]]
RBF = np.exp(-cdist(STACKED, STACKED, "sqeuclidean") / cdist(M.T, M.T, "sqeuclidean").mean())


def volume(kernel, s):
    return np.linalg.slogdet(np.eye(len(s)) + kernel * np.outer(s, s))[1]


def facility(s):
    return W @ (M * s).max(1)


def cut(s):
    return s @ G @ (1 - s)


# name: (build from a matrix, the matrix, the set function)
OBJECTIVES = {
    "facility": (lambda m: tb.FacilityLocation(m, W), M, facility),
    "coverage": (lambda m: tb.Coverage(m, W), M, lambda s: W @ (1 - (1 - M * s).prod(1))),
    "sqrt": (lambda m: tb.FeatureBased(m, weights=W), M, lambda s: W @ np.sqrt(M @ s)),
    "log1p": (lambda m: tb.FeatureBased(m, "log1p"), M, lambda s: np.log1p(M @ s).sum()),
    "saturated": (
        lambda m: tb.SaturatedCoverage(m, 0.4),
        M,
        lambda s: np.minimum(M @ s, 0.4 * M.sum(1)).sum(),
    ),
    "logdet": (
        tb.LogDeterminant,
        K,
        lambda s: np.linalg.slogdet(np.eye(N) + K * np.outer(s, s))[1],
    ),
    "cut": (tb.GraphCut, G, cut),
    "quadratic": (tb.Quadratic, H, lambda s: (s / 2 - 1) @ H @ s),
    "falling quadratic": (lambda m: tb.Quadratic(m, [1] * N), H, lambda s: s @ H @ s / 2 + s.sum()),
    "sum": (
        lambda m: tb.FacilityLocation(m, W) + np.float64(0.5) * tb.GraphCut(G),
        M,
        lambda s: facility(s) + 0.5 * cut(s),
    ),
    "given and query": (
        lambda m: tb.FacilityLocation(m, W, given=HELD, query=G[:5], eta=0.8),
        M,
        lambda s: W @ (np.minimum((M * s).max(1), 0.8 * G[:5].max(1)) - HELD.max(1)).clip(0),
    ),
    "logdet given": (
        lambda m: tb.LogDeterminant(m, given=[1, 4]),
        K,
        lambda s: (
            volume(K, np.maximum(s, np.isin(range(N), [1, 4])))
            - volume(K, np.isin(range(N), [1, 4]))
        ),
    ),
    "logdet of features": (
        lambda m: tb.LogDeterminant.from_features(m, noise=0.5, given=M[:2, :5]),
        M.T,
        lambda s: (
            volume(2 * STACKED @ STACKED.T, np.r_[s, 1, 1])
            - volume(2 * STACKED @ STACKED.T, np.r_[0 * s, 1, 1])
        ),
    ),
    "rbf logdet of features": (
        lambda m: tb.LogDeterminant.from_features(m, metric="rbf", given=M[:2, :5]),
        M.T,
        lambda s: volume(RBF, np.r_[s, 1, 1]) - volume(RBF, np.r_[0 * s, 1, 1]),
    ),
    "with a modular term": (
        lambda m: tb.FacilityLocation(m, W) + 2 * tb.Modular(G[0] - 0.3),
        M,
        lambda s: facility(s) + 2 * (G[0] - 0.3) @ s,
    ),
    "trap": (lambda m: tb.Trap(3), M, trap),
}


@pytest.fixture(
    params=[(name, form) for name in OBJECTIVES for form in ("dense", "sparse")], ids=str
)
def case(request):
    name, form = request.param
    build, matrix, set_function = OBJECTIVES[name]
    return build(sp.csr_array(matrix) if form == "sparse" else matrix), set_function


def gradient(f, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(f(x), x)[0]


def test_values_marginals_and_monotonicity_match_enumeration(case):
    f, set_function = case
    subsets, least_gain, state, held = all_subsets(N), np.inf, f.subset_state(), np.zeros(N)
    assert_close(f(tensor(subsets)), [set_function(s) for s in subsets])
    for s in subsets[::9]:
        for j in np.flatnonzero(s != held):
            (state.add if s[j] else state.remove)(j)
        held = s
        gains = [set_function(np.maximum(s, e)) - set_function(s * (1 - e)) for e in np.eye(N)]
        value, marginals = state.value + state.offset, state.gains(np.arange(N))
        assert_close([value, f.value(np.flatnonzero(s))], [set_function(s)] * 2)
        assert_close(marginals, gains)
        state.recompute() if s[-1] else None
        least_gain = min(least_gain, *gains)
    assert f.monotone == (least_gain > -1e-12)


def test_rounding_keeps_the_value_exactly_when_it_says_so(case):
    f, set_function = case
    x = torch.rand(N, dtype=torch.float64)
    assert f.rounding_keeps_value == bool(abs(f(x) - multilinear(set_function, x)) < 1e-9)


@pytest.mark.parametrize("point", [[0] * N, [1] * N, [1, 0.3, 0, 1, 0.8, 0, 0.5]])
def test_gradients_are_finite_and_right_on_the_boundary(case, point):
    f, set_function = case
    x = tensor(point)
    steps = torch.diag(torch.where(x == 1, -1e-8, 1e-8).double())
    assert_close(gradient(f, x), (f(x + steps) - f(x)) / steps.diag(), 1e-4)
    if f.rounding_keeps_value:
        assert_close(gradient(f, x), gradient(lambda v: multilinear(set_function, v), x))


def test_second_derivatives(case):
    x = (torch.rand(N, dtype=torch.float64) / 2).requires_grad_()
    assert torch.autograd.gradgradcheck(case[0], x)
    assert (torch.autograd.functional.hessian(case[0], x) <= 1e-12).all()


def test_minibatches_average_to_the_whole(case):
    f, x = case[0], torch.rand(N, dtype=torch.float64)
    if f.rows is None:
        with pytest.raises(ValueError, match="batch"):
            f(x, [0])
    else:
        batches = [torch.tensor([i, (i + 3) % f.rows]) for i in range(f.rows)]
        assert_close(sum(f(x, batch) for batch in batches) / f.rows, f(x))


def test_dtypes_copies_and_shapes(case):
    f, x = case[0], torch.rand(2, 3, N)
    assert f(x).shape == (2, 3) and f(x).dtype == torch.float32
    assert f(x.bfloat16()).dtype == torch.bfloat16
    for twin in (copy.deepcopy(f).float(), pickle.loads(pickle.dumps(f))):
        assert_close(twin(x), f(x.double()), 1e-4)
    with pytest.raises(ValueError, match="shape mismatch"):
        f(torch.rand(N + 1))


@pytest.mark.parametrize("name", [name for name in OBJECTIVES if name != "trap"])
@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_reach_the_data(name, sparse):
    build, matrix, _ = OBJECTIVES[name]
    x, pattern = torch.rand(N, dtype=torch.float64), tensor(matrix).to_sparse()

    def value(scales, batch=None):
        entries = pattern.values() * scales[pattern.indices().sum(0)]  # keeps a matrix symmetric
        data = torch.sparse_coo_tensor(
            pattern.indices(), entries, matrix.shape, check_invariants=True
        )
        f = build(data if sparse else data.to_dense())
        return f(x, None if f.rows is None else batch)

    scales = torch.ones(2 * N, dtype=torch.float64, requires_grad=True)
    assert_close(value(scales), build(matrix)(x))
    assert torch.autograd.gradcheck(value, scales)
    assert torch.autograd.gradcheck(lambda s: value(s, [3, 0, 3]), scales)


def test_a_parameter_is_read_again_after_it_is_trained():
    f = tb.FacilityLocation(torch.nn.Parameter(tensor([[1, 2]])))
    optimizer = torch.optim.SGD(f.parameters(), lr=5)
    assert f.value([0, 1]) == 2
    (-f(tensor([1, 0]))).backward()
    optimizer.step()
    assert f.value([0, 1]) == 6 and tb.select(f, tb.Budget(1)).indices.tolist() == [0]


def test_the_sampled_extension_is_unbiased():
    values = {tuple(np.flatnonzero(s)): facility(s) for s in all_subsets(N)}

    def function(items):
        return values[tuple(items)]

    f = tb.Multilinear(function, N, samples=20_000, seed=0)
    x = tensor([0, 1, 0.5, 0.2, 0.7, 0.4, 0.9])
    assert_close(f(x), multilinear(facility, x), 0.01)
    assert_close(gradient(f, x), gradient(lambda v: multilinear(facility, v), x), 0.01)
    assert f.value([1, 2]) == function([1, 2])


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "rbf", "manhattan"])
@pytest.mark.parametrize("neighbors", [None, 4])
def test_similarities_from_features(metric, neighbors):
    X = np.random.default_rng(0).normal(size=(12, 3))
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    squared = (((unit[:, None] - unit) if metric == "cosine" else (X[:, None] - X)) ** 2).sum(-1)
    squared = cdist(X, X, "cityblock") if metric == "manhattan" else squared
    kept = squared <= np.sort(squared)[:, [(neighbors or 12) - 1]]
    expected = {
        "euclidean": squared[kept].max() - squared,
        "manhattan": squared[kept].max() - squared,
        "cosine": (1 + unit @ unit.T) / 2,
        "rbf": np.exp(-squared / squared[kept].mean()),
    }[metric]

    def build(features):
        return tb.FacilityLocation.from_features(features, neighbors=neighbors, metric=metric)

    for features in (X, pd.DataFrame(X), sp.csr_matrix(X), X.tolist()):
        assert_close(build(features).matrix.to_dense(), expected * kept)
    x = torch.rand(12, dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda v: build(v)(x), tensor(X, requires_grad=True))


def test_wide_sparse_features_and_many_items_never_become_dense():
    wide = sp.random_array((40, 10**6), density=1e-5, rng=np.random.default_rng(0), format="csr")
    narrow = wide[:, np.unique(wide.indices)].toarray()
    pair = (tb.FacilityLocation.from_features(X, neighbors=3) for X in (wide, narrow))
    assert_close(*(f.matrix.to_dense() for f in pair))
    many = tb.FacilityLocation.from_features(np.arange(60_000.0)[:, None], neighbors=3)
    assert many.value([100]) == 4 + 3 + 3


@pytest.mark.parametrize(
    "build",
    [
        lambda: tb.FacilityLocation.from_features(np.zeros((10**6, 2))),
        lambda: tb.FacilityLocation(np.broadcast_to(1.0, (10**6, 10**6))),
        lambda: tb.Coverage(torch.ones(1).expand(10**6, 10**6)),
    ],
)
def test_a_dense_matrix_that_cannot_fit_is_refused(build):
    with pytest.raises(MemoryError, match="sparse"):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.FacilityLocation([[1, 2], [3, np.nan]]), "NaN at row 1, column 1"),
        (lambda: tb.FacilityLocation(sp.coo_array([[0, np.nan]])), "NaN at row 0, column 1"),
        (lambda: tb.FacilityLocation([[1, -2]]), r"negative value at row 0, column 1.*S - S.min"),
        (lambda: tb.FacilityLocation([1, 2]), "matrix"),
        (lambda: tb.FacilityLocation.from_features([[0], [np.nan]]), "row 1, column 0"),
        (lambda: tb.FacilityLocation.from_features([[0]], metric="l7"), "metric"),
        (lambda: tb.Coverage([[2]]), "above 1"),
        (lambda: tb.Coverage([[1]], [1, 1]), "weights"),
        (lambda: tb.Coverage([[1]], [-1]), "weights has a negative"),
        (lambda: tb.Coverage([[1]])([1], batch=[1]), "batch"),
        (lambda: tb.Influence([[0, 3], [0, 0]]), "probability="),
        (lambda: tb.LogDeterminant([[1, 2], [2, 1]]), "semidefinite"),
        (lambda: tb.LogDeterminant([[1, 1], [0, 1]]), "asymmetric"),
        (lambda: tb.GraphCut([[1, 1]]), "square"),
        (lambda: tb.Quadratic([[1]]), "not submodular"),
        (lambda: tb.Trap(1) + tb.Trap(2), "shape mismatch"),
        (lambda: -1 * tb.Trap(1), "at least 0"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("neighbors", [None, 12])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
def test_served_and_given_rows(metric, neighbors):
    X, Q, P = (np.random.default_rng(n).normal(size=(n, 3)) for n in (12, 9, 2))
    name = {"euclidean": "sqeuclidean", "manhattan": "cityblock"}.get(metric, metric)
    f = tb.FacilityLocation.from_features(X, served=Q, given=P, metric=metric, neighbors=neighbors)
    saved = cdist(Q, P, name).min(1) - cdist(Q, np.r_[P, X[[2, 5]]], name).min(1)
    assert f.value([2, 5]) == pytest.approx(saved.sum() / (2 if metric == "cosine" else 1))
    with pytest.raises(ValueError, match="served has 2 columns"):
        tb.FacilityLocation.from_features(X, served=Q[:, :2])


def test_conditional_values_equal_submodlibs():
    submodlib = pytest.importorskip("submodlib")
    S, Q, P = (np.random.default_rng(width).random((N, width)) for width in (N, 2, 3))
    S, common = (S + S.T) / 2, {"n": N, "data_sijs": (S + S.T) / 2}
    query = {"num_queries": 2, "query_sijs": Q, "magnificationEta": 0.9}
    given = {"num_privates": 3, "private_sijs": P * 0.7}
    pairs = [
        (submodlib.FacilityLocationMutualInformationFunction(**common, **query), {"query": Q}),
        (submodlib.FacilityLocationConditionalGainFunction(**common, **given), {"given": P * 0.7}),
        (
            submodlib.FacilityLocationConditionalMutualInformationFunction(
                **common, **query, **given
            ),
            {"query": Q, "given": P * 0.7},
        ),
    ]
    held = {"num_privates": 2, "private_sijs": K[2:, :2], "private_private_sijs": K[:2, :2]}
    peer = submodlib.LogDeterminantConditionalGainFunction(
        n=N - 2, lambdaVal=1, data_sijs=K[2:, 2:], **held
    )
    for items in ({0}, {1, 4}, {0, 2, 3}):
        for theirs, options in pairs:
            assert_close(
                tb.FacilityLocation(S, eta=0.9, **options).value(items),
                theirs.evaluate(items),
                1e-5,
            )
        assert_close(
            tb.LogDeterminant(K, given=[0, 1]).value({j + 2 for j in items}),
            peer.evaluate(items),
            1e-4,
        )


@pytest.mark.parametrize(
    "build",
    [
        tb.FacilityLocation,
        lambda data: tb.FacilityLocation(data.T),
        lambda data: tb.FacilityLocation(data.expand(2, -1, -1)),
        tb.Coverage,
        tb.FeatureBased,
        tb.LogDeterminant,
        lambda data: tb.ExplainedVariance(data, W[[0, 1, 2, 3, 4, 0, 1]]),
    ],
)
def test_an_objective_follows_data_that_fused_adam_trains(build):
    data = torch.nn.Parameter(tensor(0.1 + (K + np.eye(N)) / (2 * K.max() + 2)))

    def answers(f):
        x = torch.linspace(0.1, 0.9, N, dtype=torch.float64)
        with torch.no_grad():
            found = f(x).sum().item()
        if f.batched_arguments:
            return [found, f(x).sum().item()]
        return [found, f(x).item(), f.value([0, 2]), *tb.select(f, tb.Budget(2), effort=0).gains]

    f = build(data)
    before = answers(f)
    data.grad = tensor(np.sin(G + G.T + 3) - np.eye(N))
    torch.optim.Adam([data], 0.02, fused=True).step()
    assert answers(f) != before
    assert_close(answers(f), answers(build(data.detach().clone())))
