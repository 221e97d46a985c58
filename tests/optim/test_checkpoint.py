import copy
import io
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from oracles import assert_close
from runs import KINDS, PAPER_KINDS, Model, advance, backward, build, plain_run, start, utility
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torch_boost as tb

SETS = {
    "budget": lambda: tb.Budget(1.5),
    "partition": lambda: tb.Partition([0, 1] * 3, 0.7),
    "convex": lambda: tb.ConvexSet(6, lambda x: [x >= 0, cp.norm(x) <= 0.6]),
}
SAVED = Path(__file__).parents[1] / "checkpoints"


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, torch.float64) for name in SETS), ("budget", torch.bfloat16)],
    ids=str,
)
def test_resumed_copied_and_pickled_runs_continue_bit_for_bit(kind, name, dtype):
    x = start(dtype)
    optimizer = build(
        kind, [x], SETS[name](), gamma=0.8, **({"tau": 1} if kind in PAPER_KINDS else {})
    )
    advance(optimizer, x, 8)
    twins = [copy.deepcopy((optimizer, x)), pickle.loads(pickle.dumps((optimizer, x)))]
    state, y = optimizer.state_dict(), torch.nn.Parameter(x.detach().clone())
    twins.append((build(kind, [y], SETS[name](), seed=7), y))
    twins[-1][0].load_state_dict(through_a_file(state))
    expected = advance(optimizer, x, 5 if name == "convex" else 25)
    for twin, point in twins:
        assert torch.equal(advance(twin, point, 5 if name == "convex" else 25), expected)
        assert torch.equal(twin.solution()[0], optimizer.solution()[0])


def test_warm_starts_survive_resume_and_a_shared_set():
    rng = np.random.default_rng(0)
    polytope, g = tb.Polytope(rng.random((9, 120)), 3), torch.rand(120, dtype=torch.float64)
    x, y, other = (torch.nn.Parameter(torch.zeros(120, dtype=torch.float64)) for _ in range(3))
    runs = [tb.BoostedAscent([p], polytope, seed=s) for s, p in enumerate((x, y, other))]

    def f(v):
        return (g * (v + 0.1).sqrt()).sum()

    y.data.copy_(advance(runs[0], x, 4, f))
    runs[1].load_state_dict(through_a_file(runs[0].state_dict()))
    expected = advance(runs[0], x, 4, f)
    for _ in range(4):
        advance(runs[2], other, 1, f)
        advance(runs[1], y, 1, f)
    assert torch.equal(y, expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("attached", [False, True])
@pytest.mark.parametrize("model_first", [False, True])
def test_a_checkpoint_between_train_and_step(kind, attached, model_first):
    pairs = []
    for _ in range(2):
        model = Model()
        pairs.append((model, build(kind, model.parameters())))
        if attached:
            pairs[-1][1].attach(model)
    advance(pairs[0][1], pairs[0][0].x, 7)
    pairs[0][1].train()
    loads = list(zip(pairs[1], through_a_file([part.state_dict() for part in pairs[0]])))
    for part, state in loads if model_first else loads[::-1]:
        part.load_state_dict(state)
    assert torch.equal(advance(pairs[1][1], pairs[1][0].x, 4), plain_run(kind, 11))


@pytest.mark.parametrize("kind", KINDS)
def test_an_attached_pair_copied_in_mid_step(kind):
    model = Model()
    optimizer = build(kind, model.parameters())
    optimizer.attach(model)
    model()
    for twin, its in (
        copy.deepcopy((model, optimizer)),
        pickle.loads(pickle.dumps((model, optimizer))),
    ):
        for _ in range(4):
            its.zero_grad()
            twin().backward()
            its.step()
        assert torch.equal(twin.x, plain_run(kind, 4))


def test_deferred_rounds_can_be_delivered_after_resume():
    x, y = start(), start()
    optimizer, resumed = build("delayed", [x]), build("delayed", [y], seed=5)
    tickets = [optimizer.defer() for _ in range(2)]
    optimizer.deliver(tickets[1].round, -torch.ones(6))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert resumed.pending == [1]
    optimizer.deliver(1, -utility.gradient(tickets[0].query[0]))
    resumed.deliver(1, lambda: backward(resumed, y))
    assert_close(advance(resumed, y, 3), advance(optimizer, x, 3), 1e-14)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("flaw", ["shapes", "version", "saved by", "not a checkpoint", "damaged"])
def test_a_bad_checkpoint_changes_nothing(kind, flaw):
    x = start()
    optimizer = build(kind, [x])
    advance(optimizer, x, 3)
    other = torch.nn.Parameter(torch.zeros(5)) if flaw == "shapes" else start()
    source = KINDS[KINDS.index(kind) - 1] if flaw == "saved by" else kind
    state = build(source, [other], seed=8).state_dict()
    state["param_groups"][0]["lr"] = 9
    if flaw == "version":
        state["torch_boost"]["version"] += 1
    elif flaw == "damaged":
        del state["torch_boost"]["memory"]
    elif flaw == "not a checkpoint":
        del state["torch_boost"]
    with pytest.raises(ValueError, match=flaw):
        optimizer.load_state_dict(state)
    assert torch.equal(advance(optimizer, x, 3), plain_run(kind, 6))


@pytest.mark.parametrize("kind", KINDS)
def test_every_released_format_still_loads(kind):
    """A file holds a checkpoint, and where its release was five steps later. Never remake one."""
    current = build(kind, [start()]).state_dict()["torch_boost"]["version"]
    for version in range(1 if kind in PAPER_KINDS else 2, current + 1):
        saved = torch.load(SAVED / f"v{version}-{kind.replace(' ', '-')}.pt")
        x = torch.nn.Parameter(saved["x"])
        optimizer = build(kind, [x], seed=99)
        optimizer.load_state_dict(saved["optimizer"])
        assert_nothing_was_lost(saved["optimizer"], optimizer.state_dict())
        for played in saved["deferred"]:
            optimizer.deliver(played, lambda o=optimizer, x=x: backward(o, x))
        # The same file under a later rule of AutoBoost goes the same way, but not as far.
        is_same_rule = kind in PAPER_KINDS or version >= 3
        slack = 1e-12 if is_same_rule else 0.6 * (saved["later"] - saved["x"]).abs().max().item()
        assert_close(advance(optimizer, x, 5), saved["later"], slack)
        assert_close(optimizer.solution()[0], saved["solution"], slack)


def test_a_run_that_samples_goes_on_from_its_released_format():
    for saved in torch.load(SAVED / "v6-samples.pt"):
        x = torch.nn.Parameter(saved["x"])
        optimizer = tb.DelayedFeedback(tb.AutoBoost([x], tb.Budget(2)))
        optimizer.load_state_dict(saved["optimizer"])
        assert_nothing_was_lost(saved["optimizer"], optimizer.state_dict())
        assert_close(advance(optimizer, x, 3), saved["later"], 1e-9)


def assert_nothing_was_lost(saved, loaded):
    old, new = saved["torch_boost"], loaded["torch_boost"]
    assert all(
        old[name] == new[name] for name in old.keys() & {"draws", "run", "contest", "limits"}
    )
    for name, entries in old.get("ledger", {}).items():
        assert entries.keys() == new["ledger"][name].keys()
        for key, entry in entries.items():
            twin = new["ledger"][name][key]
            asked = entry.get("errands", entry.get("scout_queries", []))
            assert len(asked) == len(twin.get("scout_queries", []))
            for field in entry.keys() & {"grads", "query", "sample_queries", "sample_query"}:
                torch.testing.assert_close(entry[field], twin[field], rtol=0, atol=0)
    if climb := old["memory"].get(0, {}).get("climb"):
        entries = new["memory"][0]
        assert entries["step"] == climb["steps"] and torch.equal(
            entries["move"], climb["motion"][0]
        )
        assert torch.equal(entries["scout"]["point"], old["memory"][0]["scout"])


@pytest.mark.parametrize("with_others", [False, True])
@pytest.mark.parametrize("broadcast", [False, True])
def test_a_full_state_dict_of_torchs_distributed_checkpoint(with_others, broadcast, one_rank):
    def pair(seed):
        model = Model()
        model.other = start().requires_grad_(with_others)
        others = torch.optim.Adam([model.other]) if with_others else None
        return model, build("delayed auto", [model.x], others=others, seed=seed)

    def run(model, optimizer):
        advance(optimizer, model.x, 7, lambda v: utility(v) + utility(model.other))
        return torch.cat([model.x, model.other])

    first, second = pair(1), pair(2)
    run(*first)
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=broadcast)
    weights, state = copy.deepcopy(get_state_dict(*first, options=options))
    set_state_dict(*second, model_state_dict=weights, optim_state_dict=state, options=options)
    assert torch.equal(run(*second), run(*first))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore")
