"""Gates with `others` under the trainers, each against the plain loop."""

import lightning
import peft
import pytest
import schedulefree
import torch
import transformers
from lightning.pytorch.core.optimizer import LightningOptimizer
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


def test_a_checkpoint_from_lightnings_proxy_loads_into_the_optimizer():
    optimizer = Gated().configure_optimizers()
    state = LightningOptimizer(optimizer).state_dict()
    assert state["torch_boost"]["kind"] == "AutoBoost(AdamWScheduleFree)"
    optimizer.load_state_dict(state)


def train_bert(folder, way, resume=None):
    torch.manual_seed(0)
    sizes = {"hidden_size": 6, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=9, intermediate_size=8, **sizes)
    model = inner = transformers.BertForSequenceClassification(config)
    if "PEFT" in way:
        adapted = {"target_modules": ["0.output.dense"], "task_type": "SEQ_CLS"}
        model = peft.get_peft_model(model, peft.LoraConfig(r=2, **adapted))
    others = torch.optim.AdamW(model.parameters())
    gates = tb.LayerGates(inner, ["bert.encoder.layer.0.output.dense"], steps=8)
    if "held" in way:
        model.gates = gates
    optimizer = tb.AutoBoost(gates.parameters(), others=others, seed=0)
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True}
    arguments = transformers.TrainingArguments(
        folder, max_steps=6, save_steps=3, max_grad_norm=0, **quiet
    )
    data = [{"input_ids": torch.tensor([1, 5, 2]), "labels": torch.tensor(1)}] * 48
    trainer = transformers.Trainer(
        model, arguments, train_dataset=data, optimizers=(optimizer, None)
    )
    trainer.train(resume and str(folder / resume))
    return gates


@pytest.mark.parametrize("way", ["held", "beside", "held by PEFT", "beside PEFT"])
def test_hugging_face_trainer_resumes_layer_gates(way, tmp_path):
    whole, resumed = train_bert(tmp_path, way), train_bert(tmp_path, way, "checkpoint-3")
    assert whole.batches == resumed.batches == 6 and whole.weight.std() > 0.05
    assert_close(resumed.weight, whole.weight, 1e-6)


def test_hugging_face_trainer_steps_gates_alike_whether_the_model_holds_them_or_not(tmp_path):
    assert torch.equal(train_bert(tmp_path, "held").weight, train_bert(tmp_path, "beside").weight)
