import gc
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from oracles import Quadratic, assert_close, bisect_budget, tensor
from runs import advance, backward, build, plain_run, start, utility

import torch_boost as tb

ROUNDS = 40
STREAM = {t: Quadratic(seed=t) for t in range(1, ROUNDS + 1)}
DELAYS = dict(zip(STREAM, np.random.default_rng(0).integers(1, 7, ROUNDS)))


def fixed_step(x, **options):
    ascent = tb.BoostedAscent([x], tb.Budget(2), 0.05, adaptive=False, seed=0)
    return tb.DelayedFeedback(ascent, **options)


def algorithm_3(factors):
    x, gradients, iterates = start().detach().numpy(), {}, []
    for t, z in zip(STREAM, factors):
        gradients[t] = (1 - 1 / math.e) * STREAM[t].gradient(z * x)
        arrived = sum(g for s, g in gradients.items() if s + DELAYS[s] - 1 == t)
        x = bisect_budget(x + 0.05 * arrived, 2)
        iterates.append(x)
    return iterates


@pytest.mark.parametrize("way", ["function", "argument", "gradients", "closures"])
def test_random_delays_follow_algorithm_3(way):
    x, factors, iterates, tickets = start(), [], [], {}
    optimizer = fixed_step(x, delay=DELAYS.get if way == "function" else 3)
    for t, f in STREAM.items():
        before = x.sum().item()
        optimizer.train()
        factors.append(x.sum().item() / before)
        for s in sorted((s for s in tickets if s + DELAYS[s] - 1 == t), reverse=True):
            if way == "gradients":
                optimizer.deliver(s, -STREAM[s].gradient(tickets[s].query[0]))
            else:
                optimizer.deliver(s, lambda s=s: backward(optimizer, x, STREAM[s]))
        if way in ("function", "argument") or DELAYS[t] == 1:
            backward(optimizer, x, f)
            optimizer.step(delay=None if way == "function" else DELAYS[t])
        else:
            tickets[t] = optimizer.defer()
            assert tickets[t].round == t
        iterates.append(x.detach().numpy().copy())
        assert optimizer.pending == [s for s in range(1, t + 1) if s + DELAYS[s] - 1 > t]
    assert_close(iterates, algorithm_3(factors), 1e-10)


@pytest.mark.parametrize("kind", ["ascent", "boosted"])
def test_no_delay_is_the_bare_optimizer(kind):
    x = start()
    assert torch.equal(advance(tb.DelayedFeedback(build(kind, [x])), x, 9), plain_run(kind, 9))


def test_a_plain_torch_optimizer_is_only_delayed():
    x = start()
    optimizer = tb.DelayedFeedback(torch.optim.SGD([x], lr=1), delay=3)
    assert_close(advance(optimizer, x, 4, torch.sum), start() + 2)


def test_the_adaptive_step_shrinks_with_the_root_of_the_delay():
    moves = []
    for delay in (1, 16):
        x = start()
        optimizer = tb.DelayedFeedback(tb.BoostedAscent([x], tb.Box(), lr=0.01), delay)
        moves.append(advance(optimizer, x, delay + 4, torch.sum) - start())
    assert_close(moves[0], 4 * moves[1])


def test_flush_applies_what_is_at_hand_and_discard_forgets():
    x = start()
    optimizer = fixed_step(x, delay=9)
    advance(optimizer, x, 2, lambda v: v[0])
    first, second, third = (optimizer.defer() for _ in range(3))
    optimizer.deliver(second.round, [0, -1, 0, 0, 0, 0])
    optimizer.discard(third.round)
    assert torch.equal(x, start())
    optimizer.flush()
    assert_close(x - start(), 0.05 * (1 - 1 / math.e) * tensor([2, 1, 0, 0, 0, 0]))
    assert optimizer.pending == [first.round] and optimizer.round == 6


def test_deliveries_from_other_threads_all_count():
    x, threads = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64)), set()
    ascent = tb.BoostedAscent([x], tb.Box(0, 1e3), adaptive=False, boost=False, maximize=True)
    optimizer = tb.DelayedFeedback(ascent)

    def closure():
        threads.add(threading.get_ident())
        x[1].backward()

    with ThreadPoolExecutor(4) as pool:
        feedback = [[tensor([1, 0])], closure] * 150
        jobs = [pool.submit(optimizer.deliver, optimizer.defer().round, g) for g in feedback]
    assert not any(job.exception() for job in jobs)
    optimizer.flush()
    assert x.tolist() == [150, 150] and optimizer.pending == []
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda o: o.deliver(1, -torch.ones(6)), "already delivered"),
        (lambda o: o.discard(1), "already delivered"),
        (lambda o: o.deliver(99, -torch.ones(6)), "unknown"),
        (lambda o: o.deliver(2, torch.ones(5)), "shape"),
        (lambda o: o.deliver(2, [torch.ones(6)] * 2), "shape"),
        (lambda o: o.deliver(2, torch.full((6,), torch.nan)), "not finite"),
        (lambda o: o.deliver(2, lambda: None), "backward"),
        (lambda o: o.deliver(2, lambda: int("closure fails")), "closure fails"),
        (lambda o: o.step(delay=0), "delay must be at least 1"),
        (lambda o: o.step(delay=1.5), "whole number"),
        (lambda o: o.step(delay=3), "max_pending"),
        (lambda o: o.step(delay=2), "max_pending"),
        (lambda o: o.defer(), "max_pending"),
    ],
)
def test_mistakes_lose_nothing(mistake, message):
    ends = []
    for errs in (False, True):
        x = start()
        optimizer = fixed_step(x, max_pending=2)
        optimizer.deliver(optimizer.defer().round, -torch.ones(6))
        tickets = optimizer.defer(), optimizer.defer()
        if errs:
            with pytest.raises(ValueError, match=message):
                mistake(optimizer)
        assert optimizer.pending == [2, 3]
        for ticket in tickets:
            optimizer.deliver(ticket.round, -utility.gradient(ticket.query[0]))
        ends.append(advance(optimizer, x, 3))
    assert torch.equal(*ends)


def test_memory_does_not_grow_with_the_rounds_played():
    x, counts = start(), []
    optimizer = fixed_step(x, delay=4)
    for _ in range(2):
        for _ in range(300):
            advance(optimizer, x)
            optimizer.deliver(optimizer.defer().round, -torch.ones(6))
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 50


@pytest.mark.parametrize(("delay", "warns"), [(9, False), (11, True)])
@pytest.mark.parametrize("is_known", [True, False])
def test_feedback_that_misses_the_horizon_is_named(delay, warns, is_known, recwarn):
    x = start()
    ascent = tb.AutoBoost([x], tb.Budget(2), subset_by=10, seed=0)
    optimizer = tb.DelayedFeedback(ascent, delay if is_known else lambda round: delay)
    assert len(recwarn) == (warns and is_known)
    recwarn.clear()
    advance(optimizer, x, 15)
    assert ["subset_by=10" in str(warning.message) for warning in recwarn] == [True] * warns


def test_a_gate_whose_feedback_is_never_delivered_warns_at_its_horizon():
    gate = tb.Gate(4, tb.Budget(2), steps=3)
    optimizer = tb.DelayedFeedback(tb.AutoBoost(gate.parameters(), seed=0))
    with pytest.warns(UserWarning, match="learned nothing"):
        for _ in range(3):
            gate(torch.ones(1, 4)).sum().backward()
            optimizer.defer()
