"""Multiplications against closed forms. The contract holds them against torch's counter."""

import copy

import pytest
import torch
from models import Net, pair, vectors
from torch import nn
from torch.nn import functional
from zoo import DECODER, ZOO, Entry, batches_for, build, hugging

import torch_boost as tb

BATCHES = vectors(4, 5, 6)
ROWS, OF_PAIR = 20, 2 * 6 * 24


@torch.library.custom_op("tests::product", mutates_args=())
def product(x: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    return x @ weight


def beside_a_block(call, part):
    return Net(lambda m, x: m.net(call(m.part, x)), part=part, net=pair())


def square(*shape):
    return nn.Parameter(torch.randn(*shape, 6, 6))


def in_inference_mode(layer, x):
    with torch.inference_mode():
        x = layer(x)
    return x.clone()


@pytest.mark.parametrize(
    ("call", "part", "count"),
    [
        (lambda layer, x: functional.linear(x, layer.weight), nn.Linear(6, 6), ROWS * 36),
        (lambda w, x: torch.einsum("bti,tio->bto", x, 2 * w), square(5), ROWS * 36),
        (lambda w, x: x.transpose(0, 1) @ w.double().float(), square(), ROWS * 36),
        (lambda _, x: (x @ x.mT).softmax(-1) @ x, square(), 0),
        (lambda _, x: x, nn.Linear(6, 6), 0),
        (lambda layer, x: layer(x)[0], nn.LSTM(6, 6), ROWS * 8 * 36),
        (lambda layer, x: layer(x)[0], nn.GRU(6, 3, bidirectional=True), ROWS * 2 * 3 * 27),
        (lambda layer, x: layer(x, x), nn.Bilinear(6, 6, 6), ROWS * 216),
        (lambda layer, x: layer(x[:2], x, x)[0], nn.MultiheadAttention(6, 2), 60 * 36),
        (lambda layer, x: layer(x)[..., :6], nn.ConvTranspose1d(5, 5, 3, 2, groups=5), 120 * 3),
        (lambda _, x: torch.cond(x.sum() > 0, torch.sin, torch.cos, (x,)), square(), 0),
        (in_inference_mode, nn.Linear(6, 6), ROWS * 36),
        (lambda layer, x: layer(x), torch.jit.script(pair(width=5)), ROWS * 60),
    ],
)
def test_what_runs_is_counted_and_keep_holds(call, part, count):
    model = beside_a_block(call, part)
    pruned = tb.prune(model, BATCHES, 0.95, layers=["net.2"])
    rows = len(model(BATCHES[0]).flatten(0, 1))
    assert pruned.full_cost == count + rows * OF_PAIR
    assert pruned.cost == count + rows * 12 * len(pruned.kept["net.2"]) <= 0.95 * pruned.full_cost
    assert torch.backends.mkldnn.enabled and torch.backends.cudnn.enabled


def test_fused_experts_cost_what_they_do_one_by_one():
    fields = {**DECODER, "num_local_experts": 3, "experts_implementation": "grouped_mm"}
    entries = Entry(hugging("MixtralForCausalLM", **fields), "texts"), ZOO["mixtral"]
    fused, eager = (tb.prune(build(each), batches_for(each), 1).full_cost for each in entries)
    assert fused == eager


def test_an_operator_whose_work_is_unknown_gets_a_warning():
    with pytest.warns(UserWarning, match="leaves out the multiplications of .*tests.product"):
        tb.prune(beside_a_block(lambda w, x: product(x, w), square()), BATCHES)


@pytest.mark.parametrize("keep", [0.3, 0.7])
def test_a_product_with_a_graph_shrinks_with_its_block(keep):
    def call(model, x):
        return model.net[2](model.graph @ model.net[:2](x))

    pruned = tb.prune(Net(call, net=pair(), graph=torch.rand(32, 32)), vectors(), keep)
    assert len(pruned.kept["net.2"]) == int(keep * 24)
    assert pruned.cost == 32 * (6 + 32 + 6) * int(keep * 24)


def test_rows_that_are_looked_up_in_a_parameter_are_no_weight():
    table, batches = nn.Parameter(torch.randn(500, 6)), list(torch.randint(500, (8, 32)))
    model = Net(lambda m, ids: m.net(m.table[ids]), table=table, net=pair())
    assert len(tb.prune(model, batches, 0.25).kept["net.2"]) == 6


def test_keep_holds_when_the_cut_sends_more_rows_down_a_costly_path():
    def call(model, x):
        hidden = model.net(x)
        is_off = (hidden - model.checker(x)).abs().amax(1) > 0.02
        return hidden.index_add(0, is_off.nonzero()[:, 0], model.mender(x[is_off]))

    net, batches = pair(width=60), vectors(256, 6)
    model = Net(call, net=net, checker=copy.deepcopy(net), mender=nn.Linear(6, 6))
    pruned = tb.prune(model, batches, 0.6, layers=["net.2"])
    rows = ((pruned.model.net(batches[0]) - net(batches[0])).abs().amax(1) > 0.02).sum()
    assert rows > 100
    assert pruned.cost == 256 * 12 * (len(pruned.kept["net.2"]) + 60) + 36 * rows
    assert pruned.cost <= 0.6 * pruned.full_cost
