"""The two pretrained networks, each as a job: its layers to gate, its batches, loss and score."""

from pathlib import Path
from typing import Any

import datasets
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, outputs // inputs, 1, bias=False)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn1, self.bn2, self.added = (
            nn.BatchNorm2d(outputs),
            nn.BatchNorm2d(outputs),
            outputs - inputs,
        )

    def forward(self, x: Tensor) -> Tensor:
        y = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
        if self.added:
            x = functional.pad(x[..., ::2, ::2], (0, 0, 0, 0, self.added // 2, self.added // 2))
        return (x + y).relu()


class ResNet20(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(Block(first, width), Block(width, width), Block(width, width))
            for first, width in ((16, 16), (16, 32), (32, 64))
        )
        self.linear = nn.Linear(64, 10)

    def forward(self, x: Tensor) -> Tensor:
        x = self.layer3(self.layer2(self.layer1(self.bn1(self.conv1(x)).relu())))
        return self.linear(x.mean((2, 3)))


class Images:
    """A block's inner channel costs its multiplications in both of the block's convolutions."""

    name, measure, budgets, batch, rate = "ResNet-20", "accuracy", (0.3, 0.5, 0.7), 32, 3e-4
    seeds = 3

    def __init__(self, data: Path) -> None:
        self.model, files = ResNet20().eval(), np.load(data / "cifar10/images.npz")
        weights = {k: torch.tensor(v) for k, v in np.load(data / "resnet20/weights.npz").items()}
        self.model.load_state_dict(weights)
        self.model.to(memory_format=torch.channels_last)
        mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
        self.train, self.test = (
            ((torch.tensor(files[part]) / 255 - mean) / deviation).permute(0, 3, 1, 2)
            for part in ("train", "test")
        )
        self.labels, self.test_labels = (
            torch.tensor(files[f"{p}_labels"]).long() for p in ("train", "test")
        )
        self.costs, self.unit = {}, {}
        for name, block in self.model.named_modules():
            if isinstance(block, Block):
                width = block.conv2.out_channels
                self.costs[f"{name}.conv2"] = (
                    9 * (block.conv1.in_channels + width) * (512 // width) ** 2
                )
        with torch.no_grad():
            self.targets = torch.cat([self.model(part) for part in self.train.split(100)]).softmax(
                1
            )

    def draw(self) -> Tensor:
        return torch.randint(len(self.train), (self.batch,))

    def outputs(self, model: nn.Module, rows: Tensor) -> Tensor:
        return model(self.train[rows])

    def loss(self, model: nn.Module, rows: Tensor) -> Tensor:
        return functional.cross_entropy(self.outputs(model, rows), self.targets[rows])

    def probe(self, model: nn.Module, rows: Tensor) -> Tensor:
        """A loss for the scores, as distillation has no gradient at the full model."""
        drawn = torch.multinomial(self.targets[rows], 1)[:, 0]
        return functional.cross_entropy(self.outputs(model, rows), drawn, reduction="sum")

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        answers = torch.cat([model(part).argmax(1) for part in self.test.split(100)])
        return (answers == self.test_labels).float().mean().item()


class Encoder(nn.Module):
    """all-MiniLM-L6-v2, with its mean pooling."""

    def __init__(self) -> None:
        from transformers import AutoModel, AutoTokenizer

        super().__init__()
        name = "sentence-transformers/all-MiniLM-L6-v2"
        self.bert = AutoModel.from_pretrained(name)
        self.tokenizer = AutoTokenizer.from_pretrained(name)

    def forward(self, texts: list[str]) -> Tensor:
        tokens = self.tokenizer(texts, padding=True, return_tensors="pt")
        states, is_real = self.bert(**tokens).last_hidden_state, tokens["attention_mask"][..., None]
        return functional.normalize((states * is_real).sum(1), dim=1)

    @torch.no_grad()
    def encode(self, texts: list[str]) -> Tensor:
        return torch.cat([self(texts[first : first + 50]) for first in range(0, len(texts), 50)])


class Texts:
    """A head or a neuron costs all its weights. The test texts are of other intents."""

    name, measure, budgets, batch, rate = "MiniLM", "cosine", (0.25, 0.4, 0.6), 16, 1e-4
    seeds = 2

    def __init__(self, data: Path) -> None:
        self.model, (texts, intents) = Encoder().eval(), datasets.banking(data)
        self.train, self.test = (
            sorted(
                (text for text, intent in zip(texts, intents) if (intent % 7 == 0) == is_test),
                key=len,
            )
            for is_test in (False, True)
        )
        self.targets, self.test_targets = map(self.model.encode, (self.train, self.test))
        heads, neurons = (
            [f"bert.encoder.layer.{i}.{part}" for i in range(6)]
            for part in ("attention.output.dense", "output.dense")
        )
        self.costs = dict.fromkeys(heads, 4 * 384 * 32) | dict.fromkeys(neurons, 2 * 384)
        self.unit = dict.fromkeys(heads, 32)

    def draw(self) -> Tensor:
        """Texts of about one length, so that little of a batch is padding."""
        first = torch.randint(-150, len(self.train) - 150, ())
        return (first + torch.randperm(300)[: self.batch]).abs().remainder(len(self.train))

    def outputs(self, model: nn.Module, rows: Tensor) -> Tensor:
        return model([self.train[row] for row in rows])

    def loss(self, model: nn.Module, rows: Tensor) -> Tensor:
        return 1 - (self.outputs(model, rows) * self.targets[rows]).sum(1).mean()

    def probe(self, model: nn.Module, rows: Tensor) -> Tensor:
        return (self.outputs(model, rows) * torch.randn(len(rows), 384)).sum()

    def score(self, model: Any) -> float:
        return (model.encode(self.test) * self.test_targets).sum(1).mean().item()
