import numpy as np
import pytest
import torch
from oracles import all_subsets, assert_close, tensor
from runs import advance, start, utility
from scipy import stats

import torch_boost as tb


def random_cut(seed, n=7):
    rng = np.random.default_rng(seed)
    return tb.GraphCut(rng.random((n, n)) * (rng.random((n, n)) < 0.5))


def test_the_inequality_behind_the_guarantee():
    """⟨∇F(x), y − x⟩ ≥ (1 − ‖a‖∞)/4 · f(y) − f((x + a)/2), with ∇F from the optimizer's own law."""
    z = tb.surrogate.nonmonotone_quantile((tensor(range(200)) + 0.5) / 200)[:, None]
    for seed in range(200):
        f, (x, y, a) = random_cut(seed, 4), torch.rand(3, 4, dtype=torch.float64)
        x, y, a = x.round() if seed % 2 else x, y.round(), a * (seed % 3) / 3
        queries = (a + z / 2 * (x - a)).requires_grad_()
        slope = tb.surrogate.NONMONOTONE_WEIGHT * torch.autograd.grad(f(queries).mean(), queries)[
            0
        ].sum(0)
        assert slope @ (y - x) >= (1 - a.max()) / 4 * f(y) - f((x + a) / 2) - 1e-4


def test_one_step_and_the_reported_point_follow_the_formula():
    x, factors = start(), []
    optimizer = tb.BoostedAscent([x], tb.Box(0.05, 1), 0.1, adaptive=False, monotone=False, seed=0)
    for _ in range(800):
        optimizer.train()
        factors.append(((x[0] - 0.05) / (start()[0] - 0.05)).item())
        optimizer.step()
    assert stats.kstest(2 * np.array(factors), lambda z: ((1 - z / 2) ** -2 - 1) / 3).pvalue > 0.01
    optimizer.train()
    assert_close((x - 0.05) / (start() - 0.05), [(x[0].item() - 0.05) / 0.05] * 6)
    expected = start() + 0.1 * 3 / 8 * tensor(utility.gradient(x.detach()))
    assert_close(advance(optimizer, x), expected)
    assert_close(optimizer.solution()[0], (expected + 0.05) / 2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("constraint", "anchor"), [(tb.Box(), 0), (tb.Budget(3, equal=True), 3 / 7)]
)
@pytest.mark.parametrize("delay", [1, 4])
def test_the_ratio_against_brute_force(seed, constraint, anchor, delay):
    f, x = random_cut(seed), torch.nn.Parameter(torch.ones(7, dtype=torch.float64))
    optimum = max(f(s).item() for s in tensor(all_subsets(7)) if constraint.contains(s))
    optimizer = tb.DelayedFeedback(tb.BoostedAscent([x], constraint, monotone=False, seed=0), delay)
    advance(optimizer, x, 60, f)
    (point,) = optimizer.solution()
    assert constraint.contains(point) and f(point) >= (1 - anchor) / 4 * optimum
    result = tb.maximize(f, constraint, x, steps=40, seed=seed)
    assert 0.75 * optimum <= result.value <= optimum + 1e-9 and result.upper_bound is None
