"""`Gate`, and a network beside `AutoBoost`."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import schedulefree
import torch
import transformers
from oracles import assert_close
from runs import advance, backward, start, utility
from torch import nn

import torch_boost as tb


def gated(others=torch.optim.AdamW, **options):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(12, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 1))
    model = nn.Sequential(tb.Gate(12, options.pop("k", 2), steps=300), network)
    theirs = others(network.parameters(), lr=0.01)
    group = {"params": model[0].parameters(), **options.pop("settings", {})}
    optimizer = tb.AutoBoost([group], model[0].constraint, others=theirs, **options)
    optimizer.attach(model)
    return model, optimizer


def train(model, optimizer, steps, seed=1, after=lambda: None):
    torch.manual_seed(seed)
    for rows in torch.randn(steps, 64, 12):

        def closure(rows=rows):
            optimizer.zero_grad()
            loss = (model(rows)[:, 0] - 2 * rows[:, 3] + rows[:, 8]).square().mean()
            loss.backward()
            return loss

        optimizer.step(closure)
        after()
    return torch.cat([value.flatten() for value in model.state_dict().values()])


@pytest.mark.parametrize(
    ("k", "expected"),
    [
        (2, [3, 8]),
        (tb.Budget(3, weights=[2] * 6 + [1] + [4] * 5), [3, 6]),
        (tb.Partition(np.arange(12) // 6, 1), [3, 8]),
    ],
    ids=repr,
)
def test_a_gate_finds_the_inputs_that_matter(k, expected):
    model, optimizer = gated(k=k)
    train(model, optimizer, 300)
    assert model[0].indices.tolist() == expected
    assert model[0].weight.tolist() == [j in expected for j in range(12)]
    assert model[0].eval()(torch.ones(12)).tolist() == [j in expected for j in range(12)]


def test_scouting_leaves_the_network_and_its_statistics_alone():
    model, optimizer = gated(settings={"boost": True})
    for step in range(29):
        before = copy.deepcopy(model[1].state_dict())
        train(model, optimizer, 1, step)
        same = [torch.equal(before[name], v) for name, v in model[1].state_dict().items()]
        assert all(same) if optimizer.scouted else sum(same) <= 1
    assert model[1][1].num_batches_tracked == 26


def test_by_default_the_network_gets_every_batch():
    model, optimizer = gated()
    train(model, optimizer, 40)
    assert (
        optimizer.state[model[1][0].weight]["step"]
        == 40
        == optimizer.state[model[0].weight]["step"]
    )
    assert len(optimizer.others.state_dict()["state"]) == 6 == len(optimizer.state) - 1


def test_others_is_part_of_the_groups_the_schedule_and_the_checkpoint(tmp_path):
    (model, optimizer), (twin, resumed) = gated(), gated(seed=5)
    train(model, optimizer, 17)
    torch.optim.lr_scheduler.ConstantLR(optimizer, 0.5)
    assert [group["lr"] for group in optimizer.others.param_groups] == [0.005]
    torch.save([model.state_dict(), optimizer.state_dict()], tmp_path / "run.pt")
    for part, state in zip((twin, resumed), torch.load(tmp_path / "run.pt")):
        part.load_state_dict(state)
    assert resumed.param_groups[1] is resumed.others.param_groups[0] and twin[0].batches == 17
    copies = [(twin, resumed), pickle.loads(pickle.dumps((model, optimizer)))]
    expected = train(model, optimizer, 25)
    assert all(torch.equal(train(*pair, 25), expected) for pair in copies)


def test_others_may_call_the_closure_again():
    x, weights = start(), start()
    optimizer = tb.AutoBoost([x], tb.Budget(2), others=torch.optim.LBFGS([weights]))
    optimizer.step(
        lambda: backward(optimizer, x, lambda v: utility(v) - (weights - 3).square().sum())
    )
    assert_close(weights, [3] * 6, 1e-6)
    assert (x > start()).all()


@pytest.mark.parametrize(
    "export",
    [
        lambda gate, rows: torch.export.export(gate, (rows,)).module(),
        lambda gate, rows: torch.jit.trace(gate, rows),
        lambda gate, rows: torch.jit.script(gate),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_loaded_gate_can_be_exported(export):
    trained, gate = (tb.Gate(4, tb.Budget(2, weights=[1, 1, 2, 1]), steps=1) for _ in range(2))
    trained.weight.data = torch.tensor([0.0, 0.9, 0.2, 0.7])
    gate.eval().load_state_dict(trained.state_dict())
    assert export(gate, torch.ones(1, 4))(torch.full((1, 4), 3.0)).tolist() == [[0, 3, 0, 3]]


def test_a_gate_on_channels():
    gate, images = tb.Gate(8, 2, steps=1, dim=1), torch.ones(500, 8, 2, 2)
    masks = gate(images)
    assert (masks == masks[..., :1, :1]).all() and masks.mean().item() == pytest.approx(
        0.5, abs=0.03
    )
    assert gate.eval()(images).sum() == 500 * 2 * 4


def test_a_gates_horizon_counts_batches_under_accumulation():
    gate = tb.Gate(12, 3, steps=20)
    optimizer, worth = tb.AutoBoost(gate.parameters()), torch.arange(12.0)
    for step in range(10):
        assert gate.weight.frac().any() or step > 5
        optimizer.zero_grad()
        for _ in range(2):
            (-gate(torch.ones(4, 12)) @ worth).sum().backward()
        optimizer.step()
    assert gate.weight.tolist() == [0] * 9 + [1] * 3


@pytest.mark.parametrize("kind", ["one cycle", "by hand"])
def test_a_rate_that_is_meant_for_the_network_is_not_the_gates_factor(kind):
    def run(spare_the_gate):
        model, optimizer = gated()
        groups = optimizer.param_groups
        cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, 99, cycle_momentum=False)

        def schedule():
            cycle.step()
            for group in groups if kind == "by hand" else ():
                group["lr"] = 0.003
            groups[0]["lr"] = 1.0 if spare_the_gate else groups[0]["lr"]

        groups[0]["lr"] = 1.0 if spare_the_gate else groups[0]["lr"]
        return train(model, optimizer, 20, after=schedule)

    assert torch.equal(run(False), run(True))


@pytest.mark.parametrize(
    ("rate", "schedule"),
    [
        (1.0, lambda optimizer: torch.optim.lr_scheduler.ConstantLR(optimizer, 0.25)),
        (1.0, lambda optimizer: [group.update(lr=0.25) for group in optimizer.param_groups]),
        (0.25, lambda o: torch.optim.lr_scheduler.LambdaLR(o, [lambda _: 0.25, lambda _: 1])),
    ],
)
def test_a_schedule_holds_when_others_happens_to_have_the_same_rate(rate, schedule):
    x, alone, weights = start(), start(), start()
    optimizer = tb.AutoBoost([x], tb.Budget(2), others=torch.optim.SGD([weights], rate))
    schedule(optimizer)
    assert [group["lr"] for group in optimizer.param_groups] == [0.25, 0.25]
    assert torch.equal(
        advance(optimizer, x), advance(tb.AutoBoost([alone], tb.Budget(2), 0.25), alone)
    )


def test_a_rate_that_may_be_meant_for_either_is_pointed_out():
    model, optimizer = gated()
    optimizer.param_groups[0]["lr"] = optimizer.param_groups[1]["lr"]
    with pytest.warns(UserWarning, match="taken for the network's"):
        train(model, optimizer, 1)


@pytest.mark.parametrize("given", ["first", "none", "another"])
@pytest.mark.parametrize("build", [tb.AutoBoost, tb.BoostedAscent])
def test_two_gates_keep_their_own_budgets(given, build):
    gates = nn.ModuleList([tb.Gate(8, 2, steps=30), tb.Gate(10, 5, steps=30)])
    constraint = {"first": gates[0].constraint, "none": None, "another": tb.Budget(1)}[given]
    gates, optimizer = copy.deepcopy((gates, build(gates.parameters(), constraint, seed=0)))
    for _ in range(30):
        optimizer.train()
        optimizer.zero_grad()
        sum(-gate(torch.arange(1.0, gate.n + 1)).sum() for gate in gates).backward()
        optimizer.step()
    assert [gate.indices.tolist() for gate in gates] == [[6, 7], [5, 6, 7, 8, 9]]
    assert [gate.weight.sum().item() for gate in gates] == pytest.approx([2, 5])


@pytest.mark.parametrize("when", [0, 100, 300])
@pytest.mark.parametrize("where", ["group", "gate"])
def test_a_gate_follows_a_replaced_budget(when, where):
    model, optimizer = gated(k=6)
    train(model, optimizer, when)
    model, optimizer = copy.deepcopy((model, optimizer))
    if where == "group":
        optimizer.param_groups[0]["constraint"] = tb.Budget(2)
    else:
        model[0].constraint = tb.Budget(2)
    train(model, optimizer, 301 - when)
    assert model[0].indices.tolist() == [3, 8] == model[0].weight.nonzero()[:, 0].tolist()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda model, optimizer: train(model.eval(), optimizer, 2), "eval mode"),
        (lambda model, optimizer: model(torch.randn(64, 12) + 10), "subtract each input's mean"),
        (lambda model, optimizer: (train(model, optimizer, 9), model[0].indices), "half of its"),
    ],
)
def test_a_gate_that_cannot_have_learned_says_so(mistake, message):
    with pytest.warns(UserWarning, match=message):
        mistake(*gated())
    model, optimizer = gated()
    with warnings.catch_warnings(action="error"):
        train(model, optimizer, 150)
        assert len(model.eval()[0].indices) == 2


@pytest.mark.parametrize("says_none", [False, True])
def test_weights_that_are_unfrozen_later_go_to_others(says_none):
    (_, optimizer), layer = gated(), nn.Linear(5, 5, bias=False)
    before, group = layer.weight.detach().clone(), {"params": layer.parameters(), "lr": 0.5}
    with warnings.catch_warnings(record=True, action="always") as said:
        optimizer.add_param_group(group | ({"constraint": None} if says_none else {}))
    assert len(said) == (not says_none) and torch.equal(layer.weight, before)
    layer.weight.sum().backward()
    optimizer.step()
    assert_close(layer.weight, before * (1 - 0.5 * 0.01) - 0.5, 1e-6)  # a first step of AdamW


def test_a_schedule_free_optimizer_as_others():
    model, optimizer = gated(schedulefree.AdamWScheduleFree)
    train(model, optimizer, 9)
    during = model[1][0].weight.detach().clone()
    model.eval()
    assert not optimizer.others.param_groups[0]["train_mode"]
    assert not torch.equal(model[1][0].weight, during)
    model.train()(torch.randn(4, 12))
    assert_close(model[1][0].weight, during, 1e-6)


@pytest.mark.parametrize("garbage", [0, torch.nan, 7])
@pytest.mark.parametrize("use", [lambda g: g(torch.ones(9)), lambda g: tb.AutoBoost([g.weight])])
def test_a_gate_from_the_meta_device_starts_evenly(garbage, use):
    with torch.device("meta"):
        gate = tb.Gate(9, 3, steps=5)
    gate.to_empty(device="cpu").weight.data.fill_(garbage)
    use(gate)
    assert_close(gate.weight, [1 / 3] * 9, 1e-6)


@pytest.fixture
def unwritten_memory_is_nan():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.usefixtures("unwritten_memory_is_nan")
@pytest.mark.parametrize("is_old", [False, True])
def test_a_pretrained_model_keeps_a_saved_gate_and_starts_a_new_one(is_old, tmp_path):
    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config, names=("saved",)):
            super().__init__(config)
            self.gates = nn.ModuleDict({name: tb.Gate(4, 2, steps=9) for name in names})
            self.post_init()

    model = Model(transformers.PretrainedConfig())
    model.gates.saved.weight.data = torch.tensor([0.0, 1, 0.25, 0.75])
    model.gates.saved.batches = 7
    old = {"gates.saved._extra_state": torch.tensor([7, 9])} if is_old else {}
    model.save_pretrained(tmp_path, state_dict=model.state_dict() | old)
    gates = Model.from_pretrained(tmp_path, names=("saved", "new")).gates
    assert gates.saved.batches == 7
    tb.AutoBoost(gates.parameters())
    assert [gate.weight.tolist() for gate in gates.values()] == [[0, 1, 0.25, 0.75], [0.5] * 4]


def test_replicas_count_a_batch_once():
    gate, replicate = tb.Gate(6, 2, steps=10), tb.Gate._replicate_for_data_parallel  # noqa: SLF001
    for _ in range(3):
        replicas = [replicate(gate), replicate(gate)]
        for replica in replicas:
            replica.weight = gate.weight * 1
        sum(replica(torch.ones(2, 6)).sum() for replica in replicas).backward()
    assert gate.batches == 3


def test_an_absolute_rate_on_a_gate_alone_is_pointed_out():
    gate = tb.Gate(6, 2, steps=20)
    optimizer = tb.AutoBoost(gate.parameters())
    cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-3, 20, cycle_momentum=False)
    with pytest.warns(UserWarning, match="hardly moves"):
        for _ in range(9):
            optimizer.step(lambda: gate(torch.randn(4, 6)).sum().backward())
            cycle.step()


@pytest.mark.parametrize("kind", ["Gate", "LayerGates"])
def test_gates_in_a_compiled_model(kind):
    def run(wrap):
        torch.manual_seed(0)
        model = nn.Sequential(gates := tb.Gate(6, 2, steps=4), nn.Linear(6, 1))
        if kind == "LayerGates":
            gates = tb.LayerGates(model := model[1:], ["1"], steps=4)
        optimizer, forward = tb.AutoBoost(gates.parameters(), seed=0), wrap(model)
        for rows in torch.randn(3, 8, 6):
            optimizer.zero_grad()
            (forward(rows) - rows[:, :1]).square().mean().backward()
            optimizer.step()
        assert gates.batches == 3
        return gates.weight

    torch.compiler.reset()
    assert_close(run(lambda m: torch.compile(m, backend="eager")), run(lambda m: m), 1e-6)


def test_weights_of_0_and_1_get_their_gradient():
    gate, inputs = tb.Gate(4, 2, steps=9), torch.tensor([1.0, -2, 3, -4])
    gate.weight.data = torch.tensor([0.0, 1, 1, 0])
    gate(inputs).sum().backward()
    assert torch.equal(gate.weight.grad, inputs)
