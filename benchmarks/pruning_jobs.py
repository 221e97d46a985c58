"""Pretrained networks for `prune`: their batches, a loss to distil by, and their scores."""

import re
from pathlib import Path
from typing import Any

import datasets
import pretrained
import torch
from torch import Tensor, nn
from torch.nn import functional

# Torch-Pruning ranks within each layer, over all of them, or over those of one kind. Within each
# layer it would drop a head at every step, so that is not tried on heads.
LOCAL: dict[str, bool] = {}
GLOBAL = {"global_pruning": True}
ISOMORPHIC = {"global_pruning": True, "isomorphic": True}


class Job:
    """`torch_pruning_leaves` has, for each of its trials, how the layers that it ignores end."""

    is_keep_of_blocks, rival_layers, multiple_of = False, None, 8
    tuning_steps, rate = 0, 0.0
    torch_pruning_scopes: Any = LOCAL, GLOBAL

    def outputs(self, model: nn.Module, batch: Any) -> Tensor:
        return model(batch).log_softmax(-1)

    def loss(self, found: Tensor, target: Tensor) -> Tensor:
        return -(target.exp() * found).sum(-1).mean()

    def probe(self, found: Tensor) -> Tensor:
        """A loss for Taylor's scores, as distillation has no gradient at the full model."""
        rows = found.flatten(0, -2)
        return functional.nll_loss(rows, torch.multinomial(rows.exp(), 1)[:, 0])

    def scores(self, model: nn.Module) -> dict[str, float]:
        raise NotImplementedError

    def badness(self, model: nn.Module) -> float:
        return -next(iter(self.scores(model).values()))

    def torch_pruning_options(self, model: nn.Module) -> dict[str, Any]:
        return {}


def sentences_of(data: Path, part: str) -> list[str]:
    return re.findall(r"[A-Z][^.=\n]{40,200}\.", datasets.wikitext(data, part))


def whole_heads(model: nn.Module, endings: tuple[str, ...], heads: int) -> dict[str, Any]:
    layers = [module for name, module in model.named_modules() if name.endswith(endings)]
    options = {"prune_num_heads": True, "prune_head_dims": False, "head_pruning_ratio": 0.9}
    return {"num_heads": dict.fromkeys(layers, heads), **options}


class ResNet(Job):
    """Its shortcuts pad the stream, which Torch-Pruning cannot cut."""

    name, keeps, draws = "ResNet-20", (0.5, 0.3), 3
    tuning_steps, rate = 200, 3e-4
    torch_pruning_leaves = (("linear", "conv2"),)

    def __init__(self, data: Path) -> None:
        self.images = pretrained.Images(data)
        self.model = self.images.model

    def batches(self) -> list[Tensor]:
        return list(self.images.train[torch.randperm(len(self.images.train))[:1024]].split(32))

    def scores(self, model: nn.Module) -> dict[str, float]:
        return {"accuracy": self.images.score(model)}


class ResNet18(Job):
    """It is scored on the photographs that are in no batch."""

    name, keeps, draws = "ResNet-18", (0.7,), 2
    source, pixels = "resnet18.a1_in1k", 160
    torch_pruning_leaves: Any = ("fc",), ("fc", "conv2")
    torch_pruning_scopes = LOCAL, GLOBAL, ISOMORPHIC

    def __init__(self, data: Path) -> None:
        import timm

        self.model = timm.create_model(self.source, pretrained=True).eval()
        self.photographs = datasets.photographs(data, self.pixels)
        self.unseen = torch.arange(len(self.photographs))

    def batches(self) -> list[Tensor]:
        seen, self.unseen = torch.randperm(len(self.photographs)).tensor_split([256])
        return list(self.photographs[seen].split(16))

    @torch.no_grad()
    def scores(self, model: nn.Module) -> dict[str, float]:
        answers = [model(self.photographs[rows]).argmax(1) for rows in self.unseen.split(32)]
        return {"accuracy": (torch.cat(answers) == self.unseen).float().mean().item()}


class EfficientNet(ResNet18):
    name, keeps, draws, source = "EfficientNet-B0", (0.7,), 1, "efficientnet_b0.ra_in1k"
    torch_pruning_leaves = ("classifier",), ("classifier", "conv_pwl")


