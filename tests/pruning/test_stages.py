"""A pass goes a stage at a time where it can, and gives a true result where it cannot."""

import gc
from collections import Counter

import pytest
import torch
from models import Net, assert_same_state, pair, squared_error, vectors
from torch import nn
from zoo import DECODER, Entry, batches_for, build, hugging

import torch_boost as tb
from torch_boost.pruning import least_squares, progress, stages

BATCHES = vectors()
CALLS = Counter()


class Block(nn.Sequential):
    def __init__(self):
        super().__init__(nn.LayerNorm(6), *pair())

    def forward(self, x):
        CALLS["blocks"] += 1
        return super().forward(x).add_(x)


def chain(depth):
    return nn.Sequential(*(Block() for _ in range(depth)))


def llama(depth):
    entry = Entry(hugging("LlamaForCausalLM", **DECODER | {"num_hidden_layers": depth}), "texts")
    model = build(entry)
    for layer in model.model.layers:
        layer.mlp.register_forward_hook(lambda *_: CALLS.update(["blocks"]))
    return model, batches_for(entry)


def calls_of(model, batches, keep=0.6):
    CALLS.clear()
    tb.prune(model, batches, keep)
    return CALLS["blocks"]


@pytest.mark.parametrize("case", [lambda depth: (chain(depth), vectors(4, 8, 6)), llama])
def test_each_block_runs_as_often_in_a_deep_model(case):
    assert calls_of(*case(12)) <= 1.1 * 4 * calls_of(*case(3))


def test_the_gram_matrices_of_one_stage_are_held_at_a_time(monkeypatch):
    class Counted(least_squares.Sums):
        def __init__(self, weights):
            super().__init__(weights)
            CALLS["held"] += 1
            CALLS["most"] = max(CALLS["most"], CALLS["held"])

        def __del__(self):
            CALLS["held"] -= 1

    for module in ("choosing", "refitting"):
        monkeypatch.setattr(f"torch_boost.pruning.{module}.Sums", Counted)
    CALLS.clear()
    tb.prune(chain(8), BATCHES)
    assert CALLS["most"] == 1


def test_one_copy_of_a_weight_is_held_at_a_time():
    model, most = nn.Sequential(chain(2), nn.LayerNorm(6), nn.Linear(6, 77)), [0]

    def count(*_):
        weights = (each for each in gc.get_objects() if type(each) is nn.Parameter)
        most[0] = max(most[0], len({w.data_ptr() for w in weights if w.shape == (77, 6)}))

    model[2].register_forward_hook(count)
    gc.collect()
    gc.freeze()  # it hides what exists so far, which makes the counting quick
    gc.disable()
    try:
        tb.prune(model, BATCHES, 0.7)
    finally:
        gc.enable()
        gc.unfreeze()
    assert most[0] == 2  # the template's, which is the given one, and the copy's


def summed(m, x):
    for block in m.blocks:
        x = x + block(x)
    return x


def skipping(m, x):
    first = m.blocks[0](x)
    return m.blocks[2](m.blocks[1](first)) + first


def longer_on_one_batch(m, x):
    for _ in range(1 + torch.equal(x, BATCHES[6])):
        x = m.blocks[1](m.blocks[0](x))
    return m.blocks[2](x)


def shorter_on_one_batch(m, x):
    return m.blocks[1:](x) if torch.equal(x, BATCHES[6]) else m.blocks(x)


def through_numpy(m, x):
    first = m.blocks[0](x)
    scale = float(first.detach().numpy().std())
    return m.blocks[1:](first) * scale


def refusing_blanks(m, x):
    for block in m.blocks:
        x = block(x)
        assert x.any()
    return x


def in_place(m, x):
    for block in m.blocks:
        x = block(x).mul_(0.9)
    return x


def rounded(m, x):
    return m.blocks[1:](m.blocks[0](x).mul(50).round() / 50)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "call",
    [
        *(summed, skipping, longer_on_one_batch, shorter_on_one_batch),
        *(through_numpy, refusing_blanks, in_place, rounded),
    ],
)
def test_any_way_through_the_blocks_is_refitted_in_silence(call):
    torch.manual_seed(0)
    model = Net(call, blocks=chain(3)).requires_grad_(False)
    pruned, x = tb.prune(model, BATCHES), BATCHES[4]
    assert pruned.error == pytest.approx(squared_error(pruned.model(x), model(x)), rel=1e-3)
    assert len(pruned.kept) == 3 and min(map(len, pruned.kept.values())) > 6
    expected = model(x)
    for name, units in pruned.kept.items():
        model.get_submodule(name).weight *= torch.isin(torch.arange(24), units)
    assert pruned.error < 0.3 * squared_error(model(x), expected)


def test_outputs_that_are_too_large_to_hold_make_a_stage_longer(monkeypatch):
    model = chain(4)
    expected, by_stages = tb.prune(model, BATCHES, 0.6), calls_of(model, BATCHES)
    monkeypatch.setattr(stages, "_LEAST_ROOM", 0)
    assert calls_of(model, BATCHES) < by_stages  # no pass is needed to move on to the next
    assert tb.prune(model, BATCHES, 0.6).error == pytest.approx(expected.error, rel=0.3)


@pytest.mark.parametrize("form", [list, tuple, torch.tensor, lambda x: torch.tensor(x).numpy()])
def test_each_of_several_sizes_is_what_its_own_call_gives(form):
    model, keeps = chain(3), [0.5, 1.0, 0.75, 0.25, 0.5]
    results = tb.prune(model, iter(BATCHES), form(keeps))
    for keep, found in zip(keeps, results, strict=True):
        alone = tb.prune(model, BATCHES, keep)
        assert (found.cost, found.error) == (alone.cost, alone.error)
        assert_same_state(found.model, alone.model)
    memory = [param.data_ptr() for each in results for param in each.model.parameters()]
    assert len(set(memory)) == len(memory)


def test_three_sizes_run_the_blocks_at_most_twice_as_often():
    model = chain(3)
    assert calls_of(model, BATCHES, [0.7, 0.5, 0.3]) <= 2 * calls_of(model, BATCHES, [0.5])


def test_the_bar_moves_in_line_with_the_passes(monkeypatch):
    marks = []
    monkeypatch.setattr(
        progress, "begin_stage", lambda _, end: marks.append((end, CALLS["blocks"]))
    )
    total = calls_of(chain(6), 4 * vectors(512, 6))
    assert marks[-1][0] == pytest.approx(1, abs=0.01)
    assert max(abs(end - calls / total) for end, calls in marks) < 0.2
