"""The result trains, keeps true attributes, and reloads; and an error names its cause."""

import copy
import warnings

import peft
import pytest
import safetensors.torch
import torch
import transformers
from models import Net, assert_same_state, pair, vectors
from oracles import assert_close
from simulated import SimulatedDevice
from torch import nn
from torch.nn import functional
from zoo import ZOO, batches_for, build

import torch_boost as tb
from torch_boost._support import memory

BATCHES = vectors()


def with_second_head(call):
    body = nn.Sequential(pair(width=60), nn.LayerNorm(6), nn.Linear(6, 20), nn.Tanh())
    return Net(call, body=body, head=nn.Linear(20, 3), second=nn.Linear(20, 3))


def head_for_training(m, x):
    hidden = m.body(x)
    return (m.head(hidden), m.second(hidden)) if m.training else m.head(hidden)


def features_for_training(m, x):
    hidden = m.body(x)
    return (m.head(hidden), hidden) if m.training else m.head(hidden)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("call", [head_for_training, features_for_training])
def test_what_only_training_reads_stays_whole(call):
    model = with_second_head(call)
    pruned = tb.prune(model, BATCHES, 0.6)
    assert "in training mode" in pruned.left_whole["head"]
    assert [y.shape for y in pruned.model(BATCHES[0])] == [y.shape for y in model(BATCHES[0])]


@pytest.mark.parametrize("idle", [nn.Linear(20, 3), nn.Parameter(torch.ones(5, 20))])
def test_a_weight_that_no_pass_uses_gets_a_warning_if_it_is_near_the_cut(idle):
    model = with_second_head(lambda m, x: m.head(m.body(x)))
    del model.second
    model.second = idle
    with pytest.warns(UserWarning, match=r"does not use \['second"):
        tb.prune(model, BATCHES, 0.9, layers=["head"])
    with warnings.catch_warnings(action="error"):
        tb.prune(Net(lambda m, x: m.net(x), net=pair(width=20), second=idle), BATCHES)


def test_widths_in_attributes_follow_and_other_numbers_do_not():
    def new():
        widths = {"hidden_size": 24, "out_features": 6, "in_features": 6, "max_length": 24}
        return Net(lambda m, x: m.net(x), net=pair(), **widths)

    small = tb.prune(new(), BATCHES).model
    for each in (small, tb.load_pruned(new(), small.state_dict())):
        assert (each.hidden_size, each.out_features, each.max_length) == (12, 6, 24)


def test_a_width_that_the_forward_pass_reads_is_a_factor():
    class Scaled(nn.Sequential):
        def forward(self, x):
            return super().forward(x) / self.hidden_size

    model = Scaled(*pair())
    model.hidden_size = 24
    small = tb.prune(model, BATCHES).model
    assert (small.hidden_size, small[0].out_features) == (24, 12)


@pytest.mark.parametrize("keep", [0.5, 0.7])
def test_heads_are_counted_beside_a_feed_forward_pair(keep):
    def call(m, x):
        x = x + m.down(m.up(x).tanh())
        parts = m.qkv(x).unflatten(-1, (3, m.num_heads, 2)).permute(1, 2, 0, 3)
        return x + m.out(functional.scaled_dot_product_attention(*parts).transpose(0, 1).flatten(1))

    def new():
        sizes = {"up": (6, 24), "down": (24, 6), "qkv": (6, 24), "out": (8, 6)}
        return Net(call, num_heads=4, **{name: nn.Linear(*size) for name, size in sizes.items()})

    pruned = tb.prune(new(), BATCHES, keep)
    again = tb.load_pruned(new(), pruned.model.state_dict())
    assert not pruned.left_whole and len(pruned.kept["down"]) < 24
    assert pruned.model.num_heads == again.num_heads == len(pruned.kept["out"])


def test_neurons_that_would_be_taken_for_heads_stay_whole():
    def call(m, x):
        return m.net(x + m.down(functional.glu(m.up(x))))

    model = Net(call, num_heads=2, up=nn.Linear(6, 8), down=nn.Linear(4, 6), net=pair())
    pruned = tb.prune(model, BATCHES, 0.6)
    assert "taken for heads" in pruned.left_whole["down"] and pruned.model.num_heads == 2


