"""The update rule of BoostedAscent."""

import math
import warnings

import numpy as np
import pytest
import torch
from oracles import assert_close, bisect_budget, tensor, trap, trap_start
from runs import advance, backward, start, utility
from scipy import stats

import torch_boost as tb


def shrink_factors(optimizer, x, count):
    factors = []
    for _ in range(count):
        before = x[0].item()
        optimizer.train()
        factors.append(x[0].item() / before)
        optimizer.step()
    return np.array(factors)


@pytest.mark.parametrize("gamma", [1.0, 0.4])
@pytest.mark.parametrize("maximize", [False, True])
def test_one_step_equals_the_formula(gamma, maximize):
    x, x0 = start(), start().detach().numpy()
    options = {"gamma": gamma, "adaptive": False, "maximize": maximize}
    optimizer = tb.BoostedAscent([x], tb.Budget(2), lr=0.3, **options)
    optimizer.train()
    z = x[0].item() / x0[0]
    assert_close(x, z * x0, 1e-15)
    (utility(x) if maximize else -utility(x)).backward()
    optimizer.step()
    g = (1 - math.exp(-gamma)) / gamma * utility.gradient(z * x0)
    assert_close(x, bisect_budget(x0 + 0.3 * g, 2), 1e-12)


@pytest.mark.parametrize("gamma", [1.0, 0.3])
def test_z_follows_its_law(gamma):
    x = start()
    z = shrink_factors(tb.BoostedAscent([x], tb.Box(), gamma=gamma, seed=0), x, 6000)
    assert stats.kstest(z, lambda t: np.expm1(gamma * t) / np.expm1(gamma)).pvalue > 0.01
    assert stats.kstest(z, "uniform").pvalue < 0.001


@pytest.mark.parametrize("gamma", [1.0, 0.5])
@pytest.mark.parametrize(("samples", "steps", "atol"), [(1, 1500, 0.02), (50, 4, 2e-3)])
def test_the_mean_estimate_is_the_surrogate_gradient(gamma, samples, steps, atol):
    x0 = torch.linspace(0.2, 0.9, 7, dtype=torch.float64)
    x = torch.nn.Parameter(x0.clone())
    options = {"gamma": gamma, "samples": samples, "adaptive": False, "seed": 0}
    optimizer = tb.BoostedAscent([x], tb.Box(), lr=1e-8, **options)
    for _ in range(steps):
        optimizer.step(lambda: backward(optimizer, x, trap))
    assert_close((x - x0) / (1e-8 * steps), tb.surrogate.gradient(trap, x0, gamma), atol)


def test_plain_ascent_stays_in_the_trap_until_boosting_is_switched_on():
    x = torch.nn.Parameter(trap_start())
    optimizer = tb.BoostedAscent([x], tb.Budget(15, equal=True), boost=False)
    assert trap(advance(optimizer, x, 100, trap)) == pytest.approx(16, abs=1e-9)
    optimizer.param_groups[0]["boost"] = True
    assert trap(advance(optimizer, x, 500, trap)) > 29.1


@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_escape_the_trap_at_any_scale(seed):
    ends = []
    for scale in (1, 1e5, 1e-5):
        x = torch.nn.Parameter(trap_start())
        optimizer = tb.BoostedAscent([x], tb.Budget(15, equal=True), seed=seed)
        ends.append(advance(optimizer, x, 500, lambda v, s=scale: s * trap(v)))
        assert trap(ends[-1]) > 29.1
        assert_close(ends[-1], ends[0], 1e-8)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_float32_gradients_whose_squares_leave_the_range(scale):
    ends = []
    for factor in (1, scale):
        x = start(torch.float32)
        optimizer = tb.BoostedAscent([x], tb.Budget(2), lr=0.1, seed=0)
        ends.append(advance(optimizer, x, 3, lambda v, s=factor: s * utility(v)))
    assert_close(*ends, 1e-5)


def test_the_adaptive_step_is_adagrad_norm():
    x, g = torch.nn.Parameter(torch.zeros(4, dtype=torch.float64)), tensor([1, 2, 2, 4])
    end = advance(tb.BoostedAscent([x], tb.Box(), lr=0.01), x, 3, lambda v: g @ v)
    assert_close(end, 0.01 * 2 * g / 5 * (1 + 2**-0.5 + 3**-0.5))


