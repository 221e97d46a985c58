"""Which units are kept, and what is said when nothing was learned about them."""

import copy
import warnings

import numpy as np
import pytest
import torch
from gated import GATE_KINDS, LAYERS, X, distil, network, trained, with_gates
from torch import nn

import torch_boost as tb


def climb(gate, worth, steps):
    optimizer = tb.AutoBoost(gate.parameters())
    for _ in range(steps):
        optimizer.zero_grad()
        (-gate(torch.ones(8, gate.n)) @ worth).sum().backward()
        optimizer.step()
    return optimizer


@pytest.mark.parametrize("seed", range(3))
def test_what_a_large_unit_leaves_goes_to_the_best_small_ones(seed):
    small = torch.randperm(8, generator=torch.Generator().manual_seed(seed)).float()
    gate = tb.Gate(10, tb.Budget(11, weights=[8, 8] + [1] * 8), steps=40)
    climb(gate, torch.cat([torch.tensor([300.0, 250.0]), small]), 40)
    best = [0, *(2 + (small >= 5).nonzero()[:, 0]).tolist()]
    assert gate.indices.tolist() == best == gate.weight.nonzero()[:, 0].tolist()
    for is_training in (True, False):
        masks = gate.train(is_training)(torch.ones(200, 10))
        assert torch.equal(masks, gate.weight.expand(200, 10))


@pytest.mark.parametrize("k", [2, 8])
@pytest.mark.parametrize("is_reloaded", [False, True])
def test_another_budget_keeps_the_best_before_and_after_a_step(k, is_reloaded):
    worth = torch.randperm(12, generator=torch.Generator().manual_seed(0)).float()
    gate = tb.Gate(12, 5, steps=30)
    optimizer = climb(gate, worth, 30)
    if is_reloaded:
        state, gate = gate.state_dict(), tb.Gate(12, 5, steps=30)
        gate.load_state_dict(state)
        optimizer = tb.AutoBoost(gate.parameters())
    gate.constraint = tb.Budget(k)
    best = sorted(worth.topk(k).indices.tolist())
    assert gate.indices.tolist() == best
    optimizer.step()
    assert gate.indices.tolist() == best == gate.weight.nonzero()[:, 0].tolist()


def test_a_smaller_knapsack_is_not_filled_by_cost_at_the_next_step():
    costs = torch.tensor([1.0, 1, 1, 4, 4])
    gate = tb.Gate(5, tb.Budget(7, weights=costs), steps=30)
    optimizer = climb(gate, torch.tensor([5.0, 6, 7, 100, 1]), 30)
    gate.constraint = tb.Budget(5, weights=costs)
    optimizer.step()
    assert gate.weight.tolist() == [0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    "write",
    [
        lambda gate, values: setattr(gate.weight, "data", values),
        lambda gate, values: gate.weight.data.copy_(values),
        lambda gate, values: gate.weight.detach().copy_(values),
        lambda gate, values: setattr(gate, "weight", nn.Parameter(values)),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_eval_mode_follows_weights_that_are_written_by_hand(write, dtype):
    gate = tb.Gate(3, 1, steps=1).to(dtype).eval()
    for values in torch.eye(3, dtype=dtype).flip(0):
        write(gate, values.clone())
        assert gate(torch.ones(3)).tolist() == values.tolist()


def never_stepped(model, gates):
    distil(model, torch.optim.SGD(model[0].requires_grad_().parameters()), 20)


def frozen(model, gates):
    others = torch.optim.SGD(model[0].requires_grad_().parameters())
    distil(model, tb.AutoBoost(gates.requires_grad_(False).parameters(), others=others), 20)


def cut_off(model, gates):
    head = nn.Linear(3, 3)
    optimizer = tb.AutoBoost(gates.parameters(), others=torch.optim.SGD(head.parameters()))
    distil(lambda rows: head(model(rows).detach()), optimizer, 20)


def flat_loss(model, gates):
    distil(lambda rows: model(rows).sign(), tb.AutoBoost(gates.parameters()), 25)


@pytest.mark.filterwarnings("ignore:a gate chooses")
@pytest.mark.parametrize("kind", GATE_KINDS)
@pytest.mark.parametrize("use", [lambda gates: gates.indices, lambda gates: gates.eval()])
@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (never_stepped, "not stepped"),
        (frozen, "frozen"),
        (cut_off, "cut off"),
        (flat_loss, "been 0"),
    ],
)
def test_gates_that_have_learned_nothing_say_so(kind, use, mistake, cause):
    model, gates = with_gates(kind)
    mistake(model, gates)
    with pytest.warns(UserWarning, match=cause):
        use(gates)


