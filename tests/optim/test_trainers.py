"""Lightning, Accelerate and Hugging Face's Trainer, each against the plain loop's iterates."""

import warnings

import lightning
import pytest
import torch
import transformers
from accelerate import Accelerator
from oracles import assert_close
from runs import KINDS, PAPER_KINDS, build, start
from safetensors.torch import load_file
from torch.utils.data import DataLoader

from torch_boost.lightning import BoostCallback

pytestmark = [pytest.mark.parametrize("kind", KINDS), pytest.mark.filterwarnings("ignore")]
DATA = torch.rand(12, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) ** 3
BATCHES = list(DATA.split(2))


def loss_on(x, batch):
    return -(batch @ x).log1p().mean()


def plain_iterates(kind, epochs, accumulate=2, **options):
    x = start()
    optimizer, iterates = build(kind, [x], **options), [x.detach().clone()]
    for first in list(range(0, len(BATCHES), accumulate)) * epochs:

        def closure(batches=BATCHES[first : first + accumulate]):
            optimizer.zero_grad()
            for batch in batches:
                (loss_on(x, batch) / accumulate).backward()

        optimizer.step(closure)
        iterates.append(x.detach().clone())
    return iterates


class Gate(lightning.LightningModule):
    """It has no `forward`."""

    def __init__(self, kind, **options):
        super().__init__()
        self.x, self.kind, self.options, self.validated = start(), kind, options, []

    def training_step(self, batch, index):
        return loss_on(self.x, batch)

    def validation_step(self, batch, index):
        self.validated.append((self.global_step, self.x.detach().clone()))

    def configure_optimizers(self):
        return build(self.kind, self.parameters(), **self.options)


def fit(model, folder, callbacks, resume=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        default_root_dir=folder, callbacks=callbacks, accelerator="cpu", **quiet | options
    )
    trainer.fit(model, DataLoader(DATA, 2), DataLoader(DATA, 12), ckpt_path=resume)


class SaveInMidBatch(lightning.Callback):
    def on_after_backward(self, trainer, module):
        trainer.save_checkpoint(f"{trainer.default_root_dir}/mid-{trainer.global_step}.ckpt")


def test_lightning_with_accumulation_validation_and_resume(kind, tmp_path):
    expected, model = plain_iterates(kind, 3), Gate(kind)
    options = {"accumulate_grad_batches": 2, "val_check_interval": 3}
    keep = lightning.pytorch.callbacks.ModelCheckpoint(
        tmp_path, "last", save_on_train_epoch_end=True
    )
    fit(model, tmp_path, [SaveInMidBatch(), BoostCallback(), keep], max_epochs=2, **options)
    assert_close(model.x, expected[6], 1e-12)
    assert [step for step, _ in model.validated] == [0, 1, 3, 4, 6]
    saved = [torch.load(path) for path in tmp_path.glob("*.ckpt")]
    for step, x in model.validated + [(s["global_step"], s["state_dict"]["x"]) for s in saved]:
        assert_close(x, expected[step], 1e-12)
    resumed = Gate(kind, seed=77)
    fit(resumed, tmp_path, [BoostCallback()], keep.best_model_path, max_epochs=3, **options)
    assert len(saved) == 7
    assert_close(resumed.x, expected[9], 1e-12)


@pytest.mark.parametrize(("samples", "callbacks"), [(1, []), (3, []), (3, [BoostCallback()])])
def test_lightning_without_accumulation_needs_no_callback(kind, samples, callbacks, tmp_path):
    options = {"samples": samples} if kind in PAPER_KINDS else {}
    model = Gate(kind, **options)
    fit(model, tmp_path, list(callbacks), max_epochs=1)
    assert_close(model.x, plain_iterates(kind, 1, accumulate=1, **options)[-1], 1e-12)


@pytest.mark.parametrize("samples", [1, 2])
def test_lightning_accumulation_without_the_callback_is_refused(kind, samples, tmp_path):
    model = Gate(kind, **({"samples": samples} if kind in PAPER_KINDS else {}))
    with pytest.raises(RuntimeError, match="BoostCallback"):
        fit(model, tmp_path, [], max_epochs=1, accumulate_grad_batches=2)


class SkippingGate(Gate):
    def on_train_batch_start(self, batch, index):
        return -1 if index == 2 else None

    def on_train_epoch_end(self):
        self.at_the_end = self.x.detach().clone()


def test_lightning_with_a_skipped_epoch_and_a_monitor(kind, tmp_path):
    model = SkippingGate(kind)
    monitor = lightning.pytorch.callbacks.LearningRateMonitor(log_weight_decay=True)
    logger = lightning.pytorch.loggers.CSVLogger(tmp_path)
    fit(model, tmp_path, [BoostCallback(), monitor], max_epochs=1, logger=logger)
    assert_close(model.at_the_end, plain_iterates(kind, 1, accumulate=1)[2], 1e-12)


