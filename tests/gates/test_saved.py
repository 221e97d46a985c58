"""Checkpoints of gates: what they are for, old ones, and the copy in an optimizer's."""

import warnings
from pathlib import Path

import pytest
import safetensors.torch
import torch
import torch.distributed.checkpoint as dcp
from gated import GATE_KINDS, LAYERS, X, distil, network, trained, with_gates
from oracles import assert_close
from torch import nn

import torch_boost as tb

SAVED = Path(__file__).parents[1] / "checkpoints"


def assert_same(gates, other):
    torch.testing.assert_close(gates.state_dict(), other.state_dict(), rtol=0, atol=0)


def test_another_order_is_refused_and_changes_nothing():
    _, gates, optimizer = trained("LayerGates")
    turned, untouched = (tb.LayerGates(network(), LAYERS[::-1], steps=5) for _ in range(2))
    for source, target in ((gates, turned), (optimizer, tb.AutoBoost(turned.parameters()))):
        with pytest.raises(ValueError, match=r"layers=\['2', '4'\]"):
            target.load_state_dict(source.state_dict())
        assert_same(turned, untouched)


def test_a_set_of_layers_is_taken_in_the_models_order():
    model = nn.Sequential(*(nn.Linear(2, 2) for _ in range(12)))
    names = [str(index) for index in range(12)]
    gates = tb.LayerGates(model, set(names), keep=1.0, steps=1)
    assert list(gates.kept) == names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": ["2", "0"]}, "other names"),
        ({"keep": 0.45}, "another constraint"),
        ({"keep": 0.55}, "another constraint"),
        ({"costs": {"2": 3, "4": 4.5}}, "another constraint"),  # the same total
    ],
)
@pytest.mark.filterwarnings("ignore:state_dict was saved")
def test_a_checkpoint_for_other_gates_loads_with_a_warning(options, message):
    _, gates, _ = trained("LayerGates")
    other = tb.LayerGates(network(), **{"layers": LAYERS, "steps": 20, **options})
    with pytest.warns(UserWarning, match=message):
        other.load_state_dict(gates.state_dict())
    assert torch.equal(other.weight, gates.weight)


def test_quotas_that_have_changed_places_are_another_constraint():
    first, second = (tb.Gate(6, tb.Partition([0, 1] * 3, k), steps=1) for k in ([1, 2], [2, 1]))
    with pytest.warns(UserWarning, match="another constraint"):
        second.load_state_dict(first.state_dict())


def test_a_checkpoint_of_another_size_changes_nothing():
    gate = tb.Gate(5, 2, steps=7)
    with pytest.raises(RuntimeError, match="size mismatch"):
        gate.load_state_dict(trained("Gate")[1].state_dict())
    assert_same(gate, tb.Gate(5, 2, steps=7))


@pytest.mark.parametrize("kind", GATE_KINDS)
@pytest.mark.parametrize("parts", ["optimizer", "gates, optimizer", "optimizer, gates"])
def test_a_run_resumes_bit_for_bit_with_or_without_the_gates_own_file(kind, parts):
    model, gates, optimizer = trained(kind, batches=8)
    twin, resumed = with_gates(kind)
    follower = tb.AutoBoost(resumed.parameters())
    file = safetensors.torch.save(gates.state_dict())
    loads = {
        "gates": lambda: resumed.load_state_dict(safetensors.torch.load(file)),
        "optimizer": lambda: follower.load_state_dict(optimizer.state_dict()),
    }
    with warnings.catch_warnings(action="error"):
        for part in parts.split(", "):
            loads[part]()
    distil(model, optimizer, 6)
    distil(twin, follower, 6)
    assert_same(resumed, gates)


@pytest.mark.parametrize("kind", GATE_KINDS)
def test_an_optimizers_checkpoint_never_overwrites_what_a_gate_has_learned(kind):
    (_, gates, optimizer), (_, _, earlier) = trained(kind), trained(kind, batches=3)
    with pytest.warns(UserWarning, match="had 20 batches.*from batch 3"):
        optimizer.load_state_dict(earlier.state_dict())
    assert_same(gates, trained(kind)[1])


@pytest.mark.parametrize("kind", GATE_KINDS)
@pytest.mark.parametrize("version", [3, 4, 5])
def test_every_released_format_still_loads(kind, version):
    """A file has 12 batches of 20, and where its release was 3 batches later. Never remake one."""
    saved = torch.load(SAVED / f"v{version}-gates.pt")[kind]
    model, gates = with_gates(kind, steps=99)
    optimizer = tb.AutoBoost(gates.parameters())
    with warnings.catch_warnings(action="error"):
        gates.load_state_dict(saved["gates"])
        optimizer.load_state_dict(saved["optimizer"])
        assert (gates.batches, gates.steps) == (12, 20)
        assert torch.equal(gates.indices, saved["indices"])
    distil(model, optimizer, 3)
    assert_close(gates.weight, saved["later"], 1e-5)


def test_an_old_checkpoint_says_that_it_cannot_rank_what_it_kept():
    gate = tb.Gate(4, 2, steps=9)
    old = {"weight": torch.tensor([0.0, 1, 1, 0]), "_extra_state": torch.tensor([9, 9])}
    gate.load_state_dict(old)
    gate.constraint = tb.Budget(1)
    with pytest.warns(UserWarning, match="as far as it knows"):
        assert len(gate.indices) == 1


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_torchs_distributed_checkpoint(is_old, tmp_path):
    (model, _, _), (twin, loaded) = trained("Gate"), with_gates("Gate")
    saved, state = model.state_dict(), twin.state_dict()
    if is_old:
        saved["2._extra_state"] = torch.tensor([20, 20])
        state["2._extra_state"] = state["2._extra_state"][:2]  # as docs/upgrading.md advises
    dcp.save(saved, checkpoint_id=tmp_path)
    dcp.load(state, checkpoint_id=tmp_path)
    twin.load_state_dict(state)
    assert loaded.batches == 20 and torch.equal(twin(X), model(X))