@pytest.mark.parametrize(
    "constraint",
    [
        tb.Budget(1.5),
        tb.Budget(1.5, weights=[1] * 6),
        tb.Partition([0] * 6, 1.5),
        tb.Polytope(np.ones((1, 6)), 1.5),
    ],
    ids=repr,
)
def test_pressing_on_a_tight_budget_barely_shrinks_the_step(constraint):
    x, g = start(), 10 + tensor([1, -1, 0, 0, 0, 0])
    optimizer = tb.BoostedAscent([x], constraint, lr=0.01)
    first = advance(optimizer, x, 1, lambda v: g @ v)
    move = advance(optimizer, x, 1, lambda v: g @ v) - first
    assert_close(move, 0.01 * 3**0.5 * (g - 10) / 2)


def test_rows_are_independent():
    scales = tensor([[1], [1e4]])
    rows = torch.nn.Parameter(torch.stack([start(), start().flip(0)]).detach())
    singles = [torch.nn.Parameter(row.detach().clone()) for row in rows]
    optimizer = tb.BoostedAscent([rows], tb.Budget(2), seed=0)
    advance(optimizer, rows, 5, lambda v: sum(s * utility(r) for s, r in zip(scales, v)))
    for row, x in zip(rows, singles):
        assert_close(row, advance(tb.BoostedAscent([x], tb.Budget(2), seed=0), x, 5))


def test_groups_share_z_and_keep_their_own_settings():
    a, b, plain, free = (start() for _ in range(4))
    groups = [
        {"params": [a]},
        {"params": [b], "constraint": tb.Box(), "lr": 0.2, "maximize": True},
        {"params": [plain], "boost": False},
        {"params": [free], "boost": False, "constraint": None},
    ]
    optimizer = tb.BoostedAscent(groups, tb.Budget(9), lr=0.1, adaptive=False)
    optimizer.train()
    assert torch.equal(a, b) and (a < plain).all() and torch.equal(plain, start())
    (b - a - plain - 100 * free).sum().backward()
    optimizer.step()
    w = 1 - 1 / math.e
    for x, move in ((a, 0.1 * w), (b, 0.2 * w), (plain, 0.1), (free, 10)):
        assert_close(x, start() + move)


def test_parameters_are_projected_when_added():
    x, late = torch.nn.Parameter(torch.ones(4)), torch.nn.Parameter(torch.ones(2))
    optimizer = tb.BoostedAscent([x], tb.Budget(1))
    optimizer.add_param_group({"params": [late]})
    assert_close(torch.cat([x, late]), [0.25] * 4 + [0.5] * 2)
    with pytest.raises(ValueError, match="no constraint"):
        optimizer.add_param_group({"params": [start()], "constraint": None})
    assert len(optimizer.param_groups) == 2


def test_the_global_seed_reproduces_a_run():
    runs = []
    for seed in (3, 3, 4):
        torch.manual_seed(seed)
        x = start()
        runs.append(shrink_factors(tb.BoostedAscent([x], tb.Box()), x, 3).tolist())
    assert runs[0] == runs[1] != runs[2]


def test_the_random_output_has_the_papers_weights():
    counts = np.zeros(4)
    for seed in range(700):
        x = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
        options = {"adaptive": False, "boost": False, "tau": math.e**2, "seed": seed}
        optimizer = tb.BoostedAscent([x], tb.Box(0, 9), **options)
        advance(optimizer, x, 3, torch.sum)
        counts[round(optimizer.solution()[0].item())] += 1
    assert stats.chisquare(counts, np.array([1, 1, 1, 3]) * 700 / 6).pvalue > 0.01


