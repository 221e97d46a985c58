"""`ExplainedVariance`, against NumPy's least squares and scikit-learn's `Ridge`."""

import copy
import itertools
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import torch
from oracles import all_subsets, assert_close, explained, tensor
from simulated import SimulatedDevice
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge

import torch_boost as tb

P = 7
RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, P)) @ RNG.normal(size=(P, P)) + RNG.normal(size=P)
Y = X @ RNG.normal(size=(P, 3)) + RNG.normal(size=(30, 3))
NAMES = list("gfedcba")
GROUPS = np.array([2, 0, 1, 0, 3, 2, 2])


def from_sums(X, y=None, intercept=True, **options):
    sums = {"count": len(X), "x_sum": X.sum(0)} if intercept else {}
    if y is None:
        return tb.ExplainedVariance.from_gram(X.T @ X, **sums, **options)
    sums |= {"y_sum": y.sum(0)} if intercept else {}
    return tb.ExplainedVariance.from_gram(X.T @ X, X.T @ y, (y**2).sum(), **sums, **options)


def from_large_sparse(X, y=None, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_boost.objectives.variance.objective._DENSIFY_UP_TO", 0)
        return tb.ExplainedVariance(sp.csr_array(X), y, **options)


BUILDS = [tb.ExplainedVariance, from_sums, from_large_sparse]
# Each has X, y and the options.
CASES = {
    "one target": (X, Y[:, 0], {}),
    "many targets": (X, Y, {}),
    "no target": (X, None, {}),
    "no intercept": (X, Y, {"intercept": False}),
    "ridge": (X, Y, {"ridge": 20.0}),
    "groups": (X, Y, {"groups": GROUPS, "ridge": 2.0}),
    "wide": (X[:4], Y[:4, 0], {}),
    "wide, no target": (X[:4], None, {"ridge": 0.5}),
    "wide groups": (X[:5], Y[:5], {"groups": GROUPS}),
    "degenerate": (
        np.c_[X[:, :3], X[:, 0], np.full(30, 0.1), X[:, 1] - X[:, 2], 0 * X[:, 0]],
        Y,
        {},
    ),
    "one-hot": (
        np.c_[np.eye(3)[np.arange(30) % 3], X[:, :4]],
        Y,
        {"groups": [0, 0, 0, 1, 2, 3, 3]},
    ),
    "units": (X * 10.0 ** np.array([-90, -9, 0, 3, 9, 15, 90]), Y[:, 0], {}),
}


@pytest.fixture(
    params=itertools.product(CASES, BUILDS), ids=lambda pair: f"{pair[0]}-{pair[1].__name__}"
)
def case(request):
    """The objective, and its set function as a share of the total."""
    (X, y, options), build = CASES[request.param[0]], request.param[1]
    f, groups = build(X, y, **options), np.array(options.get("groups", range(P)))
    fit = {name: value for name, value in options.items() if name != "groups"}
    return f, lambda s: explained(X, y, np.flatnonzero(s[groups]), **fit) / f.total


def gradient(f, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(f(x), x)[0]


def test_every_subset_has_the_value_of_least_squares(case):
    f, share = case
    subsets = all_subsets(f.n)
    expected = [share(s) for s in subsets]
    assert_close([f.value(s == 1) / f.total for s in subsets], expected)
    assert_close(f(tensor(subsets)) / f.total, expected, 1e-6)


def test_marginals_and_swaps_stay_right_along_a_random_walk(case):
    f, share = case
    state, s, items = f.subset_state(), np.zeros(f.n), np.eye(f.n)
    for step, j in enumerate(np.random.default_rng(0).integers(f.n, size=300)):
        (state.remove if s[j] else state.add)(j)
        s[j] = 1 - s[j]
        if step % 25:
            continue
        gains = [share(np.maximum(s, e)) - share(s * (1 - e)) for e in items]
        assert_close([state.value, *state.marginals] / np.array(f.total), [share(s), *gains], 1e-8)
        members, outside = np.flatnonzero(s)[:0:-1], np.flatnonzero(s == 0)
        overlaps = np.empty((len(members), f.n))
        state.write_overlaps(members, overlaps) if len(members) else None
        for member, row in zip(members, overlaps):
            priced = state.value + state.marginals + row - state.marginals[member]
            swapped = [share(s - items[member] + items[j]) for j in outside]
            assert_close(priced[outside] / f.total, swapped, 1e-8)
        state.recompute() if step == 200 else None


def test_select_finds_the_optimum_of_every_size(case):
    f, share = case
    for k in range(f.n + 1):
        best = max(share(s) for s in all_subsets(f.n) if s.sum() == k)
        found = tb.select(f, tb.Budget(k), seed=0)
        assert len(found.indices) == k and found.upper_bound / f.total >= best - 1e-12
        assert_close([found.value / f.total, found.gains.sum() / f.total], [best] * 2, 1e-8)


@pytest.mark.parametrize("point", [[0] * P, [1] + [0] * 6, [1, 0.3, 0, 0, 0.8, 0, 0.5]])
def test_gradients_are_right_on_the_boundary(case, point):
    f, x = case[0], tensor(point[: case[0].n])
    steps, slopes = 1e-7 * (0.6 - x).sign(), gradient(f, x) / f.total
    assert torch.allclose(slopes, (f(x + steps.diag()) - f(x)) / steps / f.total, 0.01, 1e-4)
    assert min(slopes.min(), gradient(f, 1 + 0 * x).min() / f.total) > -1e-6


@pytest.mark.parametrize("name", ["one target", "no target", "groups", "wide", "wide, no target"])
@pytest.mark.parametrize("build", [tb.ExplainedVariance, from_sums])
def test_derivatives_in_x_and_in_the_data(name, build):
    X, y, options = CASES[name]
    data = [tensor(part[:12], requires_grad=True) for part in (X, y) if part is not None]
    f = build(*(part.detach() for part in data), **options)
    x = (0.1 + 0.8 * torch.rand(f.n, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradgradcheck(f, x)
    assert_close(build(*data, **options)(x), f(x), 1e-8)
    for point in (x, (torch.arange(f.n) < 2).double().requires_grad_()):
        assert torch.autograd.gradcheck(
            lambda x, *data: build(*data, **options)(x), (point, *data), atol=1e-3, fast_mode=True
        )


@pytest.mark.parametrize(("y", "softness"), [(Y[:, :1], 0.2), (Y, 0.5)])
@pytest.mark.parametrize("rows", [30, 4])
def test_a_fractional_point_is_a_ridge_fit(y, softness, rows):
    x, Z, y = RNG.uniform(0.1, 0.9, P), X[:rows] - X[:rows].mean(0), y[:rows] - y[:rows].mean(0)
    gram = Z.T @ Z + 3 * np.eye(P)
    weights = np.linalg.solve(gram + np.diag(softness * gram.diagonal() * (1 - x) / x), Z.T @ y)
    value = tb.ExplainedVariance(X[:rows], y, ridge=3)(x).item()
    assert value == pytest.approx((weights * (Z.T @ y)).sum(), rel=1e-6)


def test_a_gradient_keeps_its_digits_where_more_columns_than_rows_are_used():
    x = tensor([1, 1e-3, 1e-3, 1, 1e-3, 1e-3, 1e-3])
    expected = gradient(from_sums(X[:5], Y[:5]), x)
    assert_close(gradient(tb.ExplainedVariance(X[:5], Y[:5]), x) / expected, 1, 1e-4)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("y", [Y[:, 0], Y, None], ids=["one", "many", "none"])
@pytest.mark.parametrize(("ridge", "intercept"), [(0, True), (7, True), (7, False)])
def test_coefficients_are_scikit_learns_in_the_order_given(build, y, ridge, intercept):
    f, order = build(X, y, ridge=ridge, intercept=intercept), [5, 0, 3]
    model = Ridge(ridge, fit_intercept=intercept).fit(X[:, order], X if y is None else y)
    assert f.coefficients(order).shape == model.coef_.T.shape
    assert_close(f.coefficients(order), model.coef_.T)
    assert_close(f.intercept(order), model.intercept_)
    assert len(f.coefficients([])) == 0 and f.value([]) == 0


@pytest.mark.parametrize("build", BUILDS)
def test_a_constant_gets_no_weight_and_copies_share_theirs(build):
    f = build(np.c_[X[:, 0], np.full(30, 0.1), X[:, 0]], 4 * X[:, 0] + 1)
    assert_close([*f.coefficients([0, 1, 2]), f.intercept([0, 1, 2])], [2, 0, 2, 1])


def test_offsets_and_near_copies_keep_their_digits():
    seconds = RNG.integers(1000, size=(30, 2))
    stamps = np.c_[seconds, seconds.sum(1)] + 1_700_000_000_000
    for data in (stamps, torch.from_numpy(stamps)):
        value = tb.ExplainedVariance(data, Y).value([0, 1, 2])
        assert value == pytest.approx(explained(seconds, Y, [0, 1]), rel=1e-12)
    near = np.c_[X[:, 0], X[:, 0] + 1e-5 * X[:, 1], X[:, 2:]]
    f = tb.ExplainedVariance(near, X[:, 1])
    assert tb.select(f, tb.Budget(2), seed=0).indices.tolist() == [0, 1]
    assert_close(f.coefficients([0, 1]) / 1e5, [-1, 1])


def test_rounding_in_float32_is_not_fitted():
    rows = (RNG.normal(size=(200, 3)) @ RNG.normal(size=(3, 40))).astype(np.float32)
    y = (rows[:, 0] + RNG.normal(size=200)).astype(np.float32)
    widened = (rows.T @ rows).astype(float), (rows.T @ y).astype(float)
    for f in (
        tb.ExplainedVariance(rows, y, intercept=False),
        from_sums(rows, y, intercept=False),
        tb.ExplainedVariance.from_gram(*widened),
    ):
        found = tb.select(f, tb.Budget(10), seed=0, effort=0.3)
        expected = explained(rows, y, [0, 1, 2], intercept=False)
        assert found.value == pytest.approx(expected, rel=1e-4)
        assert abs(f.coefficients(found.indices)).max() < 100


def test_a_huge_column_does_not_hide_the_choice_among_the_rest():
    rows = X * np.r_[1e7, np.ones(P - 1)]
    rest = X[:, 1:] - Ridge(0).fit(X[:, :1], X[:, 1:]).predict(X[:, :1])
    best = max(itertools.combinations(range(P - 1), 2), key=lambda s: explained(rest, None, [*s]))
    found = tb.select(tb.ExplainedVariance(rows), tb.Budget(3), seed=0)
    assert found.indices.tolist() == [0, best[0] + 1, best[1] + 1]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_tables_names_are_kept(convert):
    columns = dict(zip(NAMES, X.T.copy()))
    f, plain = tb.ExplainedVariance(convert(columns), Y), tb.ExplainedVariance(X, Y)
    found = tb.select(f, tb.Budget(3), include=["a"], exclude=["g"], seed=0)
    assert found.labels.tolist() == [NAMES[j] for j in found.indices] and "a" in found.labels
    assert_close(f.coefficients(["a", "f"]), plain.coefficients([6, 1]))
    columns["c"][3] = np.nan
    with pytest.raises(ValueError, match=r"X has NaN at row 3, column 4 \(labelled.* c\)"):
        tb.ExplainedVariance(convert(columns), Y)


def test_targets_groups_and_covariances_are_matched_by_label():
    table = pd.DataFrame(X, columns=NAMES, index=np.arange(30) + 100)
    y, groups = pd.Series(Y[:, 0], table.index), dict(zip(NAMES[::-1], "zzyxwxz"))
    for f, scale in (
        (tb.ExplainedVariance(table, y[::-1], groups=groups), 1),
        (tb.ExplainedVariance.from_gram(table.cov(), table.apply(y.cov)[::-1], groups=groups), 29),
    ):
        assert f.columns(["z", "w"]).tolist() == [0, 2, 5, 6]
        assert scale * f.value(["z", "w"]) == pytest.approx(explained(X, Y[:, 0], [0, 2, 5, 6]))
        assert tb.select(f, tb.Budget(4)).labels.tolist() == list("wxyz")
    assert f.total is None and tb.select(f, tb.Budget(2)).upper_bound is None


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda a: a.astype(np.float16),
        sp.csc_matrix,
        torch.from_numpy,
        lambda a: torch.from_numpy(a).bfloat16(),
        lambda a: torch.from_numpy(a).to_sparse(),
        lambda a: pd.DataFrame(a).astype(pd.SparseDtype(int, 0)),
    ],
)
def test_ordinary_containers(convert):
    rows, y = X.round().astype(int), Y.round().astype(int)
    f = tb.ExplainedVariance(convert(rows), convert(y))
    values = [f.value([1, 4]), f(tensor([0, 1, 0, 0, 1, 0, 0])).item()]
    assert values == pytest.approx([explained(rows, y, [1, 4])] * 2)


@pytest.mark.parametrize("build", BUILDS)
def test_dtypes_copies_modes_and_shapes(build):
    rows, x = X.copy(), torch.rand(2, 3, P)
    with torch.inference_mode():
        f = build(rows, Y)
        expected = f(x.double())
    rows[:] = 0
    assert f(x).shape == (2, 3) and f(x[:0]).shape == (0, 3) and gradient(f, x[0, 0]).all()
    assert f(x.bfloat16()).dtype == torch.bfloat16 and not f.state_dict()
    for twin in (f, copy.deepcopy(f).float(), pickle.loads(pickle.dumps(f))):
        with torch.autocast("cpu"):
            assert_close(twin(x) / expected, 1, 1e-4)
    with pytest.raises(ValueError, match="batch"):
        f(x, [0])


@pytest.mark.parametrize("build", [tb.ExplainedVariance, from_sums])
def test_on_a_device_without_float64(build):
    f, x = build(X, Y), torch.rand(P)
    expected = gradient(f, x)
    with SimulatedDevice():
        slopes = gradient(f.to("meta"), x.to("meta"))
        assert slopes.device.type == "meta" and torch.allclose(slopes.cpu(), expected, 1e-3)
        assert f.value([1, 2]) == pytest.approx(explained(X, Y, [1, 2]), rel=1e-4)


def test_parameters_are_read_again_after_they_are_trained():
    rows, y = torch.nn.Parameter(tensor(X)), torch.nn.Parameter(tensor(Y))
    f = tb.ExplainedVariance(rows, y)
    optimizer, before = torch.optim.SGD(f.parameters(), lr=0.01), f.value([0, 1])
    for _ in range(2):
        (-f(tensor([1, 1, 0, 0, 0, 0, 0]))).backward()
        optimizer.step()
    after = explained(rows.detach().numpy(), y.detach().numpy(), [0, 1])
    assert after > before and f.value([0, 1]) == pytest.approx(after)


@pytest.mark.parametrize("has_target", [True, False])
def test_wide_data_forms_no_square_of_its_columns(has_target):
    rows = np.random.default_rng(0).normal(size=(20, 200_000))  # that would take 320 GB
    y = rows[:, 7] - 3 * rows[:, 9] if has_target else None
    f = tb.ExplainedVariance(rows, y)
    found = tb.select(f, tb.Budget(2), effort=0.05, seed=0)
    assert found.value == pytest.approx(explained(rows, y, found.indices))
    assert not has_target or found.indices.tolist() == [7, 9]
    assert (gradient(f, torch.full((f.n,), 1e-5)) > 0).all()


def test_large_sparse_data_stays_sparse():
    rows = sp.random_array((20_000, 50_000), density=1e-4, rng=np.random.default_rng(0)).tocsc()
    wanted = np.sort(np.argsort(np.diff(rows.indptr))[-3:])
    tracemalloc.start()
    found = tb.select(tb.ExplainedVariance(rows, rows[:, wanted].sum(1)), tb.Budget(3), effort=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.indices.tolist() == wanted.tolist() and peak < 2**28  # of 8 GB, if it were dense


def test_a_long_sparse_matrix_may_have_constant_and_offset_columns():
    noise = np.random.default_rng(0).normal(size=(20_000, 3))
    rows = np.c_[np.full(20_000, 0.1), 1e7 + noise[:, 0], 1e7 + noise[:, :2].sum(1)]
    f, y = from_large_sparse(rows, noise.sum(1)), noise.sum(1)
    found = tb.select(f, tb.Budget(3), seed=0)
    expected = [explained(rows, y, found.ranking[:size]) for size in (1, 2, 3)]
    assert found.gains.cumsum() == pytest.approx(expected, rel=1e-7)
    assert f.coefficients([0, 1])[0] == 0


def test_more_members_than_the_first_room_and_more_columns_than_get_a_gram_at_once():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1100, 1050))
    f = tb.ExplainedVariance(rows, rows[:, :80] @ rng.uniform(1, 2, 80))
    first, second = (tb.select(f, tb.Budget(80), effort=0.1, seed=0) for _ in range(2))
    assert first.indices.tolist() == [*range(80)] and (first.gains == second.gains).all()


GRAM = X.T @ X


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.ExplainedVariance([[1, 2], [3, np.nan]]), "X has NaN at row 1, column 1"),
        (lambda: tb.ExplainedVariance(sp.coo_array([[0, np.inf]])), "infinite.*row 0, column 1"),
        (lambda: tb.ExplainedVariance([[1], [2]], [0, np.nan]), "y has NaN at row 1"),
        (lambda: tb.ExplainedVariance([[1e200], [0]]), "X has a column whose sum of squares"),
        (lambda: tb.ExplainedVariance([1, 2], [1, 2]), "X must be a non-empty matrix"),
        (lambda: tb.ExplainedVariance(np.ones((2, 3, 3))), "flatten or embed each example"),
        (lambda: tb.ExplainedVariance(X, Y[1:]), "y must have 30 entries or rows"),
        (lambda: tb.ExplainedVariance(X, ridge=-1), "ridge must be at least 0"),
        (lambda: tb.ExplainedVariance(X, groups=[0, 1]), "each of the 7 columns"),
        (lambda: tb.ExplainedVariance(X, groups=[[0, 1], [2]]), "groups must be a vector"),
        (lambda: tb.ExplainedVariance(X).coefficients([1, 1]), "item 1 more than once"),
        (lambda: tb.ExplainedVariance.from_gram(X), "xx must be square"),
        (lambda: tb.ExplainedVariance.from_gram([[1, 2], [2, 1]]), "semidefinite"),
        (lambda: tb.ExplainedVariance.from_gram([[1, 0], [0, -1]]), "semidefinite"),
        (lambda: tb.ExplainedVariance.from_gram([[1, 1], [0, 1]]), "asymmetric"),
        (lambda: tb.ExplainedVariance.from_gram(GRAM, Y), "xy must have 7"),
        (lambda: tb.ExplainedVariance.from_gram(GRAM, X.T @ Y, [1, 2]), "yy"),
        (lambda: tb.ExplainedVariance.from_gram(GRAM, yy=1), "need xy"),
        (lambda: tb.ExplainedVariance.from_gram(GRAM, count=30), "x_sum is missing"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_rows_that_cannot_fit_are_sent_to_from_gram():
    with pytest.raises(MemoryError, match="from_gram"):
        tb.ExplainedVariance(np.broadcast_to(1.0, (10**9, 10**3)))


def suppressed():
    """y is column 0 less column 1. Alone, 1 explains nothing; 2 and 3 explain a little."""
    signal, noise, first, second = np.linalg.qr(RNG.normal(size=(8, 4)))[0].T
    rows = np.c_[signal + noise, noise, signal + 2 * first, signal + 2 * second]
    return tb.ExplainedVariance(rows, signal, intercept=False)


@pytest.mark.parametrize(
    "other",
    [
        None,
        tb.Modular(np.zeros(4)),
        tb.FacilityLocation(np.zeros((2, 4))),
        tb.Multilinear(lambda items: 0, 4, submodular=True),
    ],
    ids=lambda other: type(other).__name__,
)
def test_greedy_is_not_lazy_and_no_bound_assumes_diminishing_returns(other):
    f = suppressed() if other is None else other + suppressed()
    found = tb.select(f, tb.Budget(2), effort=0)
    assert not f.submodular and found.ranking.tolist() == [0, 1]
    assert_close(found.gains, [0.5, 0.5])
    assert found.upper_bound == (pytest.approx(1) if other is None else None)
    assert tb.maximize(f, tb.Budget(2), np.zeros(4), steps=5, seed=0).upper_bound is None


def test_gamma_is_one_for_uncorrelated_columns_and_can_be_zero_otherwise():
    f = tb.ExplainedVariance(np.linalg.qr(X)[0], Y, intercept=False)
    assert tb.check_objective(f, seed=0).diminishing_returns
    at_zero, later = (gradient(suppressed(), tensor([x, 0, 0, 0]))[1] for x in (0, 1))
    assert at_zero < 1e-20 and later > 1


@pytest.mark.parametrize("build", [tb.ExplainedVariance, from_sums])
@pytest.mark.parametrize("rows", [30, 5])
def test_without_targets_the_bound_is_that_of_principal_components(build, rows):
    variances = np.linalg.svd(X[:rows] - X[:rows].mean(0), compute_uv=False) ** 2
    found = tb.select(3 * build(X[:rows]), tb.Budget(2), seed=0)
    assert found.upper_bound == pytest.approx(3 * variances[:2].sum())
    found = tb.select(build(X[:rows], groups=GROUPS), tb.Budget(1), seed=0)
    assert found.upper_bound == pytest.approx(variances[:3].sum())


@pytest.mark.parametrize("kind", ["columns", "groups", "sum", "reordered sum", "quotas"])
def test_the_search_finds_optima_that_exchanges_miss(kind):
    n, k, misses = 16, 4, 0
    subsets = [[*subset] for subset in itertools.combinations(range(n), k)]
    for seed in range(8):
        rng, width = np.random.default_rng(seed), 2 * n if kind == "groups" else n
        rows = rng.normal(size=(40, width)).cumsum(1)
        y, groups = rows @ rng.normal(size=width) + 9 * rng.normal(size=40), np.arange(width) % n
        table, scores = pd.DataFrame(rows).add_prefix("x"), 10 * rng.random(n) * (kind == "sum")
        f = tb.ExplainedVariance(table, y, groups=groups if kind == "groups" else None)
        f = f + tb.Modular(scores) if kind == "sum" else f
        if kind == "reordered sum":
            f = 0.1 * f + 0.9 * tb.ExplainedVariance(table.iloc[:, rng.permutation(n)], y)
        constraint = tb.Partition(groups % 2, 2) if kind == "quotas" else tb.Budget(k)
        allowed = [s for s in subsets if kind != "quotas" or sum(groups[s] % 2) == 2]
        best = max(explained(rows, y, np.isin(groups, s)) + scores[s].sum() for s in allowed)
        assert tb.select(f, constraint, seed=0).value == pytest.approx(best)
        misses += tb.select(f, constraint, effort=1e-3, seed=0).value < best * (1 - 1e-9)
    assert misses


def test_a_convex_set_that_is_not_linear():
    costs = np.random.default_rng(0).uniform(1, 2, (2, P))
    ball = tb.ConvexSet(P, lambda x: [x >= 0, x <= 1, cp.norm(costs @ x) <= 6])
    allowed = [s == 1 for s in all_subsets(P) if np.linalg.norm(costs @ s) <= 6 and s[0]]
    found = tb.select(tb.ExplainedVariance(X), ball, include=[0], effort=0.3, seed=0)
    assert found.value == pytest.approx(max(explained(X, None, s) for s in allowed))


def test_a_users_own_set():
    class Three(tb.Constraint):
        def project(self, y):
            return tb.Budget(3).project(y)

        def linear_max(self, g):
            return tb.Budget(3).linear_max(g)

    found = tb.select(tb.ExplainedVariance(X), Three(), include=[0], exclude=[1], seed=0)
    best = max(explained(X, None, [0, *pair]) for pair in itertools.combinations(range(2, P), 2))
    assert found.value == pytest.approx(best) and found.upper_bound >= best


@pytest.mark.parametrize("has_target", [True, False])
def test_ascent_ends_near_select(has_target):
    pixels, digits = load_digits(return_X_y=True)
    f = tb.ExplainedVariance(pixels, digits if has_target else None)
    x = torch.nn.Parameter(torch.zeros(f.n))
    optimizer = tb.AutoBoost([x], tb.Budget(10), subset_by=100, seed=0)
    for _ in range(100):
        optimizer.step(lambda: (optimizer.zero_grad(), (-f(x)).backward()))
    best = tb.select(f, tb.Budget(10), seed=0).value
    assert x.count_nonzero() == 10 and f.total - f(x) < 1.05 * (f.total - best)


def test_the_state_for_wide_groups_stays_right_along_a_random_walk(case, monkeypatch):
    f, share = case
    f.groups = np.arange(P) if f.groups is None else f.groups
    monkeypatch.setattr("torch_boost.objectives.variance.objective._WIDE_GROUP", 0)
    state, s, items = f.subset_state(), np.zeros(f.n), np.eye(f.n)
    for j in np.random.default_rng(0).integers(f.n, size=12):
        (state.remove if s[j] else state.add)(j)
        s[j] = 1 - s[j]
        gains = [share(np.maximum(s, e)) - share(s * (1 - e)) for e in items]
        found = [state.value, *state.gains(np.arange(f.n))]
        assert_close(found / np.array(f.total), [share(s), *gains], 1e-8)


@pytest.mark.parametrize("rows", [90, 400])
def test_select_finds_the_best_pair_of_wide_groups(rows):
    rng, groups = np.random.default_rng(0), np.arange(240) % 4
    X, y = rng.normal(size=(rows, 240)), rng.normal(size=(rows, 2))
    X[:, groups == 3] = X[:, groups == 0] + (np.arange(60) < 5) * X[:, groups == 1]
    pairs = [np.isin(groups, pair) for pair in itertools.combinations(range(4), 2)]
    found = tb.select(tb.ExplainedVariance(X, y, groups=groups), tb.Budget(2), seed=0)
    best = max(explained(X, y, np.flatnonzero(columns)) for columns in pairs)
    assert found.value == pytest.approx(best) and found.gains.sum() == pytest.approx(best)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("rows", [30, 80])
def test_members_beyond_a_complete_fit_cost_nothing_and_stand_in_for_others(rows, size):
    rng, groups = np.random.default_rng(0), np.arange(200) // size
    X, y = rng.normal(size=(rows, 29)) @ rng.normal(size=(29, 200)), rng.normal(size=rows)
    f = tb.ExplainedVariance(X, y, groups=groups if size > 1 else None)
    state, work = f.subset_state(), []
    for item in range(f.n):
        state.add(item)
        work.append(state.work)
    assert work[-1] == work[50 // size]
    for item in range(f.n):
        state.remove(item)
        expected = explained(X, y, np.flatnonzero(groups > item))
        assert state.value == pytest.approx(expected, abs=1e-6 * f.total)
    found = tb.select(f, tb.Budget(90), effort=0.1, seed=0)
    assert len(found.ranking) == 90
    assert found.gains.sum() == pytest.approx(explained(X, y, np.arange(200)))
