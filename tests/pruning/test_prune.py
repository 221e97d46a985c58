"""What `prune` chooses and refits, the input that it takes, and what it refuses."""

import copy
import itertools
import pickle
import re

import numpy as np
import pytest
import torch
from networks import batches_of, mlp, network, relative_error
from oracles import assert_close
from simulated import SimulatedDevice
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_boost as tb
from torch_boost._support import memory
from torch_boost.pruning.layers import matrix_of, rows_of

X = torch.randn(4096, 6, generator=torch.Generator().manual_seed(0))
UNSEEN = torch.randn(2048, 6, generator=torch.Generator().manual_seed(1))
BATCHES = X.split(256)


def one_block(width, inputs=6):
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, 3))


def masked(model, kept):
    twin = copy.deepcopy(model).requires_grad_(False)
    for name, units in kept.items():
        weight = twin.get_submodule(name).weight
        weight *= torch.isin(torch.arange(weight.shape[1]), units)
    return twin


def assert_same(first, second):
    torch.testing.assert_close(first.model.state_dict(), second.model.state_dict())


class Residual(nn.Sequential):
    def forward(self, x):
        for branch in self:
            x = x + branch(x)
        return x


class Attention(nn.Module):
    def __init__(self, heads_name="heads", mix=lambda heads: heads):
        super().__init__()
        self.qkv, self.out = nn.Linear(6, 24), nn.Linear(8, 6)
        self.heads_name, self.mix = heads_name, mix
        setattr(self, heads_name, 4)

    def forward(self, x):
        heads = getattr(self, self.heads_name)
        parts = self.qkv(x).unflatten(-1, (3, heads, 2)).permute(1, 2, 0, 3)
        attended = self.mix(nn.functional.scaled_dot_product_attention(*parts))
        return self.out(attended.transpose(0, 1).flatten(1))


def attention_then_neurons(*arguments, **options):
    neurons = nn.Sequential(nn.Linear(6, 40), nn.ReLU(), nn.Linear(40, 6))
    return Residual(Attention(*arguments, **options), neurons)


@pytest.mark.parametrize("seed", range(4))
def test_one_block_is_near_the_best_subset_with_its_least_squares_fit(seed):
    torch.manual_seed(seed)
    model = one_block(10).requires_grad_(False)
    hidden, Y = torch.cat([model[:2](X), torch.ones(len(X), 1)], 1).double(), model(X).double()

    def residual(units):
        own = hidden[:, [*units, 10]]
        return float((own @ torch.linalg.lstsq(own, Y).solution - Y).square().sum())

    pruned = tb.prune(model, BATCHES, 0.5)
    found = float((pruned.model(X) - Y).square().sum())
    assert found < 1.01 * residual(pruned.kept["2"].tolist())
    assert found < 1.2 * min(map(residual, itertools.combinations(range(10), 5)))


@pytest.mark.parametrize(("size", "count"), [(1, 70), (3, 34)])
def test_elimination_is_what_refitting_without_each_group_gives(size, count):
    rng = np.random.default_rng(0)
    rows, Y = rng.normal(size=(300, size * count)), rng.normal(size=(300, 2))
    rows[:, :size] = rows[:, size : 2 * size]  # each twin is free to drop, but not both
    Y[:, 0] += 5 * rows[:, 0]
    f = tb.ExplainedVariance(rows, Y, ridge=0.1, groups=np.arange(size * count) // size)
    order, losses = f.elimination(size)
    assert sorted(order) == list(range(count)) and order[-1] in (0, 1)
    for step in range(0, count, 7):
        left = order[step:]
        each_loss = [f.value(left) - f.value(np.delete(left, place)) for place in range(len(left))]
        assert losses[step] == pytest.approx(each_loss[0], rel=1e-6, abs=1e-7)
        assert each_loss[0] <= 1.001 * sorted(each_loss)[len(left) // 4]  # a round lists a quarter


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Conv1d(3, 2, 3, 2, 1), (2, 3, 9)),
        (nn.Conv2d(3, 2, (3, 2), (1, 2), (2, 0), (2, 1), padding_mode="circular"), (2, 3, 7, 6)),
        (nn.Conv2d(3, 2, 3, padding="same"), (3, 4, 5)),
        (nn.Conv3d(3, 2, 2, padding="valid"), (1, 3, 4, 3, 5)),
    ],
)
def test_a_convolution_is_its_rows_times_its_matrix(layer, shape):
    inputs = torch.randn(shape)
    rows, places = rows_of(layer, inputs)
    products = rows.reshape(*places, -1) @ matrix_of(layer) + layer.bias
    assert_close(products, layer(inputs).movedim(-1 - len(layer.kernel_size), -1), 1e-5)


