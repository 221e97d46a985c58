"""The error sees every output, or says that it does not."""

import types

import pytest
import torch
from models import Net, pair, squared_error, vectors
from torch import distributions, nn

import torch_boost as tb

BATCHES = vectors()
HELD_OUT = BATCHES[4]


class Slotted:
    __slots__ = ("scores",)

    def __init__(self, scores):
        self.scores = scores


def two_heads(wrap):
    torch.manual_seed(0)
    return Net(lambda m, x: (wrap(m.first(x)), m.second(x)), first=pair(), second=pair())


def errors_of_heads(pruned, model, x=HELD_OUT):
    parts = (
        (getattr(each, name) for each in (pruned.model, model)) for name in ("first", "second")
    )
    return [squared_error(small(x), full(x)) for small, full in parts]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: types.SimpleNamespace(inner={"scores": [y]}, name="text", count=3),
        Slotted,
        lambda y: y.detach().numpy(),
        lambda y: y.to_sparse(),
        lambda y: torch.view_as_complex(y.view(-1, 3, 2)),
        lambda y: distributions.Independent(distributions.Bernoulli(logits=y), 1),
    ],
)
def test_an_output_is_judged_however_it_is_wrapped(wrap):
    model = two_heads(wrap)
    pruned = tb.prune(model, BATCHES, 0.2)
    assert not pruned.left_whole
    assert pruned.error == pytest.approx(sum(errors_of_heads(pruned, model)) / 2, rel=1e-3)


def test_a_policy_is_judged_by_the_gaps_between_its_logits():
    wraps = lambda y: distributions.Categorical(logits=y + 50), lambda y: y - y.amax(1, True)
    policy, gaps = (tb.prune(two_heads(wrap), BATCHES) for wrap in wraps)
    assert policy.error == pytest.approx(gaps.error, rel=1e-2)


@pytest.mark.parametrize(("name", "is_judged"), [("value", True), ("loss", False)])
def test_a_lone_number_is_judged_unless_it_is_a_loss(name, is_judged):
    model = pair()
    pruned = tb.prune(model, BATCHES, 0.2, run=lambda m, x: {"all": m(x), name: m(x).max()})
    found, expected = pruned.model(HELD_OUT), model(HELD_OUT)
    errors = [squared_error(found, expected), squared_error(found.max(), expected.max())]
    assert pruned.error == pytest.approx(sum(errors) / 2 if is_judged else errors[0], rel=1e-3)


@pytest.mark.parametrize(
    "fill", [-1e4, -1e9, 1e9, torch.finfo().min, -torch.inf, -(10 ** torch.arange(2.0, 8))]
)
def test_masked_entries_do_not_hide_the_others(fill):
    model = Net(lambda m, x: m.net(x).where(torch.arange(6) < 2, fill), net=pair())
    pruned = tb.prune(model, BATCHES, 0.2)
    expected = squared_error(pruned.model(HELD_OUT)[:, :2], model(HELD_OUT)[:, :2])
    assert pruned.error == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "change",
    [lambda y: 1e25 * y, lambda y: 100 * y - 2e4, lambda y: torch.cat([y, 1e5 * y.exp()])],
)
def test_large_outputs_are_no_masks(change):
    model = Net(lambda m, x: change(m.net(x)), net=pair())
    pruned = tb.prune(model, BATCHES, 0.2)
    expected = squared_error(pruned.model(HELD_OUT).double(), model(HELD_OUT).double())
    assert pruned.error == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "wrap", [lambda y: y.argmax(1), lambda y: y[:0], lambda y: str(y.tolist()), lambda y: None]
)
def test_a_block_that_reaches_no_judged_output_stays_whole(wrap):
    model = two_heads(wrap)
    pruned = tb.prune(model, BATCHES, 0.6)
    assert "the error cannot see it" in pruned.left_whole["first.2"]
    first, second = errors_of_heads(pruned, model)
    assert first == 0 and pruned.error == pytest.approx(second, rel=1e-3)


def test_a_block_behind_a_scale_of_zero_is_seen_and_goes_first():
    pruned = tb.prune(two_heads(lambda y: 0 * y), BATCHES, 0.6)
    assert len(pruned.kept["second.2"]) == 24 and pruned.error == 0


@pytest.mark.parametrize("other", [lambda y: (9 * y).long(), lambda y: (row for row in y)])
def test_an_output_that_is_not_judged_and_has_changed_gets_a_warning(other):
    with pytest.warns(UserWarning, match=r"error leaves out the model's output\[1\]"):
        tb.prune(pair(), BATCHES, 0.2, run=lambda m, x: (m(x), other(m(x))))


@pytest.mark.parametrize("empty", [0, 4])
def test_a_model_that_finds_nothing_in_the_first_or_the_held_out_batch_is_refused(empty):
    def run(model, number):
        return [{"boxes": model(BATCHES[number])[: 0 if number == empty else 5]}]

    with pytest.raises(ValueError, match="no float tensor that has entries"):
        tb.prune(pair(), range(8), run=run)


def test_a_value_head_beside_logits():
    def call(m, ids):
        return m.first(m.table(ids)), m.second(m.table(ids))

    model = Net(call, table=nn.Embedding(50, 6), first=pair(outputs=50), second=pair(outputs=1))
    batches = list(torch.randint(50, (8, 4, 16)))
    pruned = tb.prune(model, batches, 0.2)
    (logits, values), (new_logits, new_values) = (m(batches[4]) for m in (model, pruned.model))
    policies = (distributions.Categorical(logits=each) for each in (logits, new_logits))
    divergence = distributions.kl_divergence(*policies).mean().item()
    expected = (divergence + squared_error(new_values, values)) / 2
    assert pruned.error == pytest.approx(expected, rel=1e-3) and "mean of KL" in str(pruned)


@pytest.mark.parametrize(
    ("length", "last", "shape"),
    [(6, nn.Identity(), (4, 16)), (50, nn.Softmax(-1), (4, 16)), (3, nn.Identity(), (64,))],
)
def test_features_chances_and_targets_as_wide_as_a_table_are_no_logits(length, last, shape):
    model = nn.Sequential(nn.Embedding(length, 6), pair(outputs=length), last)
    assert "KL" not in str(tb.prune(model, list(torch.randint(length, (8, *shape)))))
