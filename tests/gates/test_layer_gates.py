"""`LayerGates`, inside models that do not know of them."""

import copy
import pickle
import warnings

import accelerate
import networks
import numpy as np
import peft
import pytest
import torch
import transformers
from gated import LAYERS, X, distil, network
from oracles import all_subsets, assert_close
from torch import nn

import torch_boost as tb


@pytest.mark.parametrize("autocast", [False, True])
def test_the_choice_is_near_the_best_by_brute_force(autocast):
    model, target = network(), network()(X)
    gates = tb.LayerGates(model, LAYERS, 0.6, steps=150)
    with torch.autocast("cpu", enabled=autocast):
        distil(model, tb.AutoBoost(gates.parameters(), gates.constraint), 150)
    assert (
        gates.costs.tolist() == [4] * 6 + [3] * 4 and gates.costs[gates.indices].sum() <= 0.6 * 36
    )
    found, losses = (model(X) - target).square().mean(), []
    assert not model.training and torch.equal(model(X), gates.eval() and model(X))
    gates.remove()
    for mask in torch.tensor(all_subsets(10)[all_subsets(10) @ gates.costs <= 0.6 * 36]).float():
        outputs = model[4](model[2:4](model[:2](X) * mask[:6]) * mask[6:])
        losses.append((outputs - target).square().mean())
    assert found <= sorted(losses)[len(losses) // 100]


def test_each_example_gets_a_mask_and_a_unit_goes_together():
    layer = nn.Conv2d(8, 8, 1, groups=8, bias=False)
    nn.init.ones_(layer.weight)
    gates = tb.LayerGates(model := nn.Sequential(layer), ["0"], 0.25, steps=9, unit={"0": 2})
    for batch in range(5):
        outputs = model(torch.ones(9, 8, 1, 1))
        outputs.sum().backward()
        assert outputs.all() == (batch == 0)
    masks = model(torch.ones(2000, 8, 2, 2))
    assert gates.n == 4 and (masks.view(2000, 4, 8) == masks[:, ::2, :1, 0]).all()
    assert_close(masks.mean((0, 2, 3)), [0.25] * 8, 0.04)
    assert gates.eval() and layer(input=torch.ones(8, 1, 1)).sum() == 2


def test_the_gradient_is_the_mean_of_the_slopes_when_open_and_when_closed():
    layer = nn.Linear(1, 1, bias=False)
    nn.init.ones_(layer.weight)
    gates = tb.LayerGates(nn.Sequential(layer), ["0"], 0.8, steps=9)
    gates.batches = 5
    layer(torch.ones(40_000, 1)).square().mean().backward()
    assert gates.weight.grad.item() == pytest.approx(1, abs=0.02)  # the loss open less closed


def test_remove_leaves_the_model_as_it_was():
    model = network()
    before = repr(model)
    with tb.LayerGates(model, LAYERS, steps=3) as gates:
        distil(model, tb.AutoBoost(gates.parameters()), 3)
    assert torch.equal(model(X), network()(X)) and b"torch_boost" not in pickle.dumps(model)
    assert before == repr(model) and sum(map(len, gates.kept.values())) >= 4


def test_any_constraint_and_others_and_checkpoints(tmp_path):
    def start():
        model = network().requires_grad_()
        gates = tb.LayerGates(model, LAYERS, tb.Partition([0] * 6 + [1] * 4, [2, 3]), steps=20)
        return (
            model,
            gates,
            tb.AutoBoost(gates.parameters(), others=torch.optim.Adam(model.parameters())),
        )

    first, resumed = start(), start()
    distil(first[0], first[2], 8)
    torch.save([part.state_dict() for part in first], tmp_path / "run.pt")
    for part, state in zip(resumed, torch.load(tmp_path / "run.pt")):
        part.load_state_dict(state)
    runs = [first, resumed, copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    for model, gates, optimizer in runs:
        distil(model, optimizer, 15)
        assert torch.equal(model(X), first[0](X)) and not gates.weight.frac().any()
        assert [len(units) for units in gates.kept.values()] == [2, 3]
    assert not torch.equal(first[0][0].weight, network()[0].weight)


@pytest.mark.parametrize("kind", ["bert", "gpt2"])
def test_heads_and_neurons_of_a_hugging_face_model(kind):
    sizes = {"vocab_size": 20, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 4}
    if kind == "bert":
        model = transformers.BertModel(transformers.BertConfig(intermediate_size=32, **sizes))
        heads, neurons = "encoder.layer.0.attention.output.dense", "encoder.layer.0.output.dense"
    else:
        model, heads, neurons = (
            transformers.GPT2Model(transformers.GPT2Config(**sizes)),
            "h.0.attn.c_proj",
            "h.0.mlp.c_proj",
        )
    tokens, twin = torch.randint(20, (16, 5)), copy.deepcopy(model.eval())
    target = twin(tokens).last_hidden_state.detach()
    gates = tb.LayerGates(model, [heads, neurons], steps=10, unit={heads: 2})
    optimizer = tb.AutoBoost(gates.parameters())
    for _ in range(10):
        optimizer.zero_grad()
        (model(tokens).last_hidden_state - target).square().sum().backward()
        optimizer.step()
    for (name, units), size in zip(gates.kept.items(), (2, 1)):
        weight = twin.get_submodule(name).weight.data
        by_input = weight.T if kind == "bert" else weight
        by_input[~torch.isin(torch.arange(len(by_input)) // size, units)] = 0
    assert gates.n == 4 + 32 and 152 <= gates.costs[gates.indices].sum() <= 160
    assert_close(model(tokens).last_hidden_state, twin(tokens).last_hidden_state, 1e-5)


@pytest.mark.parametrize("is_one_empty", [False, True])
def test_the_cut_model_gives_the_masked_outputs_and_has_no_gates(is_one_empty, recwarn):
    model = network().requires_grad_()
    gates = tb.LayerGates(model, LAYERS, 0.5, steps=1).eval()
    gates.weight.data = torch.rand(10) - is_one_empty * (torch.arange(10) >= 6).float()
    holder = nn.ModuleDict({"network": model, "gates": gates})
    small = copy.deepcopy(holder).gates.cut(X[:1])
    assert (len(gates.kept["4"]) == 0) == is_one_empty
    assert any("['4'] keep no unit" in str(each.message) for each in recwarn) == is_one_empty
    assert_close(small(X), model(X), 1e-6)
    assert small[2].weight.shape == (max(len(gates.kept["4"]), 1), len(gates.kept["2"]))
    assert b"torch_boost" not in pickle.dumps(small) and small[0].weight.requires_grad
    gates.remove()
    assert torch.equal(gates.cut(X)(X), small(X))


@pytest.mark.parametrize("budget", [0.25, tb.Budget(3)])
@pytest.mark.parametrize("example", [None, X])
def test_a_budget_in_the_place_of_layers_is_sent_to_keep(budget, example):
    with pytest.raises(TypeError, match="keep="):
        tb.LayerGates(network(), budget, steps=5, example=example)


@pytest.mark.filterwarnings("error")
def test_an_example_may_have_parts_that_the_model_does_not_take():
    example = X, torch.zeros(len(X)), torch.arange(len(X))
    gates, plain = (tb.LayerGates(network(), steps=1, example=each) for each in (example, X))
    assert np.array_equal(gates.costs, plain.costs)
    gates.weight.data = torch.rand(gates.n)
    assert torch.equal(gates.cut(example)(X), gates.cut(X)(X))


def test_an_example_of_nan_gets_a_warning():
    with pytest.warns(UserWarning, match="on example, the model's outputs are NaN"):
        gates = tb.LayerGates(network(), steps=1, example=X * torch.nan)
    assert np.array_equal(gates.costs, tb.LayerGates(network(), steps=1, example=X).costs)
    gates.weight.data = torch.rand(gates.n)
    with pytest.warns(UserWarning, match="on batch, the model's outputs are NaN"):
        small = gates.cut(X * torch.nan)
    assert_close(small(X), gates.cut(X)(X), 1e-6)


def test_an_example_gives_the_layers_their_units_and_true_costs():
    model, batches = networks.network("llama")
    model.gates = gates = tb.LayerGates(
        model,
        ["*.0.self_attn.o_proj", "*.1.mlp.*"],
        steps=1,
        costs={"model.layers.1.mlp.down_proj": 5},
        example=batches[0]["input_ids"],
        run=lambda model, tokens: model(tokens).logits,
    )
    of_a_group = 21 * 32 * (16 + 8 + 8 + 16)  # tokens × hidden size × (query, key, value, output)
    assert gates.costs.tolist() == [of_a_group] * 2 + [5] * 48
    gates.weight.data, tokens = torch.rand(50), batches[1]["input_ids"]
    small = pickle.loads(pickle.dumps(model.eval())).gates.cut(tokens)
    assert not hasattr(small, "gates") and small.num_parameters() < model.num_parameters() - 50
    assert_close(small(tokens).logits, model(tokens).logits, 1e-4)


def test_layers_may_be_any_iterable_but_must_come_from_somewhere():
    for layers in (np.array(LAYERS), iter(LAYERS)):
        assert tb.LayerGates(network(), layers, steps=1).n == 10
    with pytest.raises(TypeError, match="needs layers, or an example"):
        tb.LayerGates(network(), steps=1)


def test_a_cut_keeps_a_key_value_group_that_has_an_open_head():
    model, batches = networks.network("llama")
    gates = tb.LayerGates(model, ["model.layers.0.self_attn.o_proj"], 0.25, steps=1, unit=8).eval()
    gates.weight.data = torch.tensor([0.0, 0.0, 1.0, 0.0])
    small = gates.cut(batches[0])
    assert small.model.layers[0].self_attn.o_proj.in_features == 16
    assert_close(small(**batches[1]).logits, model(**batches[1]).logits, 1e-4)


@pytest.mark.parametrize(("name", "layer"), [("grouped", "2"), ("unet", "middle.0")])
def test_a_layer_that_cannot_be_cut_gets_zeros_and_a_warning(name, layer):
    model, batches = networks.network(name)
    gates = tb.LayerGates(model, [layer], steps=1).eval()
    gates.weight.data = torch.rand(gates.n)
    with pytest.warns(UserWarning, match=f"keep their size.* {layer}: what feeds it"):
        small = gates.cut(batches[0])
    assert_close(small(batches[1]), model(batches[1]), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": ["2", "5"]}, r"'5', which is no layer.*\['0', '2', '4'\]"),
        ({"layers": ["1"]}, r"a Tanh.*\['0', '2', '4'\]"),
        ({"layers": []}, "empty"),
        ({"layers": ["0"], "example": X}, r"no layer whose inputs can be pruned.*\['2', '4'\]"),
        ({"layers": ["2", "2"]}, "twice"),
        ({"unit": {"2": 4}}, r"6 inputs.*\[1, 2, 3, 6\]"),
        ({"unit": {"0": 2}}, r"not in layers: \['2', '4'\]"),
        ({"costs": {"4": [1, 2]}}, "4 for its units"),
        ({"costs": {"4": -1}}, "negative"),
        ({"keep": 3}, "Budget"),
        ({"keep": tb.Box(0, [1, 1])}, "'2': 6, '4': 4"),
        ({"steps": 0}, "steps"),
    ],
)
def test_a_mistake_lists_what_would_fit_and_leaves_no_hook(options, message):
    model = network()
    with pytest.raises(ValueError, match=message):
        tb.LayerGates(model, **{"layers": LAYERS, "steps": 5, **options})
    assert b"torch_boost" not in pickle.dumps(model)


def test_layers_that_a_hook_cannot_reach():
    block = nn.TransformerEncoderLayer(4, 2, 8)
    with pytest.raises(ValueError, match=r"\['linear1', 'linear2'\]"):
        tb.LayerGates(block, ["self_attn.out_proj"], steps=1)
    gates = tb.LayerGates(block, ["linear1", "linear2"], steps=1)
    block.linear1(X)
    with pytest.warns(UserWarning, match="has not called"):
        assert gates.kept


def test_a_sequential_model_can_hold_its_gates():
    found = []
    for is_held in (False, True):
        model = network()
        gates = tb.LayerGates(model, LAYERS, steps=9)
        if is_held:
            model.gates = gates
        distil(model, tb.AutoBoost(gates.parameters()), 9)
        found.append(gates.cut(X))
    assert len(found[1]) == 5 and torch.equal(found[0](X), found[1](X))


def with_adapter(model, name):
    """PEFT's wrapper, which has changed the model in place."""
    config = peft.LoraConfig(r=2, target_modules=[name], init_lora_weights=False)
    return peft.get_peft_model(model, config)


@pytest.mark.parametrize("name", ["0", "0.base_layer"])
@pytest.mark.parametrize("layer", [nn.Linear(4, 3), nn.Conv1d(4, 3, 1), nn.Conv2d(4, 3, 3)])
def test_an_adapter_and_its_layer_both_lose_the_closed_inputs(layer, name):
    model, is_open = nn.Sequential(copy.deepcopy(layer)), torch.eye(4)[2]
    with_adapter(model, "0")
    inputs = torch.randn([4] * layer.weight.ndim)  # so that a wrong dimension would fit too
    expected = model((inputs.movedim(1, -1) * is_open).movedim(-1, 1))
    gates = tb.LayerGates(model, [name], 0.25, steps=1).eval()
    gates.weight.data = is_open
    assert gates.costs.sum() == layer.weight.numel()
    assert_close(model(inputs), expected, 1e-6)
    with pytest.raises(ValueError, match="cannot be cut"):
        gates.cut(inputs)


def test_an_adapter_that_comes_later_is_pointed_out_and_the_advice_works():
    model = network()
    old = tb.LayerGates(model, LAYERS, steps=9)
    distil(model, tb.AutoBoost(old.parameters()), 9)
    with_adapter(model, "4")
    for use in (lambda: model(X), lambda: old.kept):
        with pytest.warns(UserWarning, match="replaced or wrapped"):
            use()
    old.remove()
    with warnings.catch_warnings(action="error"):
        new = tb.LayerGates(model, LAYERS, steps=9)
        new.load_state_dict(old.state_dict())
        is_open = torch.isin(torch.arange(4), new.kept["4"])
        assert torch.equal(model[4](X), model[4](X * is_open))


def test_an_adapted_layer_is_cut_once_its_adapter_is_merged():
    model = network()
    wrapper, old = with_adapter(model, "4"), tb.LayerGates(model, LAYERS, steps=9)
    distil(model, tb.AutoBoost(old.parameters()), 9)
    masked = model(X)
    old.remove()
    new = tb.LayerGates(wrapper.merge_and_unload(), LAYERS, steps=9)
    new.load_state_dict(old.state_dict())
    assert_close(new.cut(X)(X), masked, 1e-6)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
def test_a_padded_transformer_encoder():
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True)
    model = nn.TransformerEncoder(layer, 2).eval().requires_grad_(False)
    rows, is_padding = torch.randn(2, 5, 8), torch.arange(5) >= torch.tensor([[5], [3]])
    with tb.LayerGates(model, ["layers.0.linear2"], steps=1) as gates:
        model(rows, src_key_padding_mask=is_padding)[..., 0].sum().backward()
        assert gates.weight.grad.any()
        gates.weight.data = torch.rand(16)
        masked = gates.eval() and model(rows, src_key_padding_mask=is_padding)
        assert_close(masked[1, :3], model(rows[1:, :3])[0], 1e-5)
        small = gates.cut(rows)
    assert small.use_nested_tensor and model.use_nested_tensor
    assert_close(small(rows, src_key_padding_mask=is_padding)[0], masked[0], 1e-5)
    tb.LayerGates(model.layers[0], ["linear2"], steps=1)
    with pytest.raises(ValueError, match="includes that encoder"):
        model(rows, src_key_padding_mask=is_padding)


@pytest.mark.parametrize("way", ["offloaded", "made real later"])
def test_weights_on_the_meta_device(way):
    plain = network()
    model = accelerate.cpu_offload(network(), "cpu") if way == "offloaded" else network().to("meta")
    gates = [tb.LayerGates(each, LAYERS, steps=9) for each in (plain, model)]
    if way == "made real later":
        nn.ModuleList([model, gates[1]]).to_empty(device="cpu")
        model.load_state_dict(plain.state_dict())
        gates[1].weight.data.fill_(torch.nan)
    for each, own in zip((plain, model), gates):
        distil(each, tb.AutoBoost(own.parameters()), 9)
    assert torch.equal(gates[0].weight, gates[1].weight)


def test_costs_count_against_a_plain_budget():
    costs = {"2": 5, "4": 2}
    gates = tb.LayerGates(network(), LAYERS, tb.Budget(12), steps=1, costs=costs)
    gates.weight.data = torch.linspace(1, 0.1, 10)
    assert gates.indices.tolist() == [0, 1, 6]
    assert tb.LayerGates(network(), LAYERS, tb.Budget(3), steps=1).weight.sum().round() == 3


def test_costs_that_no_limit_weighs_are_pointed_out():
    with pytest.warns(UserWarning, match="costs is ignored"):
        gates = tb.LayerGates(network(), LAYERS, tb.Partition([0, 1] * 5, 2), steps=1, costs=3)
    with warnings.catch_warnings(action="error"):
        gates.constraint = tb.Polytope([gates.costs, np.ones(10)], [9, 2])
    with pytest.warns(UserWarning, match="costs is ignored"):
        tb.AutoBoost(gates.parameters(), tb.Budget(9))


@pytest.mark.parametrize("is_delayed", [False, True])
@pytest.mark.parametrize("has_scaler", [False, True])
def test_a_loop_that_clears_only_the_models_gradients(has_scaler, is_delayed):
    def run(clear):
        model = network().requires_grad_()
        gates = tb.LayerGates(model, LAYERS, steps=20)
        optimizer = tb.AutoBoost(gates.parameters(), others=torch.optim.SGD(model.parameters()))
        optimizer = tb.DelayedFeedback(optimizer, 2) if is_delayed else optimizer
        scaler = torch.amp.GradScaler("cpu", enabled=has_scaler)
        for step in range(5):
            clear(model, optimizer)
            for rows in X.split(32):
                overflow = torch.inf if has_scaler and step == 1 else 1
                scaler.scale(model(rows).square().mean() * overflow).backward()
            scaler.step(optimizer)
            scaler.update()
        return gates.weight

    expected = run(lambda model, optimizer: optimizer.zero_grad())
    assert torch.equal(run(lambda model, optimizer: model.zero_grad()), expected)