@pytest.mark.parametrize("kind", ["dead", "unused", "repeated"])
def test_useless_units_go_first_and_do_not_condemn_their_block(kind):
    model = Residual(*(nn.Sequential(nn.Linear(6, 20), nn.ReLU(), nn.Linear(20, 6)) for _ in "ab"))
    first = model.requires_grad_(False)[0][0]
    if kind == "dead":
        first.bias[10:] = -100
    elif kind == "unused":
        model[0][2].weight[:, 10:] = 0
    else:
        first.weight[10:], first.bias[10:] = first.weight[:10], first.bias[:10]
    pruned = tb.prune(model, BATCHES, 0.75)
    assert sorted(pruned.kept["0.2"] % 10) == list(range(10)) and len(pruned.kept["1.2"]) == 20
    assert relative_error(pruned.model, model, UNSEEN) < 1e-5


def test_the_budget_goes_to_the_block_that_the_outputs_need():
    class Muffled(nn.Sequential):
        def forward(self, x):
            return 1e-4 * self[0](x) + self[1](x)

    model = Muffled(one_block(20), one_block(20)).requires_grad_(False)
    model[0][2].weight *= 30  # so its own outputs lose far more
    assert [len(units) for units in tb.prune(model, BATCHES, 0.5).kept.values()] == [1, 19]


def test_later_blocks_make_up_for_earlier_ones():
    model = nn.Sequential(*(m for _ in range(5) for m in (nn.LazyLinear(32), nn.ReLU())))[:-1]
    model(X)
    for layer in model[::2]:
        nn.init.kaiming_normal_(layer.weight)
    pruned, hidden, alone = tb.prune(model, BATCHES, 0.3), X, copy.deepcopy(model)
    with torch.no_grad():
        for name, units in pruned.kept.items():
            hidden, layer = model[: int(name)](X), alone[int(name)]
            own = torch.cat([hidden[:, units], torch.ones(len(X), 1)], 1)
            fit = torch.linalg.lstsq(own, layer(hidden), driver="gelsd").solution
            layer.weight.zero_()[:, units], layer.bias[:] = fit[:-1].T, fit[-1]
    assert relative_error(pruned.model, model, UNSEEN) < 0.97 * relative_error(alone, model, UNSEEN)
    held_out = torch.cat(BATCHES[4::8])
    assert pruned.error == pytest.approx(relative_error(pruned.model, model, held_out), rel=1e-3)


@pytest.mark.parametrize(("count", "rows"), [(1, 1), (1, 3), (1, 16), (2, 2), (8, 1), (3, 20)])
def test_little_data_is_no_worse_than_no_refit(count, rows):
    for seed in range(3):
        torch.manual_seed(seed)
        model = mlp(64)
        pruned = tb.prune(model, X[: count * rows].split(rows), 0.5)
        unfitted = relative_error(masked(model, pruned.kept), model, UNSEEN)
        assert relative_error(pruned.model, model, UNSEEN) <= 1.01 * unfitted


def test_a_language_model_is_judged_by_its_divergence():
    model, batches = network("llama")
    pruned, batch = tb.prune(model, batches, 0.7), batches[2]
    is_real = batch["attention_mask"].bool()
    full, small = (
        torch.distributions.Categorical(logits=each(**batch).logits[is_real])
        for each in (model, pruned.model)
    )
    expected = torch.distributions.kl_divergence(full, small).mean().item()
    assert pruned.error == pytest.approx(expected, rel=1e-3) and "KL" in str(pruned)


@pytest.mark.parametrize("name", ["llama", "bert"])
@pytest.mark.parametrize("by_position", [False, True])
def test_padding_is_not_data(name, by_position):
    model, batches = network(name)
    longer = [
        {
            "input_ids": torch.cat([each["input_ids"], torch.randint(60, (3, 9))], 1),
            "attention_mask": nn.functional.pad(each["attention_mask"], (0, 9)),
        }
        for each in batches
    ]
    options = {"keep": 0.8, "cost": "parameters"}
    plain = tb.prune(model, batches, **options)
    if by_position:
        longer = [tuple(each.values()) for each in longer]
        options["run"] = lambda model, batch: model(*batch)
    padded = tb.prune(model, longer, **options)
    assert padded.error == pytest.approx(plain.error, rel=1e-3)
    torch.testing.assert_close(
        padded.model.state_dict(), plain.model.state_dict(), atol=1e-4, rtol=0
    )


