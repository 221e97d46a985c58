"""Every kind of network is found, cut, counted, saved and loaded."""

import copy
import fnmatch
import functools
import pickle

import pytest
import safetensors.torch
import torch
from networks import CASES, network, output, relative_error
from oracles import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torch_boost as tb

KEEP = 0.75
every_case = pytest.mark.parametrize("name", CASES)


@functools.cache
def pruned_case(name):
    model, batches = network(name)
    return model, batches, tb.prune(model, batches, KEEP)


def multiplications(model, batch):
    """By torch's counter. Attention's own products are `bmm`, or are not counted at all."""
    with FlopCounterMode(display=False) as counter:
        output(model, batch)
    counts = counter.get_flop_counts()["Global"]
    return sum(count for operation, count in counts.items() if "bmm" not in str(operation)) // 2


@every_case
def test_the_blocks_are_found_and_the_report_counts_truly(name):
    model, batches, pruned = pruned_case(name)
    blocks = CASES[name].blocks
    assert len(pruned.kept) == sum(count for count, _ in blocks.values()) + CASES[name].shared
    for pattern, (count, size) in blocks.items():
        layers = fnmatch.filter(pruned.kept, pattern)
        assert len(layers) == count
        for layer in layers:
            inputs = pruned.model.get_submodule(layer).weight.shape[
                name != "gpt2" and layer != "up"
            ]
            assert inputs == size * len(pruned.kept[layer])
    assert pruned.full_cost == multiplications(model, batches[0])
    assert pruned.cost == multiplications(pruned.model, batches[0])
    assert KEEP - 0.08 < pruned.cost / pruned.full_cost <= KEEP
    assert len(pruned.left_whole) == (6 if name == "t5" else 0)


@every_case
def test_the_result_is_plain_and_the_model_is_as_it_was(name):
    model, batches, pruned = pruned_case(name)
    fresh, _ = network(name)
    assert repr(model) == repr(fresh)
    torch.testing.assert_close(model.state_dict(), fresh.state_dict(), rtol=0, atol=0)
    assert list(map(type, pruned.model.modules())) == list(map(type, model.modules()))
    for each in (model, pruned.model):
        assert b"torch_boost" not in pickle.dumps(each)
    memory = [{t.data_ptr() for t in each.state_dict().values()} for each in (model, pruned.model)]
    assert not memory[0] & memory[1]

    small = copy.deepcopy(pruned.model)
    optimizer, before = torch.optim.SGD(small.parameters(), 0.01), []
    for _ in range(2):
        optimizer.zero_grad()
        loss = (output(small, batches[0]) - output(model, batches[0]).detach()).square().mean()
        loss.backward()
        optimizer.step()
        before.append(loss.item())
    assert before[1] < before[0]


@every_case
def test_it_reloads_through_safetensors(name, tmp_path):
    _, batches, pruned = pruned_case(name)
    safetensors.torch.save_model(pruned.model, tmp_path / "small")  # one name of a tied weight
    fresh, _ = network(name, seed=5)
    assert tb.load_pruned(fresh, safetensors.torch.load_file(tmp_path / "small")) is fresh
    assert repr(fresh) == repr(pruned.model)
    assert torch.equal(output(fresh, batches[1]), output(pruned.model, batches[1]))


@every_case
def test_gates_find_the_same_blocks_and_their_cut_equals_their_masks(name):
    model, batches = network(name)
    if name == "t5":
        with pytest.warns(UserWarning, match="get no gates; .*SelfAttention.o stays whole"):
            gates = tb.LayerGates(model, keep=0.5, steps=10, example=batches[0])
    else:
        gates = tb.LayerGates(model, keep=0.5, steps=10, example=batches[0])
    gates.weight.data = torch.rand(gates.n)
    gates.eval()
    readers = pruned_case(name)[2].kept
    blocks = [layer for pattern in CASES[name].blocks for layer in fnmatch.filter(readers, pattern)]
    assert sorted(gates.kept) == sorted(blocks)
    masked = output(model, batches[2])
    small = gates.cut(batches[0])
    assert_close(output(small, batches[2]), masked, 1e-4)
    assert torch.equal(output(model, batches[2]), masked)
    assert b"torch_boost" not in pickle.dumps(small)
    assert multiplications(small, batches[0]) < 0.9 * multiplications(model, batches[0])


@pytest.mark.parametrize("name", ["llama", "qwen3", "gpt2", "t5"])
def test_generating_with_a_cache_gives_what_it_does_without(name):
    model, batches = network(name)
    small = tb.prune(model, batches, 0.7 if name == "t5" else 0.4).model
    prompt = batches[0]["input_ids"][:1]
    options = {"min_new_tokens": 4, "max_new_tokens": 4, "do_sample": False}
    cached, plain = (small.generate(prompt, use_cache=use, **options) for use in (True, False))
    assert torch.equal(cached, plain)


@pytest.mark.parametrize("name", ["unet", "vit"])
def test_it_exports(name):
    _, batches, pruned = pruned_case(name)
    exported = torch.export.export(pruned.model, (batches[0],)).module()
    assert_close(output(exported, batches[1]), output(pruned.model, batches[1]), 1e-5)


@pytest.mark.parametrize("name", ["llama", "qwen3", "gpt2", "bert", "vit", "t5"])
def test_a_uniform_model_loads_with_stock_from_pretrained(name, tmp_path):
    model, batches = network(name)
    config = model.config.to_dict()
    pruned = tb.prune(model, batches, 0.85, uniform=True, multiple_of=4)
    (width,) = {len(units) for units in pruned.kept.values()}
    assert width % 4 == 0 and model.config.to_dict() == config
    assert pruned.left_whole and pruned.cost <= 0.85 * pruned.full_cost
    pruned.model.save_pretrained(tmp_path)
    stock = type(model).from_pretrained(tmp_path)
    assert_close(output(stock, batches[0]), output(pruned.model, batches[0]), 1e-5)


def test_a_config_inside_a_wrapper_is_updated():
    bert, batches = network("bert")
    wrapper = torch.nn.ModuleDict({"encoder": bert})
    pruned = tb.prune(wrapper, batches, 0.9, uniform=True, run=lambda m, b: m["encoder"](**b))
    small = pruned.model["encoder"]
    assert small.config.intermediate_size < 32
    type(small)(small.config).load_state_dict(small.state_dict())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
@pytest.mark.parametrize("name", ["llama", "unet"])
def test_other_precisions_do_as_well(name, dtype):
    model, batches, reference = pruned_case(name)
    pruned = tb.prune(copy.deepcopy(model).to(dtype), batches, KEEP)
    assert {param.dtype for param in pruned.model.parameters()} == {dtype}
    assert list(pruned.kept) == list(reference.kept)
    errors = [relative_error(each.model.float(), model, batches[2]) for each in (pruned, reference)]
    assert errors[0] < 1.3 * errors[1] + 1e-3
