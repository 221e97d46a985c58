"""What counts as a batch, and that a pass which is run again draws the masks that it drew."""

import copy

import pytest
import torch
from gated import GATE_KINDS, X, distil, with_gates
from oracles import assert_close
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_boost as tb

pytestmark = pytest.mark.parametrize("kind", GATE_KINDS)


def two_towers(loss):
    (loss() * loss()).backward()


def scoring_first(loss):
    loss()
    loss().backward()


def validation_in_between(loss):
    first = loss()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            loss()
    first.backward()


def two_losses(loss):
    value = loss()
    value.backward(retain_graph=True)
    value.square().backward()


def accumulated(loss):
    for _ in range(3):
        loss().backward()


def all_forward_passes_first(loss):
    for value in [loss(), loss()]:
        value.backward()


LOOPS = {
    two_towers: 1,
    scoring_first: 1,
    validation_in_between: 1,
    two_losses: 1,
    accumulated: 3,
    all_forward_passes_first: 2,
}


def run(kind, loop, call, rounds=3):
    """The loop goes through the model's halves, and never calls the model itself."""
    (model, gates), rows = with_gates(kind, steps=12), X.clone().requires_grad_()
    gates.batches = 2  # from where the chances change with each batch
    for _ in range(rounds):
        loop(lambda: call(model[3:], call(model[:3], rows)).square().mean())
    return gates


@pytest.mark.parametrize("loop", LOOPS)
def test_a_batch_is_a_backward_pass_over_new_forward_passes(kind, loop):
    assert run(kind, loop, nn.Module.__call__).batches == 2 + 3 * LOOPS[loop]


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_changes_neither_count_nor_gradient(kind, loop, reentrant):
    is_counted_once = reentrant and loop is all_forward_passes_first  # a limit in docs/limits.md
    rounds = 1 if is_counted_once else 3
    plain = run(kind, loop, nn.Module.__call__, rounds)
    found = run(kind, loop, lambda *given: checkpoint(*given, use_reentrant=reentrant), rounds)
    assert found.batches == plain.batches - is_counted_once
    assert_close(found.weight.grad, plain.weight.grad, 1e-5)


def test_a_gradient_for_the_inputs_alone_is_no_batch(kind):
    (model, gates), rows = with_gates(kind), X.clone().requires_grad_()
    for outputs in (model(rows), checkpoint(model, rows, use_reentrant=False)):
        torch.autograd.grad(outputs.sum(), rows)
    assert gates.batches == 0


def test_a_backward_pass_that_fails_is_no_batch(kind):
    (model, gates), rows = with_gates(kind), X.clone().requires_grad_()
    rows.register_hook(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model(rows).sum().backward()
    model(X).sum().backward()
    assert gates.batches == 1


@pytest.mark.parametrize("way", ["others", "boosted", "samples"])
def test_a_closure_that_is_run_again_is_the_same_batch(kind, way):
    (model, gates), calls = with_gates(kind), []
    if way == "others":
        others = torch.optim.LBFGS(model[-1].requires_grad_().parameters(), max_iter=4)
        optimizer = tb.AutoBoost(gates.parameters(), others=others)
    elif way == "boosted":
        lbfgs = torch.optim.LBFGS(gates.parameters(), lr=0.1, max_iter=4)
        optimizer = tb.Boosted(lbfgs, gates.constraint, monotone=False)
    else:
        optimizer = tb.BoostedAscent(gates.parameters(), samples=3, monotone=False)

    def closure():
        optimizer.zero_grad()
        calls.append(model(X).square().mean())
        calls[-1].backward()
        return calls[-1]

    for _ in range(5):
        optimizer.step(closure)
    assert gates.batches == 5 and len(calls) >= 10


def test_the_gradients_of_single_examples_are_one_batch(kind):
    model, gates = with_gates(kind)
    model.gates = gates if kind == "LayerGates" else nn.Identity()

    def loss(weights, row):
        return torch.func.functional_call(model, weights, row[None]).sum()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0), randomness="different")
    each(dict(model.named_parameters()), X)
    assert copy.deepcopy(gates).batches == 1


def test_the_gradient_is_there_after_a_step(kind):
    model, gates = with_gates(kind)
    distil(model, tb.AutoBoost(gates.parameters()), 3)
    assert gates.weight.grad.any()