def test_masks_that_leave_no_data_get_a_warning():
    batches = [{"rows": batch[None], "attention_mask": torch.zeros(1, 256)} for batch in BATCHES]
    with pytest.warns(UserWarning, match=r"batches give \['2', '4'\] no calibration data"):
        pruned = tb.prune(mlp(), batches, run=lambda model, batch: model(batch["rows"]))
    assert pruned.model(X).isfinite().all()


@pytest.mark.parametrize("batch_first", [False, True])
def test_torchs_own_transformer_and_its_padding(batch_first):
    layer = nn.TransformerEncoderLayer(8, 2, 32, batch_first=batch_first)
    model = nn.TransformerEncoder(layer, 2, enable_nested_tensor=batch_first)
    is_padding, clean = torch.arange(5) >= torch.tensor([[5], [3], [2]]), torch.randn(4, 3, 5, 8)

    def run(model, batch):
        return model(batch if batch_first else batch.transpose(0, 1), None, is_padding)

    noisy = clean + 9 * torch.randn(4, 3, 5, 8) * is_padding[..., None]
    first, second = (tb.prune(model, list(each), 0.7, run=run) for each in (clean, noisy))
    assert_same(first, second)
    assert first.full_cost == 15 * 2 * (4 * 8 * 8 + 2 * 8 * 32)
    assert torch.backends.mha.get_fastpath_enabled()


def test_every_form_of_batches_gives_the_same():
    model, labels = mlp(), torch.zeros(len(X))
    expected = tb.prune(model, BATCHES)
    for batches in (
        iter(BATCHES),
        DataLoader(TensorDataset(X, labels), 256),
        [(batch.double().numpy(), "label") for batch in BATCHES],
        ({"input": batch} for batch in BATCHES),
        [({"input": batch}, 0) for batch in BATCHES],
    ):
        assert_same(tb.prune(model, batches), expected)
    assert_same(tb.prune(model, X), tb.prune(model, [X]))


def test_modes_of_the_model_and_of_torch_are_kept():
    model = nn.Sequential(nn.ReLU(inplace=True), nn.Dropout(), one_block(16), nn.BatchNorm1d(3))
    model[2][0].eval().requires_grad_(False)
    batches, state = X.clone().split(256), torch.get_rng_state()
    pruned = tb.prune(model, batches)
    assert torch.equal(torch.get_rng_state(), state) and torch.equal(torch.cat(batches), X)
    assert model[3].num_batches_tracked == pruned.model[3].num_batches_tracked == 0
    for each in (model, pruned.model):
        assert [m.training for m in each[2]] == [False, True, True]
        assert [p.requires_grad for p in each[2].parameters()] == [False, False, True, True]
    with torch.inference_mode():
        inside = tb.prune(copy.deepcopy(model), X.clone().split(256))
    assert_same(inside, pruned)
    inside.model(X.clone()).sum().backward()
    with torch.autocast("cpu"):
        assert tb.prune(model, batches).error == pytest.approx(pruned.error, rel=0.2)


def test_a_run_that_draws_noise_gets_the_same_in_each_pass():
    model = mlp()
    pruned = tb.prune(model, range(16), run=lambda model, _: model(torch.randn(256, 6)))
    errors = [relative_error(p.model, model, UNSEEN) for p in (pruned, tb.prune(model, BATCHES))]
    assert errors[0] < 1.5 * errors[1]


def test_a_layer_that_is_called_twice():
    model = one_block(16)
    twice = tb.prune(model, BATCHES, run=lambda model, batch: [model(x) for x in batch.chunk(2)])
    assert twice.full_cost == 256 * 16 * 9
    assert_close(twice.model(UNSEEN), tb.prune(model, BATCHES).model(UNSEEN), 0.01)


