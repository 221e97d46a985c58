"""Sets and objectives of a user's own."""

import numpy as np
import pytest
import torch
from oracles import all_subsets, assert_close, tensor
from runs import KINDS, advance, build, start

import torch_boost as tb
from torch_boost.constraints import Linear, LinearForm


class Wrapped(tb.Constraint):
    """A built-in set behind the two required methods alone."""

    def __init__(self, inner):
        self.inner = inner

    def project(self, y):
        return self.inner.project(y)

    def linear_max(self, g):
        return self.inner.linear_max(g)


class WithRows(Wrapped, Linear):
    def linear_system(self, n):
        return LinearForm(np.ones((1, n)), np.zeros(1, bool), np.zeros(n), np.ones(n)), np.array(
            [2]
        )


@pytest.mark.parametrize(
    "inner", [tb.Budget(2), tb.Budget(2, weights=range(1, 7), equal=True)], ids=repr
)
def test_the_derived_methods_agree_with_a_built_in_set(inner):
    own = Wrapped(inner)
    assert own.diameter(6) == pytest.approx(inner.diameter(6))
    assert_close(own.least_point(6).max(), inner.least_point(6).max(), 2e-3)
    assert own.contains(inner.project(torch.rand(3, 6))) and not own.contains(torch.ones(6))
    assert Wrapped(tb.Budget(50)).extent(5000).length == pytest.approx(10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("monotone", [True, False])
def test_the_optimizers_need_nothing_more(kind, monotone):
    x, y, inner = start(), start(), tb.Budget(1.5, equal=True)
    advance(build(kind, [x], Wrapped(inner), monotone=monotone), x, 12)
    advance(build(kind, [y], inner, monotone=monotone), y, 12)
    if kind not in ("ascent", "delayed"):  # whose step also reads a built-in set's duals
        assert_close(x, y, 1e-6)
    assert inner.contains(x) and not torch.allclose(x, inner.project(start()))


@pytest.mark.parametrize("own", [Wrapped, WithRows])
def test_select_and_maximize_on_a_set_of_ones_own(own):
    f, subsets = tb.Coverage(np.random.default_rng(0).random((30, 8)) < 0.2), all_subsets(8)
    optimum = f(tensor(subsets[subsets.sum(1) <= 2])).max().item()
    for found in (
        tb.select(f, own(tb.Budget(2)), seed=0),
        tb.maximize(f, own(tb.Budget(2)), np.zeros(8), seed=0),
    ):
        assert 0.9 * optimum <= found.value <= optimum + 1e-9 <= found.upper_bound + 1e-9


class PlainBall(tb.Constraint):
    """As one might first write it: in NumPy, and with 0 / 0 where no entry gains."""

    def project(self, y):
        x = np.asarray(y, float).clip(0)
        return x / max(1, np.linalg.norm(x))

    def linear_max(self, g):
        return g.clamp_min(0) / g.clamp_min(0).norm()


def test_a_plainly_written_set_will_do():
    f, x = tb.Modular([3, 4, -1]), torch.nn.Parameter(torch.ones(3))
    assert_close(advance(tb.AutoBoost([x], PlainBall()), x, 90, f), [0.6, 0.8, 0], 1e-3)
    for method in ("boosted", "cg", "fw"):
        result = tb.maximize(f, PlainBall(), torch.zeros(3), method=method)
        assert result.value == pytest.approx(5) and result.x.dtype == torch.float32


def test_linear_max_alone_gives_select_its_tight_bound():
    f = tb.FacilityLocation.from_features(np.random.default_rng(0).normal(size=(30, 4)))
    found, optimum = (
        tb.select(f, c, exclude=[4], include=[5], seed=0)
        for c in (Wrapped(tb.Budget(3)), tb.Budget(3))
    )
    assert optimum.value <= found.upper_bound <= 1.01 * optimum.value


def test_a_projection_of_the_wrong_shape_changes_nothing():
    x, own = start(), Wrapped(tb.Budget(2))
    optimizer = tb.AutoBoost([x], own)
    own.project = lambda y: y[:3]
    with pytest.raises(ValueError, match=r"Wrapped\.project"):
        advance(optimizer, x)
    assert torch.equal(x, start())


class Roots(tb.Objective):
    def __init__(self, data):
        super().__init__(data.shape[1], submodular=True)
        self.data, self.calls = tensor(data), 0

    def forward(self, x):
        self.calls += 1
        return (x @ self.data.T).sqrt().sum(-1)


class RootsWithGains(Roots):
    def marginal_gains(self, subset, items):
        loads = self.data[:, subset].sum(1, keepdim=True)
        return ((loads + self.data[:, items]).sqrt() - loads.sqrt()).sum(0)


class RootsWithState(Roots):
    def subset_state(self):
        return Loads(self.data.numpy())


class Loads(tb.SubsetState):
    def __init__(self, data):
        self.data, self.x = data, np.zeros(data.shape[1])

    def add(self, item):
        self.x[item] = 1 - self.x[item]
        self.value = np.sqrt(self.data @ self.x).sum()

    remove = add

    def gains(self, items):
        signs = 1 - 2 * self.x[items]
        after = ((self.data @ self.x)[:, None] + signs * self.data[:, items]).clip(0)
        return signs * (np.sqrt(after).sum(0) - self.value)


@pytest.mark.parametrize("kind", [Roots, RootsWithGains, RootsWithState])
def test_an_objective_of_ones_own_is_solved_and_bounded(kind):
    f, subsets = kind(np.random.default_rng(0).random((12, 10)) ** 6), all_subsets(10)
    found = tb.select(f, tb.Budget(9, weights=range(1, 11)), seed=0)
    assert kind is not RootsWithState or f.calls == 0
    optimum = f(tensor(subsets[subsets @ range(1, 11) <= 9])).max().item()
    assert found.value == pytest.approx(optimum) and optimum <= found.upper_bound < 2 * optimum
