"""Pickles made by each release load and behave as they did."""

import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import assert_close, plain_farthest_first
from scipy.spatial.distance import cdist
from stored import G, M, use

import torch_boost as tb

SAVED = {
    (path.stem, *key): entry
    for path in sorted((Path(__file__).parents[1] / "pickles").glob("*.pkl"))
    for key, entry in pickle.loads(path.read_bytes()).items()
}


class Raw:
    def __setstate__(self, state):
        vars(self).update(state)


class RawUnpickler(pickle.Unpickler):
    """Shows what a pickle holds, with no migration."""

    def find_class(self, module, name):
        is_raw = module.startswith("torch_boost.optim") and module != "torch_boost.optim.attach"
        return Raw if is_raw else super().find_class(module, name)


def check_under_a_later_rule(key, thing, data, expected):
    raw = RawUnpickler(io.BytesIO(data)).load() if key[1] != "gated" else None
    if raw is None:
        model, optimizer = thing
        assert optimizer.draws.round == 12 and optimizer.state[model[1].weight]["step"] == 10
        assert optimizer.state[model[0].weight]["scout"]["step"] == 1
        assert_close(use(key[1:], thing)[-1], expected[-1])  # the chosen inputs
        return
    old, new = (getattr(optimizer, "optimizer", optimizer) for optimizer in (raw, thing))
    ((x, memory),), (entries,) = vars(old)["_memory"].items(), new.state.values()
    assert vars(old.draws) == vars(new.draws) and entries["step"] == memory.climb.steps
    assert_close(entries["move"], memory.climb.motion[0], 0)
    assert_close(entries["scout"]["point"], memory.scout, 0)
    assert_close(new.solution()[0], old.query.shifts[x].iterate, 0)
    if ledger := vars(raw).get("_ledger"):
        scheduled = [played for part in ledger.scheduled.values() for played in part.rounds]
        assert thing.pending == sorted([*scheduled, *ledger.outstanding])
    assert_close(use(key[1:], thing)[0], expected[0], 0.06)


def check_a_stream(key, thing):
    """By the right answer for all of its rows, as some releases saved a wrong one."""
    picks, picked_rows, weights = use(key[1:], thing)
    rows, classes = np.r_[M, G], np.array(list("aabbbcccc" + "cccddd"))
    picks, distances = picks.astype(int), cdist(rows, rows, "sqeuclidean")
    assert_close(picked_rows, rows[picks])
    if key[2] == "k-center":
        first = cdist(rows, rows.mean(0, keepdims=True)).argmin()
        assert picks.tolist() == sorted(plain_farthest_first(distances, [first], 4))
        assert_close(weights, np.bincount(distances[:, picks].argmin(1)))
    else:  # the two rows of class "a" are equally good
        spreads = (distances * (classes[:, None] == classes)).sum(1)
        assert classes[picks].tolist() == [*"abcd"]
        assert_close(spreads[picks], [spreads[classes == name].min() for name in "abcd"])
        assert_close(weights, [2, 3, 7, 3])


def test_a_table_from_before_its_base_levels_had_that_name():
    points = np.r_[np.random.default_rng(0).random((20, 2)), [[1e6, 0]]]
    f = tb.FacilityLocation.from_features(points)  # the outlier makes it keep a table
    expected = tb.select(f, tb.Budget(3), seed=0)
    attributes = vars(f.as_table())
    attributes["floors"] = attributes.pop("base_levels")
    data = pickle.dumps(f)
    found = tb.select(pickle.loads(data), tb.Budget(3), seed=0)
    assert b"floors" in data and found.indices.tolist() == expected.indices.tolist()


def test_gates_from_before_cut_say_how_to_get_it():
    model, old, _ = pickle.loads(SAVED["0.4.0", "pruned", ""][0])
    rows, masked = torch.tensor(M), old.eval() and model(torch.tensor(M))
    with pytest.raises(RuntimeError, match="load this state_dict"):
        old.cut(rows)
    old.remove()
    new = tb.LayerGates(model, ["0", "1"], steps=16, unit={"0": 2})
    new.load_state_dict(old.state_dict())
    with pytest.warns(UserWarning, match="before half|keep their size"):
        assert_close(new.cut(rows)(rows), masked)


@pytest.mark.parametrize("key", SAVED, ids="-".join)
def test_a_released_pickle_still_works(key):
    data, expected = SAVED[key]
    if b"cloudpickle" in data and sys.version_info[:2] != (3, 11):
        pytest.skip("a pickled lambda is bytecode, which only its own Python reads")
    thing = pickle.loads(data)
    assert repr(thing)
    if key[0] == "0.2.0" and (key[1] == "gated" or "auto" in key[2]):
        check_under_a_later_rule(key, thing, data, expected)
        return
    if key[1] == "stream":
        check_a_stream(key, thing)
        return
    for actual, value in zip(use(key[1:], thing), expected, strict=True):
        assert_close(actual, value, 1e-7)
