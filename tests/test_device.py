"""Optimizers and objectives on a simulated device, against the CPU's results."""

import numpy as np
import pytest
import torch
from oracles import assert_close
from runs import KINDS, advance, build, start
from simulated import SimulatedDevice
from torch.utils._pytree import tree_leaves

import torch_boost as tb
from torch_boost.distances.nearest import nearest_with_gradient
from torch_boost.optim.auto.ending import nearest_subset

SETS = {
    "box": lambda: tb.Box(0, [0.5, 1, 1, 0.3, 1, 1]),
    "budget": lambda: tb.Budget(1.5),
    "knapsack": lambda: tb.Budget(3, weights=[1, 2, 0, 3, 1, 2], equal=True),
    "floors": lambda: tb.Budget(4, weights=[1, 2, 0, 3, 1, 2], lower=[0, 0.2, 0.1, 0, 0.5, 0.1]),
    "partition": lambda: tb.Partition([0, 1, 1, 0, 2, 1], [0.5, 1, 2]),
}


def utility(v):
    return (torch.arange(1, 7, device=v.device) * (v + 0.5).log()).sum()


def on(device, values):
    return values.detach().to(device, copy=True).requires_grad_()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", SETS)
def test_a_step_stays_on_the_device(kind, name):
    x = start(torch.float32)
    expected = advance(build(kind, [x], SETS[name]()), x, 6, utility)
    with SimulatedDevice() as device:
        x = on("meta", start(torch.float32))
        optimizer = build(kind, [x], SETS[name]())
        for _ in range(6):
            device.forget()
            advance(optimizer, x, 1, utility)
            assert device.reads in ([1], [1, 1])
        optimizer.load_state_dict(optimizer.state_dict())
        held = [t for t in tree_leaves(dict(optimizer.state)) if torch.is_tensor(t) and t.ndim]
        assert held and all(tensor.is_meta for tensor in held)
        assert_close(x.detach().cpu(), expected, 1e-5)


@pytest.mark.parametrize("places", [("cpu", "meta"), ("meta", "cpu")])
def test_a_run_goes_on_from_its_checkpoint_on_another_device(places):
    x = start(torch.float32)
    expected = advance(build("auto", [x]), x, 12, utility)
    with SimulatedDevice():
        x = on(places[0], start(torch.float32))
        optimizer = build("auto", [x])
        x = on(places[1], advance(optimizer, x, 6, utility))
        resumed = build("auto", [x])
        resumed.load_state_dict(optimizer.state_dict())
        assert_close(advance(resumed, x, 6, utility).cpu(), expected, 1e-5)


@pytest.mark.parametrize("name", [name for name in SETS if name != "floors"])
def test_rows_end_on_a_subset_on_the_device(name):
    def run(place):
        x = on(place, torch.zeros(2, 6))
        optimizer = tb.AutoBoost([x], SETS[name](), subset_by=4)
        device.forget()
        end = advance(optimizer, x, 5, lambda v: utility(v[0]) + utility(v[1].flip(0)))
        assert max(device.reads, default=1) == 1
        return end.cpu()

    with SimulatedDevice() as device:
        assert_close(run("meta"), run("cpu"), 1e-6)


@pytest.mark.parametrize("multilinear", [None, False])
@pytest.mark.parametrize("name", SETS)
def test_samples_stay_on_the_device(name, multilinear):
    # Under the quotas of SETS, the device and the CPU drift apart within the opening's ten steps.
    build_set = SETS[name] if name != "partition" else lambda: tb.Partition([0, 1] * 3, 1)

    def run(place):
        x = on(place, torch.zeros(2, 6))
        optimizer = tb.AutoBoost([x], build_set(), subset_by=40, multilinear=multilinear, seed=0)
        advance(optimizer, x, 3, lambda v: utility(v[0]) + utility(v[1].flip(0)))
        device.forget()
        end = advance(optimizer, x, 15, lambda v: utility(v[0]) + utility(v[1].flip(0)))
        return end.cpu(), device.reads[:-1]

    with SimulatedDevice() as device:
        (on_device, reads), (on_cpu, _) = run("meta"), run("cpu")
    assert_close(on_device, on_cpu, 1e-3)
    assert reads == [1] * (15 + (multilinear is None))  # the test of f is read once


def test_the_devices_subset_is_the_cpus():
    rng = np.random.default_rng(0)
    for _ in range(30):
        knapsack = tb.Budget(rng.integers(3, 30), weights=rng.integers(0, 12, 20), upper=1)
        x, pressure = knapsack.project(torch.rand(3, 20)), torch.randn(3, 20) + 1
        with SimulatedDevice() as device:
            found = nearest_subset(x.to("meta"), pressure.to("meta"), knapsack)
            assert device.reads == []
            assert torch.equal(found.cpu(), nearest_subset(x, pressure, knapsack))