@pytest.mark.parametrize("kind", GATE_KINDS)
def test_gates_that_are_never_stepped_say_so_as_their_masks_freeze(kind):
    model, gates = with_gates(kind, steps=10)
    with pytest.warns(UserWarning, match="not stepped"):
        never_stepped(model, gates)


@pytest.mark.filterwarnings("ignore:the loss does not")
@pytest.mark.parametrize("block", [torch.detach, torch.sign])
def test_a_layer_that_the_loss_does_not_reach_is_named(block):
    (model, gates), (_, loaded) = with_gates("LayerGates"), with_gates("LayerGates")
    distil(lambda rows: model[3:](block(model[:3](rows))), tb.AutoBoost(gates.parameters()), 20)
    loaded.load_state_dict(gates.state_dict())
    for each in (gates, loaded):
        with pytest.warns(UserWarning, match=r"does not depend on \['2'\]"):
            assert each.kept


def test_a_second_set_of_gates_is_pointed_out():
    model, first = with_gates("LayerGates")
    with pytest.warns(UserWarning, match=r"\['4'\] already have gates"):
        tb.LayerGates(copy.deepcopy(model), ["0", "4"], steps=1)
    first.remove()
    with warnings.catch_warnings(action="error"):
        tb.LayerGates(model, LAYERS, steps=1)


@pytest.mark.parametrize("kind", GATE_KINDS)
def test_a_sound_run_has_no_warning(kind):
    with warnings.catch_warnings(action="error"):
        model, gates = with_gates(kind)
        assert gates.eval() and model(X).isfinite().all()  # a trainer's check before it starts
        model, gates, optimizer = trained(kind, batches=30)
        gates.load_state_dict(gates.eval().state_dict())
        optimizer.load_state_dict(optimizer.state_dict())
        assert len(gates.indices) >= 2


def test_gates_that_keep_everything_have_nothing_to_learn():
    model = network()
    gates = tb.LayerGates(model, LAYERS, keep=1.0, steps=4)
    with warnings.catch_warnings(action="error"):
        distil(model, tb.AutoBoost(gates.parameters()), 6)
        assert len(gates.indices) == 10


@pytest.mark.parametrize("seed", range(20))
def test_the_choice_takes_each_unit_in_order_if_it_still_fits(seed):
    rng = np.random.default_rng(seed)
    costs, groups = rng.integers(0, 6, 12), np.arange(12) % 3
    for constraint in (
        tb.Budget(11, weights=costs),
        tb.Partition(groups, [1, 0, 3]),
        tb.Polytope([costs, groups], [11, 5]),
    ):
        gate, weights = tb.Gate(12, constraint, steps=1), rng.random(12)
        expected = np.zeros(12)
        for unit in np.argsort(-weights):
            expected[unit] = 1
            expected[unit] = constraint.contains(expected)
        assert gate.choice_from(torch.from_numpy(weights)).tolist() == expected.tolist()


def test_the_choice_meets_an_equality_that_the_order_alone_would_miss():
    gate = tb.Gate(3, tb.Budget(4, weights=[3, 2, 2], equal=True), steps=1)
    assert gate.choice_from(torch.tensor([0.6, 0.5, 0.4])).tolist() == [False, True, True]
