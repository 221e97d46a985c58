"""Gated models that are traced, exported or compiled, or that run on another device."""

import pytest
import torch
from gated import GATE_KINDS, X, distil, network, trained, with_gates
from oracles import assert_close
from simulated import SimulatedDevice
from torch import nn

import torch_boost as tb

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
EXPORTS = {
    "trace": lambda model: torch.jit.trace(model, X),
    "export": lambda model: torch.export.export(model, (X,), strict=False).module(),
    "strict": lambda model: torch.export.export(model, (X,), strict=True).module(),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def with_zeros(gates):
    """The network without gates, in which the closed units have weights of 0."""
    model = network()
    for name, units in getattr(gates, "kept", {"2": gates.indices}).items():
        weight = model.get_submodule(name).weight
        weight[:, ~torch.isin(torch.arange(weight.shape[1]), units)] = 0
    return model


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("kind", [*GATE_KINDS, "held"])
@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
def test_eval_mode_is_exported_as_a_constant_mask(kind, export):
    model, gates, _ = trained("LayerGates" if kind == "held" else kind)
    if kind == "held":
        model.gates = gates
    gates.eval()
    assert_close(EXPORTS[export](model)(X.flip(0)), with_zeros(gates)(X.flip(0)), 1e-6)


def test_finished_gates_that_are_left_in_training_mode_export_their_last_choice():
    model, gates, _ = trained("LayerGates")
    assert_close(EXPORTS["export"](model)(X), with_zeros(gates)(X), 1e-6)


@pytest.mark.parametrize("kind", GATE_KINDS)
def test_the_default_compiler_makes_one_graph_that_follows_the_choice(kind):
    model, gates, optimizer = trained(kind, batches=12)
    compiled, first = torch.compile(model, fullgraph=True), gates.state_dict()
    first["weight"] = first["weight"].roll(1)
    changes = [
        gates.eval,
        lambda: (gates.train(), distil(model, optimizer, 8), gates.eval()),
        lambda: gates.load_state_dict(first),
        lambda: setattr(gates, "constraint", tb.Budget(1)),
    ]
    for index, change in enumerate(changes):
        change()
        with torch.compiler.set_stance("fail_on_recompile" if index else "default"):
            outputs = compiled(X)
        assert_close(outputs, with_zeros(gates)(X), 1e-6)


def test_many_layers_train_compiled_with_nothing_compiled_again():
    def run(wrap):
        torch.manual_seed(0)
        model = nn.Sequential(*(nn.Linear(4, 4) for _ in range(11)), nn.Linear(4, 3))
        gates = tb.LayerGates(model, [str(index) for index in range(12)], 0.9, steps=12)
        distil(wrap(model), tb.AutoBoost(gates.parameters()), 14)
        return gates

    # torch 2.9 compiles the hook again for each layer's name, and then runs it as Python.
    is_strict = torch.__version__ >= "2.13"
    with torch._dynamo.config.patch(fail_on_recompile_limit_hit=is_strict):  # noqa: SLF001
        compiled = run(lambda model: torch.compile(model, backend="aot_eager"))
    assert compiled.batches == 14 and torch.equal(compiled.weight, run(lambda m: m).weight)


@pytest.mark.parametrize("kind", GATE_KINDS)
@pytest.mark.parametrize("is_moved_first", [False, True])
def test_eval_mode_reads_nothing_back_from_its_device(kind, is_moved_first):
    model, gates, _ = trained(kind)
    both, expected = nn.ModuleList([model, gates]), with_zeros(gates)(X)
    with SimulatedDevice() as device:
        (both if is_moved_first else both.eval()).to("meta")
        rows = X.to("meta")
        if is_moved_first:
            both.eval()
        device.forget()
        outputs = model(rows)
        assert device.reads == []
        assert_close(outputs.cpu(), expected, 1e-6)
        gates.weight.detach().copy_(gates.weight.detach().roll(1))
        assert not torch.allclose(model(rows).cpu(), expected)


@pytest.mark.parametrize("kind", GATE_KINDS)
def test_a_training_pass_reads_nothing_back_after_the_first(kind):
    model, gates = with_gates(kind)
    with SimulatedDevice() as device:
        nn.ModuleList([model, gates]).to("meta")
        for _ in range(2):
            device.forget()
            model(X.to("meta")).sum().backward()
        assert device.reads == [] and gates.batches == 2