class NormalisedGate(Gate):
    def __init__(self, kind):
        super().__init__(kind)
        self.norm = torch.nn.BatchNorm1d(6, affine=False, momentum=1).double()
        self.errors = []

    def forward(self, batch):
        return self.norm(batch * self.x)

    def training_step(self, batch, index):
        return loss_on(self.x, batch) + 0 * self(batch).sum()

    def on_train_batch_end(self, outputs, batch, index):
        self.errors.append(self.norm.running_mean / batch.mean(0))


def test_lightning_keeps_the_query_point_out_of_running_statistics(kind, tmp_path):
    model = NormalisedGate(kind)
    fit(model, tmp_path, [BoostCallback()], max_epochs=1)
    pairs = list(zip(model.errors, plain_iterates(kind, 1, accumulate=1)))
    if kind not in PAPER_KINDS:  # the scout's two batches leave no trace
        assert model.norm.num_batches_tracked == 4 and pairs.pop(2) and pairs.pop(2)
    assert_close(*map(torch.stack, zip(*pairs)), 1e-12)


def test_lightning_warns_of_statistics_that_it_cannot_guard(kind, tmp_path):
    model = NormalisedGate(kind)
    model.training_step = lambda batch: loss_on(model.x, batch) + 0 * model.forward(batch).sum()
    with warnings.catch_warnings(record=True, action="always") as said:
        fit(model, tmp_path, [BoostCallback()], max_epochs=1)
    assert any("update_bn" in str(each.message) for each in said) == (kind in PAPER_KINDS)


class Module(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = start()

    def forward(self, batch):
        return loss_on(self.x, batch)


def test_accelerate_prepare_save_and_load(kind, tmp_path):
    def prepared(seed):
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), Module()
        optimizer = build(kind, model.parameters(), seed=seed)
        optimizer.attach(model)
        return accelerator, *accelerator.prepare(model, optimizer)

    def epoch(accelerator, model, optimizer):
        for batch in BATCHES:
            with accelerator.accumulate(model):
                accelerator.backward(model(batch))
                optimizer.step()
                optimizer.zero_grad()
        return model.x

    expected, first, second = plain_iterates(kind, 2), prepared(1), prepared(77)
    assert_close(epoch(*first), expected[3], 1e-12)
    first[1](BATCHES[0])
    first[0].save_state(tmp_path)
    assert_close(load_file(tmp_path / "model.safetensors")["x"], expected[3], 1e-12)
    second[0].load_state(tmp_path)
    assert_close(epoch(*second), expected[6], 1e-12)


def tiny_bert():
    torch.manual_seed(0)
    sizes = {"hidden_size": 6, "num_hidden_layers": 1, "num_attention_heads": 1}
    no_dropout = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    config = transformers.BertConfig(vocab_size=9, intermediate_size=4, **sizes, **no_dropout)
    model = transformers.BertForSequenceClassification(config)
    return model, model.bert.embeddings.LayerNorm.weight  # a gate on the hidden units


def test_hugging_face_trainer_saves_and_resumes(kind, tmp_path):
    example = {"input_ids": torch.tensor([1, 5, 2]), "labels": torch.tensor(1)}

    def train(seed, resume=None):
        model, gate = tiny_bert()
        arguments = transformers.TrainingArguments(
            tmp_path,
            max_steps=6,
            save_steps=3,
            eval_strategy="steps",
            eval_steps=2,
            per_device_train_batch_size=1,
            gradient_accumulation_steps=2,
            lr_scheduler_type="constant",
            max_grad_norm=0,
            use_cpu=True,
            report_to=[],
            disable_tqdm=True,
        )
        optimizers = build(kind, [gate], seed=seed), None
        data = {"train_dataset": [example] * 12, "eval_dataset": [example]}
        trainer = transformers.Trainer(model, arguments, optimizers=optimizers, **data)
        trainer.model_accepts_loss_kwargs = False  # so that it averages the accumulated losses
        trainer.train(resume)
        return gate

    (model, gate), expected = tiny_bert(), []
    optimizer = build(kind, [gate])
    for _ in range(6):
        optimizer.train()
        optimizer.zero_grad()
        model(**{name: value[None] for name, value in example.items()}).loss.backward()
        optimizer.step()
        expected.append(gate.detach().clone())
    assert_close(train(seed=1), expected[5], 1e-6)
    halfway = tmp_path / "checkpoint-3"
    saved = transformers.BertForSequenceClassification.from_pretrained(halfway)
    assert_close(saved.bert.embeddings.LayerNorm.weight, expected[2], 1e-6)
    assert_close(train(seed=77, resume=str(halfway)), expected[5], 1e-6)
    assert (expected[5] - expected[2]).abs().max() > 1e-3