@pytest.mark.parametrize("targets", [["q_proj", "v_proj"], ["up_proj"]])
def test_adapters_keep_their_shapes(targets):
    entry, config = ZOO["llama"], peft.LoraConfig(r=4, target_modules=targets)
    model = peft.get_peft_model(build(entry), config)
    model.add_adapter("unused", config)
    pruned = tb.prune(model, batches_for(entry), 0.9)
    assert "has an adapter" in " ".join(pruned.left_whole.values())
    shapes = [
        {n: p.shape for n, p in m.named_parameters() if "lora" in n} for m in (model, pruned.model)
    ]
    assert shapes[0] == shapes[1]


class Standardized(nn.Linear):
    def forward(self, x):
        return functional.linear(x, functional.layer_norm(self.weight, [self.in_features]))


def test_a_layer_that_standardizes_its_weights_is_never_cut_wrongly():
    model = nn.Sequential(pair(), nn.LayerNorm(6), nn.Linear(6, 9), nn.Tanh(), Standardized(9, 3))
    assert "differs from the masked" in tb.prune(model, BATCHES, 0.6).left_whole["4"]
    gates = tb.LayerGates(model, ["4"], steps=5)
    gates.weight.data = torch.rand(9)
    with pytest.raises(ValueError, match="standardizes its weights"):
        gates.cut(BATCHES[0])


def test_a_grouped_convolution_that_has_lost_all_groups_but_one_and_then_more():
    def new():
        layers = nn.Conv1d(3, 16, 1), nn.Conv1d(16, 16, 3, groups=2), nn.Conv1d(16, 4, 1)
        return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])

    batches = vectors(4, 3, 20)
    twice = tb.prune(tb.prune(new(), batches).model, batches).model
    again = tb.load_pruned(new(), twice.state_dict())
    assert repr(again) == repr(twice) and twice[2].in_channels + twice[2].out_channels < 16
    assert torch.equal(again(batches[0]), twice(batches[0]))


def test_pruning_twice_and_loading_by_the_saved_config_leaves_other_models_configs(tmp_path):
    model, batches = build(ZOO["gpt2"]), batches_for(ZOO["gpt2"])
    small = tb.prune(tb.prune(model, batches, 0.7).model, batches, 0.7).model
    small.save_pretrained(tmp_path)
    before, options = copy.deepcopy(model.config), {"max_new_tokens": 2, "do_sample": False}
    expected = small.generate(**batches[0], **options)
    for config in (model.config, transformers.AutoConfig.from_pretrained(tmp_path)):
        again = tb.load_pruned(type(model)(config), str(tmp_path)).eval()
        static = {"cache_implementation": "static", "prefill_chunk_size": 4}
        assert torch.equal(again.generate(**batches[0], **options, **static), expected)
    assert model.config == before


@pytest.mark.parametrize(
    ("name", "save"), [("small.pt", torch.save), ("small.safetensors", safetensors.torch.save_file)]
)
def test_it_loads_from_a_file(name, save, tmp_path):
    small = pair(width=5)
    save(small.state_dict(), tmp_path / name)
    assert_same_state(tb.load_pruned(pair(), tmp_path / name), small)


def test_a_path_that_has_no_state_is_named(tmp_path):
    (tmp_path / "text").write_text("no tensors")
    for name, message in [("", "no model.safetensors"), ("a", "not exist"), ("text", "must hold")]:
        with pytest.raises(Exception, match=f"state_dict is the .*{message}"):
            tb.load_pruned(pair(), tmp_path / name)


class Versioned(nn.Linear):
    _version = 2

    def _load_from_state_dict(self, state, prefix, metadata, *rest):
        if metadata["version"] != 2 or state[f"{prefix}bias"].isnan().any():
            raise RuntimeError("refused by the model")
        super()._load_from_state_dict(state, prefix, metadata, *rest)


def test_the_models_own_loading_gets_its_version_and_may_refuse():
    model, state = nn.Sequential(pair(), Versioned(6, 2)), {"1.weight": torch.ones(2, 6)}
    state |= {f"0.{key}": value for key, value in pair(width=5).state_dict().items()}
    before = copy.deepcopy(model)
    with pytest.raises(RuntimeError, match="refused by the model"):
        tb.load_pruned(model, state | {"1.bias": torch.full([2], torch.nan)})
    assert_same_state(model, before)
    assert tb.load_pruned(model, state | {"1.bias": torch.ones(2)})[0][0].out_features == 5


