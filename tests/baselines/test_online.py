import math

import numpy as np
import pytest
import torch
from oracles import all_subsets, assert_close, tensor, trap, trap_start

import torch_boost as tb
from torch_boost.baselines import MetaFrankWolfe, MonoFrankWolfe, OnlineAscent, run_online

RHO_1, RHO_2 = 4 ** (-2 / 3), 5 ** (-2 / 3)


def tiny(x):
    """∇f = (4 − 6·x₀, 2)."""
    return 4 * x[..., 0] - 3 * x[..., 0] ** 2 + 2 * x[..., 1]


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("averaged", [False, True])
def test_meta_frank_wolfe_by_hand(batched, averaged):
    options = {"lr": 0.05, "variance_reduction": averaged, "batched": batched}
    learner = MetaFrankWolfe(tb.Budget(1), [0.2, 0.0], 2, **options)
    first, second = np.array([4, 2]), np.array([3.4, 2])  # at 0, and at half of the first vertex
    if averaged:
        first, second = RHO_1 * first, (1 - RHO_2) * RHO_1 * first + RHO_2 * second
    points = [learner.play(tiny, delay) for delay in (2, 5, 5)]
    assert_close(torch.stack(points), [[0.2, 0], [0.2, 0], [0.2, 0] + 0.05 * (first + second) / 2])


@pytest.mark.parametrize(("delays", "changes_at"), [([1, 1, 1, 1, 1], 2), ([3, 1, 9, 9, 9], 4)])
def test_mono_frank_wolfe_by_hand(delays, changes_at):
    calls = []
    learner = MonoFrankWolfe(tb.Budget(1), [0.2, 0.0], 2, lr=0.05, variance_reduction=False, seed=0)
    points = [learner.play(lambda x: calls.append(x[0].item()) or tiny(x), d) for d in delays]
    assert len(calls) == 5 and sorted(calls[:2]) == [0, 0.1]
    assert_close(torch.stack(points[: changes_at + 1]), [[0.2, 0]] * changes_at + [[0.385, 0.1]])


def test_mono_frank_wolfes_rates_fall_and_then_rise():
    learner = MonoFrankWolfe(tb.Box(), [0.0], 6, lr=0.1, seed=0)
    rates = np.r_[2 / np.arange(4, 8) ** (2 / 3), 1.5 / np.array([3, 2]) ** (2 / 3)]
    points = [learner.play(torch.sum) for _ in range(7)]
    assert_close(points[-1], [0.1 * (1 - np.cumprod(1 - rates)).mean()])


def test_online_ascent_and_regret_by_hand():
    learner = OnlineAscent(tb.Budget(1), [0.0, 0.0], lr=0.1, adaptive=False, boost=False)
    result = run_online(learner, [tiny] * 4, delays=2, best_point=[0.5, 0.5])
    assert_close(result.points, [[0, 0], [0, 0], [0.4, 0.2], [0.7, 0.3]])
    assert_close(result.regret(1), np.cumsum(2.25 - np.array([0, 0, 1.52, 1.93])))
    assert result.total_delay == 8


LEARNERS = {
    "OGA": lambda c, x: OnlineAscent(c, x, boost=False),
    "OBGA": lambda c, x: OnlineAscent(c, x, seed=0),
    "Meta-FW": lambda c, x: MetaFrankWolfe(c, x, 10, batched=True),
    "Meta-FW-VR": lambda c, x: MetaFrankWolfe(c, x, 10, variance_reduction=True, batched=True),
    "Mono-FW": lambda c, x: MonoFrankWolfe(c, x, 5, seed=0),
}


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("seed", range(2))
def test_each_learner_meets_its_ratio_against_brute_force(name, seed):
    rng = np.random.default_rng(seed)
    pool = [tb.Coverage(rng.random((10, 8)) < np.linspace(0.02, 0.4, 8)) for _ in range(3)]
    stream, budget, subsets = pool * 20, tb.Budget(2), all_subsets(8)
    optimum = 20 * sum(pool)(tensor(subsets[subsets.sum(1) <= 2])).max().item()
    result = run_online(LEARNERS[name](budget, np.zeros(8)), stream, rng.integers(1, 4, 60))
    assert budget.contains(result.points)
    assert result.best_rewards.sum() == pytest.approx(optimum, rel=1e-6)
    assert result.regret(0.5 if name == "OGA" else 1 - 1 / math.e)[-1] <= 0


def test_from_a_local_maximum_only_boosting_has_sublinear_regret():
    budget, best = tb.Budget(15, equal=True), trap_start().flip(0)
    plain, boosted = (
        run_online(LEARNERS[name](budget, trap_start()), [trap] * 200, 3, best_point=best).regret()
        for name in ("OGA", "OBGA")
    )
    assert_close(plain, (30 * (1 - 1 / math.e) - 16) * np.arange(1, 201), 1e-6)
    assert boosted[-1] < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": 0}, "delay"),
        ({"delays": [1]}, "1 entries"),
        ({"best_point": [1, 1]}, "best_point"),
    ],
)
def test_bad_streams(options, message):
    with pytest.raises(ValueError, match=message):
        run_online(OnlineAscent(tb.Budget(1), [0.0, 0.0]), [tiny] * 2, **options)
