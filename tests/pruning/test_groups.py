"""Channels that several layers share are found, chosen and refitted as one."""

import copy

import pytest
import torch
from models import Net, pair, squared_error, vectors
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import torch_boost as tb

BATCHES = vectors(16, 3, 6, 6)
UNSEEN = torch.randn(64, 3, 6, 6, generator=torch.Generator().manual_seed(4))


def conv(inputs, outputs, size=1, **options):
    return nn.Conv2d(inputs, outputs, size, padding=size // 2, **options)


def gated():
    def call(m, x):
        x = m.deep(m.wide(x).relu()).relu()
        return m.out(x * m.excite(m.squeeze(x.mean((2, 3), True)).tanh()).sigmoid())

    parts = {"wide": conv(3, 16), "deep": conv(16, 16, 3, groups=8), "out": conv(16, 4)}
    return Net(call, squeeze=conv(16, 4), excite=conv(4, 16), **parts)


def residual():
    def call(m, x):
        x = m.stem(x).relu()
        x = (x + m.back(m.into(x).relu())).relu()
        return m.head(x.mean((2, 3)))

    parts = {"stem": conv(3, 12), "into": conv(12, 10, 3), "back": conv(10, 12)}
    return Net(call, head=nn.Linear(12, 4), **parts)


def branches():
    def call(m, x):
        x = m.stem(x).relu()
        return m.out((m.large(x) + m.small(x) + m.norm(x)).relu())

    parts = {"stem": conv(3, 12), "large": conv(12, 12, 3), "small": conv(12, 12)}
    return Net(call, norm=nn.BatchNorm2d(12), out=conv(12, 4), **parts)


def concatenated():
    def call(m, x):
        hidden = m.stem(x).relu()
        return m.out(m.norm(torch.cat([m.left(hidden), x, m.right(hidden)], 1)).relu())

    parts = {"stem": conv(3, 8), "left": conv(8, 10), "right": conv(8, 6, 3)}
    return Net(call, norm=nn.BatchNorm2d(19), out=conv(19, 4), **parts)


def flattened():
    def call(m, x):
        return m.out(torch.cat([m.left(x), m.right(x)], 1).relu().flatten(1))

    parts = {"left": conv(3, 6, stride=3), "right": conv(3, 9, 3, stride=3)}
    return Net(call, out=nn.Linear(60, 4), **parts)


def twice():
    def call(m, x):
        hidden = m.stem(x)
        return m.out(torch.cat([hidden.relu(), (-hidden).relu()], 1))

    return Net(call, stem=conv(3, 10), out=conv(20, 4))


# By model, the readers, each with how many inputs `kept` counts as one.
MODELS = {
    gated: {"squeeze": 2, "out": 2, "excite": 1},
    residual: {"into": 1, "head": 1, "back": 1},
    branches: {"large": 1, "small": 1, "out": 1},
    concatenated: {"left": 1, "right": 1, "out": 1},
    flattened: {"out": 4},
    twice: {"out": 1},
}
every_model = pytest.mark.parametrize("build", MODELS)


def made(build, seed=0):
    torch.manual_seed(seed)
    return build().eval().requires_grad_(False)


def masked(model, kept, sizes):
    twin = copy.deepcopy(model)
    for name, units in kept.items():
        weight = twin.get_submodule(name).weight
        weight[:, ~torch.isin(torch.arange(weight.shape[1]) // sizes[name], units)] = 0
    return twin


def multiplications(model):
    with FlopCounterMode(display=False) as counter:
        model(BATCHES[0])
    return counter.get_total_flops() // 2


@every_model
@pytest.mark.parametrize("keep", [0.7, 0.4])
def test_shared_channels_are_cut_counted_refitted_and_reloaded(build, keep):
    model = made(build)
    pruned = tb.prune(model, BATCHES, keep)
    assert pruned.kept.keys() == MODELS[build].keys() and not pruned.left_whole
    for name, size in MODELS[build].items():
        assert pruned.model.get_submodule(name).weight.shape[1] == size * len(pruned.kept[name])
    assert pruned.cost == multiplications(pruned.model)
    assert keep - 0.13 < pruned.cost / multiplications(model) <= keep
    unfitted = masked(model, pruned.kept, MODELS[build])
    errors = [squared_error(each(UNSEEN), model(UNSEEN)) for each in (pruned.model, unfitted)]
    assert errors[0] < 0.9 * errors[1]
    again = tb.load_pruned(made(build, seed=1), pruned.model.state_dict())
    assert repr(again) == repr(pruned.model) and torch.equal(again(UNSEEN), pruned.model(UNSEEN))


def test_the_input_within_a_concatenation_stays():
    pruned = tb.prune(made(concatenated), BATCHES, 0.06)
    assert {10, 11, 12} < set(pruned.kept["out"].tolist())


def two_readers(width):
    def call(m, x):
        hidden = m.stem(x).relu()
        return m.first(hidden), m.second(hidden)

    readers = {name: nn.Linear(width, 3) for name in ("first", "second")}
    return Net(call, stem=nn.Linear(40, width), **readers).requires_grad_(False)


def test_a_channel_that_any_reader_needs_stays():
    model = two_readers(12)
    model.first.weight[:, 3:] = 0
    model.second.weight[:, :9] = 0
    pruned = tb.prune(model, vectors(256, 40), 0.5)
    assert pruned.kept["first"].tolist() == pruned.kept["second"].tolist() == [0, 1, 2, 9, 10, 11]


@pytest.mark.parametrize("pairs", [6, 60])
def test_the_readers_agree_on_which_of_two_twins_goes(pairs):
    model = two_readers(2 * pairs)
    for tensor in model.stem.parameters():
        tensor[pairs:] = tensor[:pairs]
    for reader in (model.first, model.second):
        reader.weight.uniform_(0.5, 1.5).mul_(torch.randn(3, 1))
    pruned = tb.prune(model, vectors(2048, 40), 0.5)
    assert sorted(pruned.kept["first"] % pairs) == list(range(pairs)) and pruned.error < 1e-3


def test_layers_must_name_all_the_readers_of_a_group():
    model = made(residual)
    inner = tb.prune(model, BATCHES, 0.7, layers=["back", "into"])
    assert list(inner.kept) == ["back"] and "leaves out ['head']" in inner.left_whole["into"]
    assert tb.prune(model, BATCHES, 0.7, layers=["into", "head"]).model.into.out_channels == 10


def test_multiple_of_holds_for_each_part_of_a_concatenation():
    small = tb.prune(made(concatenated), BATCHES, 0.5, multiple_of=2).model
    assert [each.out_channels % 2 for each in (small.stem, small.left, small.right)] == [0, 0, 0]


def test_channels_that_are_split_by_their_places_stay_whole():
    def call(m, x):
        left, right = m.stem(x).chunk(2, 1)
        return m.net(m.left(left).tanh() * m.right(right))

    parts = {"stem": nn.Linear(6, 8), "left": nn.Linear(4, 6), "right": nn.Linear(4, 6)}
    pruned = tb.prune(Net(call, net=pair(), **parts), vectors())
    assert all("takes a slice" in pruned.left_whole[name] for name in ("left", "right"))
    assert list(pruned.kept) == ["net.0", "net.2"]


def test_a_stream_that_holds_the_input_stays_whole():
    model = Net(lambda m, x: m.last(x + m.first(x)), first=pair(), last=pair())
    pruned = tb.prune(model, vectors())
    assert list(pruned.left_whole) == ["last.0"] and list(pruned.kept) == ["first.2", "last.2"]


@pytest.mark.parametrize("number", [2, 4])
def test_a_stream_that_only_a_later_batch_adds_to_stays_whole(number):
    def call(m, x, extra=None):
        hidden = m.stem(x) if extra is None else m.stem(x) + extra
        return m.head(hidden + m.net(hidden))

    model = Net(call, stem=nn.Linear(6, 12), net=pair(12, 40, 12), head=nn.Linear(12, 3))
    batches = [{"x": x} for x in vectors()]
    batches[number]["extra"] = torch.randn(32, 12)
    pruned = tb.prune(model, batches, 0.3)
    assert f"on batches[{number}], the cut model raised" in pruned.left_whole["net.0"]
    assert pruned.model(**batches[number]).shape == (32, 3)


def test_flattened_maps_of_two_sizes_go_in_runs_that_suit_both():
    def call(m, x):
        return m.out(torch.cat([m.left(x).relu().mean((2, 3)), m.right(x).relu().flatten(1)], 1))

    model = Net(call, left=conv(3, 16), right=conv(3, 8, stride=3), out=nn.Linear(48, 4))
    pruned = tb.prune(model, BATCHES)
    assert not pruned.left_whole and pruned.model.left.out_channels in (4, 8)


def test_a_reader_of_the_stream_that_was_cut_alone_is_refused_on_loading():
    def new(inner, read):
        return nn.ModuleList([nn.Linear(6, 12), pair(12, inner, 12), nn.Linear(read, 3)])

    with pytest.raises(ValueError, match="2 has 5 of its 12 inputs"):
        tb.load_pruned(new(40, 12), new(16, 5).state_dict())


@pytest.mark.parametrize("scale", [1e-8, 1e17])
def test_the_scale_of_the_data_does_not_matter(scale):
    model = made(residual)
    for layer in model.children():
        layer.bias.zero_()
    scaled, plain = (tb.prune(model, [each * x for x in BATCHES]) for each in (scale, 1))
    assert scaled.error == pytest.approx(plain.error, rel=0.2)


def test_data_whose_squares_overflow_is_refused():
    with pytest.raises(ValueError, match="the inputs of .* overflows") as caught:
        tb.prune(made(residual), [1e18 * x for x in BATCHES])
    assert not hasattr(caught.value, "__notes__")  # it is no error of the model's own


def test_gates_get_no_shared_channels():
    gates = tb.LayerGates(made(residual), steps=5, example=BATCHES[0])
    assert gates.n == 10