@pytest.mark.parametrize(
    ("holder", "sizes"),
    [
        (nn.ModuleList, [(6, 5), (8, 8), (8, 3)]),
        (nn.ModuleList, [(6, 8), (8, 8), (8, 2)]),
        (nn.ModuleList, [(6, 5), (4, 8), (8, 3)]),
        (lambda layers: nn.Sequential(*layers), [(6, 5), (4, 4), (5, 3)]),
    ],
)
def test_a_state_whose_layers_do_not_meet_is_refused(holder, sizes):
    model, other = (
        holder([nn.Linear(*s) for s in each]) for each in ([(6, 8), (8, 8), (8, 3)], sizes)
    )
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match="layers do not meet"):
        tb.load_pruned(model, other.state_dict())
    assert_same_state(model, before)


@pytest.mark.parametrize("number", [0, 2, 4])
def test_nan_in_a_batch_is_named(number):
    batches = vectors()
    batches[number][0, 0] = torch.nan
    with pytest.raises(ValueError, match=rf"batches\[{number}\].* that batch holds NaN"):
        tb.prune(pair(), batches)


def test_nan_in_a_weight_is_named_and_nan_that_the_model_expects_is_fine():
    model = pair()
    with_gaps = [x.where(x < 1, torch.nan) for x in BATCHES]
    assert tb.prune(model, with_gaps, run=lambda m, x: m(x.nan_to_num())).error < 0.1
    model[0].bias.data[0] = torch.nan
    with pytest.raises(ValueError, match="model's 0.bias holds NaN"):
        tb.prune(model, BATCHES)


def test_autograd_that_is_turned_off_or_taken_by_the_model_is_named():
    with pytest.raises(ValueError, match="net.2 stays whole: it runs under no_grad"):
        tb.prune(Net(torch.no_grad()(lambda m, x: m.net(x)), net=pair()), BATCHES)

    @torch.enable_grad()
    def forces(model, x):
        return torch.autograd.grad(model(x.requires_grad_()).sum(), x)

    with pytest.raises(RuntimeError, match="takes gradients itself"):
        tb.prune(pair(), BATCHES, run=forces)


def test_gates_that_are_left_on_the_model_are_named():
    model = pair()
    with (
        tb.LayerGates(model, ["2"], steps=5),
        pytest.raises(ValueError, match="gates are still on"),
    ):
        tb.prune(model, BATCHES)


def test_the_one_block_that_is_too_large_is_named(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**27)
    model = nn.Sequential(pair(), nn.LayerNorm(6), pair(width=3000))
    with pytest.raises(MemoryError, match="layer 2.2 is too large by itself"):
        tb.prune(model, BATCHES)


def test_anomaly_detection_changes_nothing_and_stays_on():
    model = pair()
    with torch.autograd.set_detect_anomaly(True):
        pruned = tb.prune(model, BATCHES)
        assert torch.is_anomaly_enabled()
    assert_same_state(pruned.model, tb.prune(model, BATCHES).model)


@pytest.mark.parametrize("convert", [torch.jit.script, lambda m: torch.jit.trace(m, BATCHES[0])])
def test_a_scripted_submodule_is_a_black_box(convert):
    inner = nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6)).eval()
    model = nn.Sequential(convert(inner), pair(), torch.jit.script(nn.Tanh())).eval()
    pruned = tb.prune(model, BATCHES, 0.6)
    expected = tb.prune(nn.Sequential(inner, model[1], nn.Tanh()), BATCHES, 0.6, layers=["1.2"])
    assert_close(pruned.model(BATCHES[0]), expected.model(BATCHES[0]), 1e-5)
    assert all(param.is_leaf and param.requires_grad for param in pruned.model.parameters())
    tb.load_pruned(model, pruned.model.state_dict())
    assert_same_state(model, pruned.model)
    assert all(param.is_leaf for param in model.parameters())


def test_a_default_device():
    def run(model, batch):
        return model(batch["x"] + torch.zeros(6))

    model, is_real = pair(), torch.arange(8) < torch.tensor([[8], [3], [5], [6]])
    batches = [{"x": x.view(4, 8, 6), "attention_mask": is_real} for x in BATCHES]
    expected = tb.prune(model, batches, run=run)
    with SimulatedDevice():
        for layer in model[::2]:
            layer.weight, layer.bias = (nn.Parameter(p.data.to("meta")) for p in layer.parameters())
        with torch.device("meta"):
            pruned = tb.prune(model, batches, run=run)
    assert pruned.error == pytest.approx(expected.error, rel=1e-2)