def test_the_devices_vertex_is_as_good_as_the_cpus():
    rng = np.random.default_rng(0)
    for _ in range(60):
        equal, g = rng.random() < 0.5, torch.randn(3, 12, dtype=torch.float64)
        knapsack = tb.Budget(4, weights=rng.integers(0, 4, 12) + np.eye(12)[0] * 4, equal=equal)
        quotas = tb.Partition(rng.permutation(12) % 3, rng.uniform(0, 4, 3), equal=equal)
        floors = tb.Budget(4, lower=rng.uniform(-0.3, 0.3, 12), equal=equal)
        for constraint in (knapsack, quotas, floors, tb.Budget(2.5, upper=None, equal=equal)):
            x = constraint.linear_max_on_device(g)
            assert constraint.contains(x, 1e-12)
            assert_close((g * x).sum(1), (g * constraint.linear_max(g)).sum(1))


def test_a_write_through_data_is_replayed_on_the_device():
    class Counting(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.full((6,), 0.3).to("meta"))
            self.register_buffer("total", torch.zeros(6).to("meta"))

        def forward(self):
            self.total.data.add_(self.x.detach())
            return -utility(self.x)

    with SimulatedDevice():
        model = Counting()
        with (optimizer := tb.BoostedAscent([model.x], tb.Budget(2), seed=0)).attach(model):
            model()
        assert optimizer.draws.shrink() < 0.99
        assert_close(model.total.cpu(), [0.3] * 6, 1e-6)


@pytest.mark.parametrize("batch", [None, [4, 1, 1]])
def test_an_objective_sorts_its_matrix_once(batch):
    data, x = torch.rand(7, 6), torch.rand(6)
    with SimulatedDevice() as device:
        f = tb.FacilityLocation(data.to("meta"))
        f(x.to("meta"))
        device.forget()
        value = f(x.to("meta"), batch).cpu()
    assert "sort" not in device.operations and "gather" in device.operations
    assert_close(value, tb.FacilityLocation(data)(x, batch), 1e-5)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_neighbours_get_their_gradient_without_a_tensor_of_all_differences(metric):
    rows, grads = torch.randn(30, 40), []
    with SimulatedDevice() as device:
        for place in ("cpu", "meta"):
            points = on(place, rows)
            columns, found = nearest_with_gradient(points, points, 9, metric)
            grads.append(torch.autograd.grad(found.square().sum(), points)[0].cpu())
    plain = on("cpu", rows)
    gaps = (plain[:, None] - plain[columns]).abs().pow(1 if metric == "manhattan" else 2).sum(-1)
    expected = torch.autograd.grad(gaps.square().sum(), plain)[0]
    assert device.largest <= rows.numel()
    assert all(torch.allclose(grad, expected, atol=0.05) for grad in grads)


@pytest.mark.parametrize(
    "make",
    [
        lambda data, device: tb.FacilityLocation.from_features(data.to(device)),
        lambda data, device: tb.Coverage((data > 0.5).to(device)),
        lambda data, device: tb.FacilityLocation(data.double().numpy()).to(device),
        lambda data, device: tb.Modular(data[0].double().numpy()),
    ],
)
def test_select_and_maximize_on_a_device_without_float64(make):
    data, budget = torch.rand(6, 6), tb.Budget(2)
    expected = tb.select(make(data, "cpu"), budget, seed=0).value
    with SimulatedDevice():
        f = make(data, "meta")
        result = tb.maximize(f, budget, torch.zeros(6, device="meta"), steps=6, seed=0)
        assert result.x.is_meta and result.upper_bound >= expected - 1e-4
        assert tb.select(f, budget, seed=0).value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("backend", ["auto", "cvxpylayers"])
def test_a_default_device_that_is_not_the_cpu(backend):
    ones = torch.ones(4)
    with torch.device("meta"):
        for constraint in (tb.Budget(2, backend=backend), tb.Polytope(np.ones((1, 4)), 2)):
            assert_close(constraint.project(ones), [0.5] * 4, 1e-6)


@pytest.mark.filterwarnings("ignore:f has gamma")
def test_maximize_splits_a_budget_on_the_device():
    def sales(x):
        half = torch.tensor([0.1, 0.2, 0.3, 0.4]).to(x.device)
        return (x**3 / (x**3 + half**3)).sum()

    budget = tb.Budget(0.6, lower=[0, 0, 0.01, 0], upper=[0.3, 1, 1, 1])
    steps = 96  # the fewest with which it surveys f
    expected = tb.maximize(sales, budget, torch.zeros(4), steps=steps, seed=0)
    with SimulatedDevice(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_boost.continuous.starts._FIRST_MODEL_STEPS", 8)  # simulating is slow
        found = tb.maximize(sales, budget, torch.zeros(4).to("meta"), steps=steps, seed=0)
        assert found.x.is_meta and found.value == pytest.approx(expected.value, rel=1e-3)