class DistilBERT(Job):
    """It is scored by how often it agrees with the full model, on other sentences."""

    name, keeps, draws, multiple_of = "DistilBERT", (0.5,), 1, 64
    torch_pruning_leaves = (("out_lin", "lin2", "classifier", "embeddings"),)
    torch_pruning_scopes = GLOBAL, ISOMORPHIC

    def __init__(self, data: Path) -> None:
        from transformers import AutoModelForSequenceClassification, AutoTokenizer

        source = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
        self.model = AutoModelForSequenceClassification.from_pretrained(source).eval()
        self.tokenizer = AutoTokenizer.from_pretrained(source)
        self.train = sentences_of(data, "valid")
        self.test = self._batched(sentences_of(data, "test")[::10])
        self.answers = self._answers(self.model)

    def batches(self) -> list[dict[str, Tensor]]:
        return self._batched([self.train[row] for row in torch.randperm(len(self.train))[:256]])

    def outputs(self, model: nn.Module, batch: dict[str, Tensor]) -> Tensor:
        return model(**batch).logits.log_softmax(-1)

    def scores(self, model: nn.Module) -> dict[str, float]:
        return {"agreement": (self._answers(model) == self.answers).float().mean().item()}

    def torch_pruning_options(self, model: nn.Module) -> dict[str, Any]:
        return whole_heads(model, ("q_lin", "k_lin", "v_lin"), 12)

    def _batched(self, texts: list[str]) -> list[dict[str, Tensor]]:
        texts = sorted(texts, key=len)
        parts = (texts[first : first + 16] for first in range(0, len(texts), 16))
        return [dict(self.tokenizer(part, padding=True, return_tensors="pt")) for part in parts]

    @torch.no_grad()
    def _answers(self, model: nn.Module) -> Tensor:
        return torch.cat([self.outputs(model, batch).argmax(1) for batch in self.test])


class MiniLM(Job):
    name, keeps, draws = "MiniLM", (0.4,), 2
    is_keep_of_blocks, multiple_of = True, 64
    tuning_steps, rate = 200, 1e-4
    torch_pruning_leaves = (("output.dense", "pooler", "embeddings"),)
    torch_pruning_scopes = GLOBAL, ISOMORPHIC

    def __init__(self, data: Path) -> None:
        self.texts = pretrained.Texts(data)
        self.model = self.texts.model
        sentences = sentences_of(data, "test")
        self.sentences = sorted(sentences[:: len(sentences) // 400][:400], key=len)
        self.sentence_targets = self.model.encode(self.sentences)

    def batches(self) -> list[list[str]]:
        rows = torch.randperm(len(self.texts.train))[:1000].sort().values  # so by length
        return [[self.texts.train[row] for row in part] for part in rows.split(16)]

    def outputs(self, model: nn.Module, batch: list[str]) -> Tensor:
        return model(batch)

    def loss(self, found: Tensor, target: Tensor) -> Tensor:
        return 1 - (found * target).sum(1).mean()

    def probe(self, found: Tensor) -> Tensor:
        return (found * torch.randn_like(found)).sum()

    def scores(self, model: Any) -> dict[str, float]:
        elsewhere = (model.encode(self.sentences) * self.sentence_targets).sum(1).mean().item()
        return {"cosine": self.texts.score(model), "on WikiText": elsewhere}

    def torch_pruning_options(self, model: nn.Module) -> dict[str, Any]:
        return whole_heads(model, ("query", "key", "value"), 12)


class SmolLM2(Job):
    """With three key-value groups, an even share of attention ruins it. So rivals cut neurons."""

    name, keeps, draws = "SmolLM2", (0.7,), 1
    is_keep_of_blocks, rival_layers, multiple_of = True, ["*.down_proj"], 64
    torch_pruning_leaves = (("self_attn", "down_proj", "lm_head", "embed_tokens"),)

    def __init__(self, data: Path) -> None:
        from transformers import AutoModelForCausalLM, AutoTokenizer

        source = "HuggingFaceTB/SmolLM2-135M-Instruct"
        self.model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32).eval()
        tokenizer = AutoTokenizer.from_pretrained(source)
        self.train, self.test = (
            torch.tensor(tokenizer(datasets.wikitext(data, part))["input_ids"]).unfold(0, 128, 128)
            for part in ("valid", "test")
        )
        self.test = self.test[torch.linspace(0, len(self.test) - 1, 40).long()]

    def batches(self) -> list[Tensor]:
        return list(self.train[torch.randperm(len(self.train))[:64]].split(2))

    def outputs(self, model: nn.Module, batch: Tensor) -> Tensor:
        return model(batch).logits.log_softmax(-1)

    def scores(self, model: nn.Module) -> dict[str, float]:
        return {"perplexity": self.badness(model)}

    @torch.no_grad()
    def badness(self, model: nn.Module) -> float:
        losses = [model(pieces, labels=pieces).loss for pieces in self.test.split(4)]
        return torch.stack(losses).mean().exp().item()