def test_torchs_distributed_checkpoint(kind, tmp_path):
    model, twin = Model(), Model()
    optimizer, other = build(kind, model.parameters()), build(kind, twin.parameters(), seed=5)
    advance(optimizer, model.x, 4)
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer))), checkpoint_id=tmp_path)
    state = dict(zip("mo", get_state_dict(twin, other)))
    assert other.param_groups[0]["lr"] > 0 and torch.equal(twin.x, start())
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(twin, other, model_state_dict=state["m"], optim_state_dict=state["o"])
    assert torch.equal(advance(other, twin.x, 9), plain_run(kind, 13))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
def test_a_checkpoint_holds_the_state_once(dtype):
    x = torch.nn.Parameter(torch.rand(100_000).to(dtype))
    optimizer, file = tb.AutoBoost([x], tb.Budget(500)), io.BytesIO()
    advance(optimizer, x, 2, lambda v: v @ torch.rand_like(v))
    torch.save(optimizer.state_dict(), file)
    held = sum(value.nbytes for value in optimizer.state[x].values() if torch.is_tensor(value))
    assert held < file.tell() < 1.02 * held


@pytest.mark.parametrize("version", [2, 3, 4, 5, 6])
def test_every_released_format_loads_from_what_a_distributed_checkpoint_keeps(version):
    saved = torch.load(SAVED / f"v{version}-delayed-auto.pt")["optimizer"]
    kept = {"state": {}, "param_groups": [saved["param_groups"][0] | {"params": ["x"]}]}
    optimizer = build("delayed auto", [start()], seed=99)
    optimizer.load_state_dict(kept)
    assert_nothing_was_lost(saved, optimizer.state_dict())


def test_version_2_keeps_the_state_of_others_and_their_pending_feedback():
    saved = torch.load(SAVED / "v2-others.pt")
    x, weights = (torch.nn.Parameter(saved[name].clone()) for name in ("x", "weights"))
    others = torch.optim.Adam([weights], 9)
    optimizer = tb.DelayedFeedback(tb.AutoBoost([x], tb.Budget(2), others=others))
    optimizer.load_state_dict(saved["optimizer"])
    assert_nothing_was_lost(saved["optimizer"], optimizer.state_dict())
    torch.testing.assert_close(
        others.state[weights], saved["optimizer"]["state"][1], rtol=0, atol=0
    )
    assert optimizer.pending == [15, 16] and others.param_groups[0]["lr"] == 0.1
    optimizer.flush()
    assert others.state[weights]["step"] == 14 and not torch.equal(weights, saved["weights"])
