"""All that `prune` promises, on each model of the zoo."""

import copy
import pickle
import statistics

import pytest
import torch
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode
from zoo import TOKENS, VOCABULARY, ZOO, batches_for, build

import torch_boost as tb

HELD_OUT = 2
# By an output's name, the mask of its tokens. All others have none.
MASKS = dict.fromkeys(["last_hidden_state", "start_logits", "end_logits"], "attention_mask")
MASKS |= {"encoder_last_hidden_state": "attention_mask"}


def outputs(model, batch):
    """The float tensors, by name."""

    def named(name, value):
        if isinstance(value, dict):
            return [pair for key, part in value.items() for pair in named(f"{name} {key}", part)]
        return [(name.strip(), value)] if torch.is_tensor(value) else []

    return dict(named("", model(**batch) if isinstance(batch, dict) else model(batch)))


def multiplications(model, batch):
    """Attention's own products are `bmm`, or are not counted at all."""
    with FlopCounterMode(display=False) as counter:
        outputs(model, batch)
    counts = counter.get_flop_counts()["Global"]
    return sum(count for operator, count in counts.items() if "bmm" not in str(operator)) // 2


def mask_of(name, tensor, batch):
    if not isinstance(batch, dict) or name.startswith("vision"):
        return None
    if name == "logits" and tensor.ndim == 3:
        return batch.get("decoder_attention_mask", batch["attention_mask"])
    return batch.get(MASKS.get(name.rpartition(" ")[2]))


@torch.no_grad()
def true_error(small, full, batch):
    errors, found = [], outputs(small, batch)
    for name, right in outputs(full, batch).items():
        mask = mask_of(name, right, batch)
        new, old = (each if mask is None else each[mask == 1] for each in (found[name], right))
        if right.shape[1:] == (TOKENS, VOCABULARY):
            new, old = new.log_softmax(1), old.log_softmax(1)
            errors.append(functional.kl_div(new, old, reduction="batchmean", log_target=True))
        else:
            errors.append((new - old).square().sum() / old.square().sum())
    return statistics.fmean(map(float, errors))


def parts_of(model):
    memory = {tensor.data_ptr() for tensor in model.state_dict().values()}
    return memory | set(model.modules()) | {id(getattr(model, "config", model))}


def check_the_original(model, before, small):
    assert repr(model) == repr(before)
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert getattr(model, "config", None) == getattr(before, "config", None)
    assert not parts_of(model) & parts_of(small)
    for each in (model, small):
        assert [set(vars(m)) for m in each.modules()] == [set(vars(m)) for m in before.modules()]
        assert b"torch_boost" not in pickle.dumps(each)


def check_the_figures(entry, model, batches, pruned):
    assert pruned.full_cost == multiplications(model, batches[0])
    assert pruned.cost == multiplications(pruned.model, batches[0])
    assert pruned.cost <= entry.keep * pruned.full_cost
    expected = true_error(pruned.model, model, batches[HELD_OUT])
    assert pruned.error == pytest.approx(expected, rel=1e-2, abs=1e-7)


def check_the_padding(entry, model, pruned):
    other = tb.prune(model, batches_for(entry, padding_seed=1), entry.keep)
    assert other.error == pytest.approx(pruned.error, rel=1e-2, abs=1e-7)
    torch.testing.assert_close(other.model.state_dict(), pruned.model.state_dict())


def check_reloading(entry, small, batch, folder):
    if hasattr(small, "save_pretrained"):
        small.save_pretrained(folder, max_shard_size="8KB")
    else:
        torch.save(small.state_dict(), folder / "small.pt")
    again = tb.load_pruned(build(entry, seed=1), next(folder.glob("*.pt"), folder))
    assert repr(again) == repr(small)
    torch.testing.assert_close(outputs(again, batch), outputs(small, batch), rtol=0, atol=0)
    return again


def check_generating(small, batch):
    options = {"min_new_tokens": 3, "max_new_tokens": 3, "do_sample": False, "num_beams": 1}
    prompt = {key: batch[key][:1] for key in ("input_ids", "attention_mask")}
    expected = small.generate(**prompt, use_cache=False, **options)
    assert torch.equal(small.generate(**prompt, **options), expected)
    if (
        not small.config.is_encoder_decoder and small.config.model_type != "bloom"
    ):  # nor can its full one
        static = {"cache_implementation": "static", "prefill_chunk_size": 4}
        assert torch.equal(small.generate(**prompt, **static, **options), expected)


def check_training(small, batch):
    if hasattr(small, "reset_classifier"):
        small.reset_classifier(3)
    sum(each.square().mean() for each in outputs(small.train(), batch).values()).backward()
    gradients = [param.grad for param in small.parameters() if param.grad is not None]
    assert gradients and all(gradient.isfinite().all() for gradient in gradients)


def check_the_contract(entry, folder):
    model, batches = build(entry), batches_for(entry)
    before = copy.deepcopy(model)
    pruned = tb.prune(model, batches, entry.keep)
    check_the_original(model, before, pruned.model)
    check_the_figures(entry, model, batches, pruned)
    if entry.data != "images":
        check_the_padding(entry, model, pruned)
    again = check_reloading(entry, pruned.model, batches[1], folder)
    for small in (pruned.model, again):
        if hasattr(small, "generate"):
            check_generating(small, batches[0])
        check_training(small, batches[1])


@pytest.mark.filterwarnings("error::UserWarning:test_contract")
@pytest.mark.parametrize("name", ZOO)
def test_the_contract(name, tmp_path):
    check_the_contract(ZOO[name], tmp_path)
