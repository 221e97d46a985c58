"""Masks in models of a user's own, where all lengths are equal. The contract has the libraries'."""

import pytest
import torch
from models import Net, assert_same_state, pair, squared_error, vectors
from torch import nn
from zoo import SIZES, ZOO, Entry, batches_for, build, hugging

import torch_boost as tb

pytestmark = pytest.mark.filterwarnings("error:the padding")
SIZE = 6  # sequences, tokens and features
IS_REAL = torch.arange(SIZE) < torch.tensor([6, 2, 4, 3, 5, 1])[:, None]
BATCHES = vectors(SIZE, SIZE, SIZE)
OTHER_PADDING = [x.where(IS_REAL[..., None], 3 * x.flip(0)) for x in BATCHES]


class Masked(Net):
    def forward(self, x, attention_mask=None, context=None):
        return self.call(self, x, attention_mask, context)


def pooled(x, mask):
    return (x * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


def with_mask(model, x):
    return model(x, IS_REAL)


def attend(attention, x, context, is_real):
    return x + attention(x, context, context, key_padding_mask=~is_real)[0]


def check(model, run, real_places, is_padding_ignored=True):
    """The error is that at `real_places`, and what is in the padding changes nothing."""
    pruned = tb.prune(model, BATCHES, 0.6, run=run)
    found, expected = (run(each.eval(), BATCHES[4])[real_places] for each in (pruned.model, model))
    assert pruned.error == pytest.approx(squared_error(found, expected), rel=1e-3)
    if is_padding_ignored:
        assert_same_state(tb.prune(model, OTHER_PADDING, 0.6, run=run).model, pruned.model)


@pytest.mark.parametrize(
    ("call", "real_places"),
    [
        (lambda m, x, mask, _: m.net(x), IS_REAL),
        (lambda m, x, mask, _: m.net(x)[..., 0], IS_REAL),
        (lambda m, x, mask, _: m.net(x)[:, :-1], IS_REAL[:, :-1]),
        (lambda m, x, mask, _: m.net(x.flatten(0, 1)), IS_REAL.flatten()),
        (lambda m, x, mask, _: m.net(x.transpose(0, 1)), IS_REAL.T),
        (lambda m, x, mask, _: m.net(x * mask[..., None]), IS_REAL),
        (lambda m, x, mask, _: m.net(x).where(mask[..., None], torch.nan), IS_REAL),
        (lambda m, x, mask, _: m.net(x) @ x.mT, IS_REAL[:, None] & IS_REAL[..., None]),
        (lambda m, x, mask, _: pooled(m.net(x), mask), ...),
        (lambda m, x, mask, _: m.net(pooled(x, mask)), ...),
    ],
)
def test_a_mask_follows_its_tokens_and_nothing_else(call, real_places):
    check(Masked(call, net=pair()), with_mask, real_places)


def test_classes_that_the_padding_reaches_are_not_masked():
    model = Masked(lambda m, x, mask, _: m.net(x).mean(1), net=pair())
    with pytest.warns(UserWarning, match="counts as data in output"):
        check(model, with_mask, ..., is_padding_ignored=False)


def test_channels_before_tokens():
    net = nn.Sequential(nn.Conv1d(SIZE, 24, 1), nn.Tanh(), nn.Conv1d(24, SIZE, 1))
    model = Masked(lambda m, x, *_: m.net(x.mT), net=net)
    check(model, with_mask, IS_REAL[:, None].expand(-1, SIZE, -1))


def test_a_decoder_behind_an_encoder_that_has_no_block():
    def call(m, x, mask, _):
        return m.net(BATCHES[0] + pooled(x, mask)[:, None])

    check(Masked(call, net=pair()), with_mask, ...)


def test_an_inner_mask_of_the_opposite_meaning():
    inner = Masked(lambda m, x, *_: m.net(x), net=pair())
    check(Masked(lambda m, x, mask, _: m.inner(x, ~mask), inner=inner), with_mask, IS_REAL)


def test_the_mask_of_keys_is_not_that_of_queries():
    def call(m, x):
        return m.net(attend(m.attention, m.queries, x, IS_REAL))

    attention, queries = nn.MultiheadAttention(SIZE, 2, batch_first=True), BATCHES[0] + 1
    model = Net(call, attention=attention, net=pair(width=60), queries=queries)
    check(model, lambda m, x: m(x), ...)


def test_a_mask_that_is_passed_on_beside_its_tokens():
    def decode(m, x, mask, context):
        return m.net(x + pooled(context, mask)[:, None])

    def call(m, x, mask, _):
        return m.decoder(BATCHES[0] + 1, mask, m.encoder(x))

    check(Masked(call, encoder=pair(), decoder=Masked(decode, net=pair())), with_mask, ...)


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("target_mask", [None, IS_REAL.flip(0)])
def test_torchs_encoder_and_decoder(batch_first, target_mask):
    def run(model, x):
        masks = {"src_key_padding_mask": ~IS_REAL, "memory_key_padding_mask": ~IS_REAL}
        masks["tgt_key_padding_mask"] = None if target_mask is None else ~target_mask
        swap = (lambda t: t) if batch_first else (lambda t: t.transpose(0, 1))
        return swap(model(swap(x), swap(BATCHES[0] + 1), **masks))

    model = nn.Transformer(SIZE, 2, 1, 1, 60, batch_first=batch_first)
    check(model, run, ... if target_mask is None else target_mask)


def test_speech_whose_mask_is_shortened_and_whose_padding_is_zeroed():
    convolutions = {"conv_dim": [8, 8], "conv_stride": [4, 2], "conv_kernel": [4, 2]}
    fields = {"num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2, **convolutions}
    sizes = {**SIZES, "intermediate_size": 40, "feat_extract_norm": "layer"}
    model = build(Entry(hugging("Wav2Vec2ForCTC", **sizes, **fields), "sounds"))
    is_real = torch.arange(12) < torch.tensor([[12], [5], [8]])
    mask = is_real.repeat_interleave(8, 1).long()
    batches = [{"input_values": x, "attention_mask": mask} for x in vectors(3, 96)]
    pruned = tb.prune(model, batches, 0.8)
    found, expected = (each(**batches[4]).logits[is_real] for each in (pruned.model, model))
    assert pruned.error == pytest.approx(squared_error(found, expected), rel=1e-3)


def test_a_decoder_without_a_mask_does_not_get_the_encoders():
    model, batches = build(ZOO["t5"]), batches_for(ZOO["t5"])
    for batch in batches:
        del batch["decoder_attention_mask"]
    pruned = tb.prune(
        model, batches, 0.9, run=lambda m, batch: m(**batch).logits[..., 1:], layers="decoder*"
    )
    found, expected = (each(**batches[2]).logits[..., 1:] for each in (pruned.model, model))
    assert pruned.error == pytest.approx(squared_error(found, expected), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "tokens", "cause"),
    [
        (lambda x: x.mean(1), (SIZE, SIZE, SIZE), "in call 1 of net.2"),
        (lambda x: torch.cat([x[:, :1], x], 1), (SIZE, SIZE, SIZE), "in call 1 of net.2"),
        (lambda x: x.view(SIZE, SIZE, SIZE), (SIZE**3,), "as its tokens were not found"),
    ],
)
def test_padding_that_cannot_be_told_from_data_gets_a_warning(change, tokens, cause):
    model = Masked(lambda m, x, *_: m.net(change(x)), net=pair())
    with pytest.warns(UserWarning, match=rf"padding of batches\[\d\] counts as data.*{cause}"):
        tb.prune(model, vectors(*tokens), run=with_mask)


@pytest.mark.parametrize(
    ("rest", "advice"),
    [([IS_REAL, 0], r"model\(batch\[0\], batch\[1\]\)"), ([IS_REAL.long()], r"model\(\*batch\)")],
)
def test_a_batch_whose_mask_would_be_dropped_is_refused(rest, advice):
    model, batches = Masked(lambda m, x, *_: m.net(x), net=pair()), [(x, *rest) for x in BATCHES]
    with pytest.raises(ValueError, match=f"run=lambda model, batch: {advice}"):
        tb.prune(model, batches)


@pytest.mark.filterwarnings("error")
def test_a_second_part_gets_a_warning_only_if_the_model_could_take_it():
    class Packing(nn.Sequential):
        def forward(self, x, lengths=None):
            return super().forward(x)

    batches = [(x, torch.arange(SIZE)) for x in BATCHES]
    with pytest.warns(UserWarning, match="taken for a label.* the model's lengths"):
        tb.prune(Packing(pair()), batches)
    assert tb.prune(Masked(lambda m, x, *_: m.net(x), net=pair()), batches).kept