def test_experts_that_get_other_tokens_or_none():
    class Router(nn.Linear):
        def forward(self, x):
            return super().forward(x).max(1)

    class Mixture(nn.ModuleList):
        def forward(self, x):
            first, router, *experts = self
            x = x + first(x).repeat(1, 2)
            chosen, result = router(x).indices, x[:, :3].clone()
            for number, expert in enumerate(experts):
                result[chosen == number] += expert(x[chosen == number])
            return result

    model = Mixture([one_block(30), Router(6, 2), *(one_block(30) for _ in range(3))])
    pruned = tb.prune(model, BATCHES, 0.6)
    assert pruned.left_whole == {"4.2": "the first batch gives it no data"}
    unfitted = relative_error(masked(model, pruned.kept), model, UNSEEN)
    assert len(pruned.kept) == 3 and relative_error(pruned.model, model, UNSEEN) < 0.7 * unfitted


def test_on_another_device_without_float64():
    model = mlp()
    expected = tb.prune(model, BATCHES[:8])
    with SimulatedDevice():
        remote = copy.deepcopy(model)
        for layer in remote[::2]:
            layer.weight, layer.bias = (nn.Parameter(p.data.to("meta")) for p in layer.parameters())
        pruned = tb.prune(remote, BATCHES[:8])
        assert pruned.model[0].weight.device.type == "meta"
        assert_close(pruned.model(UNSEEN.to("meta")).cpu(), expected.model(UNSEEN), 1e-3)


def test_cost_layers_multiple_of_and_uniform():
    model, batches = network("llama")
    pruned = tb.prune(model, batches, 0.8, cost="parameters", layers="*.down_proj", multiple_of=8)
    assert [name.split(".")[-1] for name in pruned.kept] == ["down_proj"] * 2
    assert all(len(units) % 8 == 0 for units in pruned.kept.values())
    assert pruned.cost == pruned.model.num_parameters() <= 0.8 * model.num_parameters()
    assert pruned.cost + 8 * 3 * 32 > 0.8 * model.num_parameters()
    widths = [len(units) for units in tb.prune(mlp(), BATCHES, uniform=True).kept.values()]
    assert widths == [15, 15]  # 6·15 + 15² + 15·3 is the most that fits half of 792


def test_keeping_everything_changes_nothing():
    model = mlp()
    pruned = tb.prune(model, BATCHES, 1)
    assert torch.equal(pruned.model(X), model(X)) and pruned.error == 0


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"heads_name": "unheard_of"}, "the cut model raised RuntimeError"),
        ({"mix": lambda heads: heads / len(heads)}, "differs from the masked one"),
        ({"mix": lambda heads: heads * (1 + (len(heads) == 1))}, "differs from the masked one"),
        ({"mix": lambda heads: heads.exp().igamma(heads.exp())}, "autograd raised"),
        ({"mix": lambda heads: heads.softmax(0)}, "all its inputs are linked"),
    ],
)
def test_a_block_that_cannot_be_cut_exactly_leaves_its_share_to_the_others(options, reason):
    model = attention_then_neurons(**options)
    model[0].out.weight.data *= 1e-6  # so that the model's outputs do not show the fault
    pruned = tb.prune(model, BATCHES, 0.5)
    assert reason in pruned.left_whole["0.out"] and re.search(f"0.out .*{reason}", str(pruned))
    assert pruned.model[0].out.in_features == 8 and pruned.model[1][0].out_features == 12


def test_heads_are_found_behind_a_single_token_and_channels_behind_a_scale_of_zero():
    model = attention_then_neurons()
    model[1].insert(1, nn.BatchNorm1d(40))
    nn.init.zeros_(model[1][1].weight)
    pruned = tb.prune(model, [X[:1], *BATCHES], 0.2)
    assert not pruned.left_whole and pruned.model[0].heads == len(pruned.kept["0.out"]) < 4


def test_tied_and_computed_weights_stay_whole():
    branches = [nn.Sequential(nn.Linear(6, 9), nn.ReLU(), nn.Linear(9, 6)) for _ in range(4)]
    branches[1][0].weight = branches[0][0].weight
    nn.utils.parametrizations.weight_norm(branches[2][2])
    pruned = tb.prune(Residual(*branches), BATCHES, 0.9)
    assert list(pruned.kept) == ["3.2"] and pruned.full_cost == 256 * 8 * 54
    assert "shares its" in pruned.left_whole["1.2"] and "computed" in pruned.left_whole["2.2"]


