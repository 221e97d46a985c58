import math

import pytest
import torch
from oracles import assert_close, bisect_budget
from runs import advance, backward, start, utility

import torch_boost as tb


def test_around_sgd_it_is_boosted_ascent():
    x, y = start(), start()
    wrapped = tb.Boosted(torch.optim.SGD([x], lr=0.1), tb.Budget(2), gamma=0.7, seed=0)
    bare = tb.BoostedAscent([y], tb.Budget(2), 0.1, gamma=0.7, adaptive=False, seed=0)
    assert_close(advance(wrapped, x, 10), advance(bare, y, 10), 1e-12)


def test_around_adam_it_matches_a_hand_written_loop_and_spares_ordinary_weights():
    x, weights, x_ref, weights_ref = (start() for _ in range(4))
    groups = [{"params": [x], "constraint": tb.Budget(2)}, {"params": [weights]}]
    optimizer = tb.Boosted(torch.optim.Adam(groups, lr=0.2, eps=1))
    reference = torch.optim.Adam([x_ref, weights_ref], lr=0.2, eps=1)
    for _ in range(8):
        optimizer.train()
        assert torch.equal(weights, weights_ref)
        backward(optimizer, x, lambda v: utility(v) + weights.sum())
        x_ref.grad = -(1 - 1 / math.e) * torch.from_numpy(utility.gradient(x.detach()))
        weights_ref.grad = -torch.ones_like(weights)
        optimizer.step()
        reference.step()
        x_ref.data = torch.from_numpy(bisect_budget(x_ref.detach(), 2))
        assert_close(x, x_ref)
    assert weights.sum() > 2


def test_around_an_optimizer_that_calls_the_closure_again():
    x = start()
    optimizer = tb.Boosted(torch.optim.LBFGS([x], lr=0.1, max_iter=1), tb.Budget(2), seed=0)
    optimizer.train()
    g = torch.from_numpy(utility.gradient(x.detach()))
    optimizer.step(lambda: backward(optimizer, x))
    assert_close(x, start() + 0.1 * g / g.sum())  # L-BFGS scales its first step by the 1-norm
    optimizer.param_groups[0].update(max_iter=4, max_eval=5)
    for _ in range(10):
        optimizer.step(lambda: backward(optimizer, x))
    assert tb.Budget(2).contains(x) and utility(x) > utility(start())


def test_only_a_plain_optimizer_can_be_wrapped():
    for bad in ([start()], tb.BoostedAscent([start()], tb.Box())):
        with pytest.raises(TypeError, match="plain torch optimizer"):
            tb.Boosted(bad, tb.Box())


def test_one_cycle_can_cycle_the_wrapped_optimizers_momentum():
    x = start()
    optimizer = tb.Boosted(inner := torch.optim.SGD([x], 0.1, momentum=0.9), tb.Budget(2))
    cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=10)
    for _ in range(2):
        advance(optimizer, x)
        cycle.step()
    assert inner.param_groups[0]["momentum"] == pytest.approx(0.85) and tb.Budget(2).contains(x)


def test_lbfgs_moves_a_half_precision_parameter_as_it_does_a_single_one():
    ends = []
    for dtype in (torch.bfloat16, torch.float32):
        x = start(dtype)
        optimizer = tb.Boosted(torch.optim.LBFGS([x], lr=0.1, max_iter=1), tb.Budget(2), seed=0)
        optimizer.step(lambda o=optimizer, x=x: backward(o, x))
        ends.append(x)
    assert_close(*ends, 0.004)
    assert ends[0].dtype == torch.bfloat16 and (ends[0] > start() + 0.008).all()