def test_the_theorems_step_sizes():
    x = start()
    optimizer = tb.BoostedAscent([x], tb.Budget(2), adaptive=False)
    constants = {"diameter": 2, "lipschitz": 3, "sigma": 1, "radius": 1}
    schedule = tb.OfflineLR(optimizer, **constants)
    noise = math.sqrt(2 * (1 - 1 / math.e) ** 2 + 6 * (1 - math.e**-2))
    for t in (1, 2, 3):
        expected = 1 / (noise * t**0.5 / 2 + 3 / math.e)
        assert optimizer.param_groups[0]["lr"] == pytest.approx(expected)
        advance(optimizer, x)
        schedule.step()
    online = tb.online_lr(diameter=2, gradient_bound=5, total_delay=16)
    assert online == pytest.approx(0.1 / (1 - 1 / math.e))
    with pytest.raises(ValueError, match="adaptive=False"):
        tb.OfflineLR(tb.BoostedAscent([x], tb.Box()), **constants)


def test_a_backwards_sign_warns_once_and_a_noisy_right_one_never():
    x = start()
    with pytest.warns(UserWarning, match="sign") as caught:
        advance(tb.BoostedAscent([x], tb.Budget(2)), x, 10, lambda v: -utility(v))
    assert len(caught) == 1
    x = torch.nn.Parameter(torch.zeros(50))
    with warnings.catch_warnings(action="error"):
        advance(tb.BoostedAscent([x], tb.Budget(2)), x, 10, lambda v: (1 + 5 * torch.randn(50)) @ v)


def test_a_set_below_zero_warns():
    with pytest.warns(UserWarning, match="no guarantee"):
        tb.BoostedAscent([start()], tb.Box(-1, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": None}, "no constraint"),
        ({"constraint": 3}, "constraint must be"),
        ({"constraint": tb.Box(0, [1, 1])}, "shape mismatch"),
        ({"constraint": tb.Budget(7, equal=True)}, "empty"),
        ({"gamma": 0}, "gamma"),
        ({"gamma": 0.5, "monotone": False}, "gamma"),
        ({"lr": -1}, "lr"),
        ({"samples": 0}, "samples"),
        ({"tau": 0.5}, "tau"),
    ],
)
def test_bad_arguments_leave_the_parameters_alone(options, message):
    first, x = torch.nn.Parameter(torch.ones(2)), start()
    groups = [{"params": [first], "constraint": tb.Budget(1)}, {"params": [x]}]
    with pytest.raises((ValueError, TypeError), match=message):
        tb.BoostedAscent(groups, **{"constraint": tb.Budget(1), **options})
    assert torch.equal(x, start()) and first.tolist() == [1, 1]


def test_a_plain_tensor_with_gradients_set_by_hand():
    x, reference = start().detach(), start()
    optimizer = tb.BoostedAscent([x], tb.Budget(2), seed=0)
    for _ in range(3):
        optimizer.train()
        x.grad = -tensor(utility.gradient(x))
        optimizer.step()
    assert_close(x, advance(tb.BoostedAscent([reference], tb.Budget(2), seed=0), reference, 3))


def test_no_rows_and_an_unconstrained_scalar():
    empty, scalar = torch.nn.Parameter(torch.zeros(0, 3)), torch.nn.Parameter(torch.tensor(0.0))
    groups = [{"params": [empty]}, {"params": [scalar], "constraint": None, "boost": False}]
    optimizer = tb.BoostedAscent(groups, tb.Budget(1), lr=0.5)
    assert advance(optimizer, scalar, 1, lambda v: 1e-20 * v + empty.sum()) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("constraint", "warns"),
    [
        (tb.Budget(1, equal=True), False),
        (tb.Partition([0, 0, 1, 1], 1, equal=True), False),
        (tb.Polytope(None, None, A_eq=[[1, 1, 1, 1]], b_eq=1), False),
        (tb.Polytope([[-1, -1, 0, 0], [0, -1, -1, -1]], -1), False),
        (tb.ConvexSet(4, lambda x: [x >= 0, sum(x) == 1]), False),
        (tb.Polytope(None, None, A_eq=[[1, 1, 0, 0]], b_eq=1), True),
        (tb.Box(0.1, 1), True),
    ],
)
def test_a_cost_is_no_backwards_sign_where_the_set_holds_x_up(constraint, warns, recwarn):
    x = torch.nn.Parameter(torch.zeros(4, 2))
    advance(tb.BoostedAscent([x], constraint, dim=0), x, 2, lambda v: -v.exp().sum())
    assert any("backwards" in str(warning.message) for warning in recwarn) == warns