@pytest.mark.parametrize("options", [{}, {"multiple_of": 8}, {"layers": ["4"]}])
def test_the_least_keep_that_the_error_names_can_be_reached(options):
    with pytest.raises(ValueError, match="least that can be reached") as error:
        tb.prune(mlp(), BATCHES, 0.001, **options)
    least = float(re.search(r"reached is ([\d.]+)", str(error.value))[1])
    pruned = tb.prune(mlp(), BATCHES, least, **options)
    assert {len(units) for units in pruned.kept.values()} == {options.get("multiple_of", 1)}
    assert least - 1e-4 < pruned.cost / pruned.full_cost <= least


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": 50}, r"keep must be a share .* got 50"),
        ({"keep": [0.5, 50]}, r"keep must be a share .* got 50"),
        ({"keep": []}, "keep is empty"),
        ({"keep": [0.5, 1e-4]}, "keep is 0.0001, but the least"),
        ({"keep": "half"}, "keep must be a number"),
        ({"cost": "flops"}, "cost must be one of"),
        ({"multiple_of": 0}, "multiple_of"),
        ({"layers": ["0"]}, r"layers has '0'.*\['2', '4'\]"),
        ({"layers": []}, "layers is empty"),
        ({"layers": [2]}, "layers must hold names"),
        ({"batches": iter([])}, "batches is empty"),
        ({"batches": None}, "batches must be"),
        ({"batches": [*BATCHES, X * torch.nan]}, "batches.* not finite"),
        ({"batches": [X, X * torch.nan]}, "batches.* not finite"),
        ({"batches": [{"x": X}]}, "pass run="),
        ({"run": 3}, "run must be a function"),
        ({"run": lambda model, batch: model(batch).argmax(1)}, "no float tensor"),
        ({"run": lambda model, batch: model(batch)[model(batch) > 0.1]}, "shapes .* depend"),
        ({"model": nn.LayerNorm(6)}, "calls no linear or convolution layer"),
        ({"model": nn.Linear(6, 2)}, "no layer was found"),
        ({"model": nn.ReLU()}, "no float parameters"),
        ({"model": mlp().state_dict()}, "model must be an nn.Module"),
        ({"model": mlp().to("meta")}, "has no values"),
        ({"model": nn.DataParallel(mlp())}, "pass the plain module"),
    ],
)
def test_bad_input_is_named_and_leaves_no_trace(options, message):
    model = mlp()
    before = pickle.dumps(model)
    with pytest.raises((TypeError, ValueError), match=message):
        tb.prune(**{"model": model, "batches": BATCHES, **options})
    assert pickle.dumps(model) == before and torch.is_grad_enabled()


def test_work_that_cannot_fit_is_refused_before_the_batches_are_run(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**27)
    seen = set()

    def run(model, number):
        seen.add(number)
        return model(X[:2])

    with pytest.raises(MemoryError, match="prune needs about .* layers="):
        tb.prune(one_block(3000), range(8), run=run)
    assert seen == {0}
    with pytest.raises(MemoryError, match="holding batches"):
        tb.prune(mlp(), itertools.repeat(X))


def test_progress_and_the_report(capsys):
    pruned = tb.prune(mlp(), batches_of("vectors"), progress=True)
    assert "100%" in capsys.readouterr().err
    lines = str(pickle.loads(pickle.dumps(pruned))).splitlines()
    assert lines[1].split() == ["2", "24", str(len(pruned.kept["2"]))]
    assert f"{pruned.cost:,} of {32 * 792:,} multiplications" in lines[3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: state.pop("4.bias"), "lacks '4.bias'"),
        (lambda state: state.update(more=X), "has 'more'"),
        (lambda state: state.update({"4.bias": [1, 2, 3]}), "must be a tensor"),
        (lambda state: state.update(mlp(30).state_dict()), r"\(30, 6\), which is no cut"),
        (lambda state: state.update({"2.bias": torch.zeros(3)}), "2.bias.* does not fit"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(change, message):
    model, state = mlp(), mlp(9).state_dict()
    before = pickle.dumps(model)
    change(state)
    with pytest.raises((TypeError, ValueError), match=message):
        tb.load_pruned(model, state)
    assert pickle.dumps(model) == before


def test_a_pruned_model_can_be_pruned_again_and_still_loads():
    model, batches = network("grouped")
    twice = tb.prune(tb.prune(model, batches, 0.6).model, batches, 0.6).model
    assert torch.equal(tb.load_pruned(model, twice.state_dict())(batches[0]), twice(batches[0]))
