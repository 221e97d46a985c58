"""Gates with `others` under the trainers, each against the plain loop."""

import lightning
import pytest
import schedulefree
import torch
import transformers
from oracles import assert_close
from torch import nn

import torch_boost as tb
from torch_boost.lightning import BoostCallback

pytestmark = pytest.mark.filterwarnings("ignore")
BATCHES = list(torch.randn(6, 8, 5, generator=torch.Generator().manual_seed(0)))


class Gated(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.gate, self.head = tb.Gate(5, 2, steps=6), nn.Linear(5, 1)

    def training_step(self, batch, index):
        torch.manual_seed(index)
        return (self.head(self.gate(batch)) - batch[:, :1]).square().mean()

    def configure_optimizers(self):
        others = schedulefree.AdamWScheduleFree(self.head.parameters(), 0.1)
        return tb.AutoBoost(self.gate.parameters(), others=others)


def test_lightning(tmp_path):
    plain, model = Gated(), Gated()
    optimizer = plain.configure_optimizers()
    for index, batch in enumerate(BATCHES):
        optimizer.step(
            lambda b=batch, i=index: (optimizer.zero_grad(), plain.training_step(b, i).backward())
        )
    optimizer.eval()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        default_root_dir=tmp_path,
        callbacks=[BoostCallback()],
        accelerator="cpu",
        max_epochs=1,
        **quiet,
    )
    trainer.fit(model, torch.utils.data.DataLoader(BATCHES, None))
    torch.testing.assert_close(model.state_dict(), plain.state_dict())
    assert not model.gate.weight.frac().any()


def test_hugging_face_trainer_resumes_layer_gates(tmp_path):
    def train(resume=None):
        torch.manual_seed(0)
        sizes = {"hidden_size": 6, "num_hidden_layers": 1, "num_attention_heads": 1}
        config = transformers.BertConfig(vocab_size=9, intermediate_size=8, **sizes)
        model = transformers.BertForSequenceClassification(config)
        others = torch.optim.AdamW(model.parameters())
        model.gates = tb.LayerGates(model, ["bert.encoder.layer.0.output.dense"], steps=8)
        optimizer = tb.AutoBoost(model.gates.parameters(), others=others, seed=0)
        arguments = transformers.TrainingArguments(
            tmp_path, max_steps=6, save_steps=3, use_cpu=True, report_to=[], disable_tqdm=True
        )
        data = [{"input_ids": torch.tensor([1, 5, 2]), "labels": torch.tensor(1)}] * 48
        transformers.Trainer(
            model, arguments, train_dataset=data, optimizers=(optimizer, None)
        ).train(resume)
        return model.gates

    whole, resumed = train(), train(str(tmp_path / "checkpoint-3"))
    assert whole.batches == resumed.batches == 6 and whole.weight.std() > 0.05
    assert_close(resumed.weight, whole.weight, 1e-6)
