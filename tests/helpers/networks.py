"""Small untrained networks of many kinds, each with batches and the blocks that it has."""

from typing import NamedTuple

import torch
import transformers
from torch import nn


class Case(NamedTuple):
    """`blocks` has each pattern's number of blocks, and of inputs in a unit.

    `shared` is how many more layers read channels that are in no block.
    """

    build: object
    kind: str
    blocks: dict
    shared: int = 0


def batches_of(kind, count=4):
    generator = torch.Generator().manual_seed(1)
    if kind == "vectors":
        return list(torch.randn(count, 32, 6, generator=generator))
    if kind == "images":
        return list(torch.randn(count, 3, 3, 16, 16, generator=generator))
    batches = []
    for length in range(7, 7 + count):
        tokens = torch.randint(3, 60, (3, length), generator=generator)
        is_real = torch.arange(length) < torch.tensor([[length], [length - 2], [length - 4]])
        batches.append({"input_ids": tokens, "attention_mask": is_real.long()})
        if kind == "pairs of texts":
            batches[-1]["labels"] = tokens[:, :3].clone()
    return batches


def mlp(width=24):
    layers = nn.Linear(6, width), nn.ReLU(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 3)
    return nn.Sequential(*layers)


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = self.twice(3, 8, nn.BatchNorm2d(8))
        self.middle = self.twice(8, 12, nn.GroupNorm(4, 12))
        self.up = nn.ConvTranspose2d(12, 8, 3, 2, 1, output_padding=1)
        self.last = self.twice(16, 8, nn.InstanceNorm2d(8))
        self.head = nn.Conv2d(8, 2, 1)

    @staticmethod
    def twice(inputs, width, norm):
        first, second = nn.Conv2d(inputs, width, 3, 1, 1), nn.Conv2d(width, width, 3, 1, "same")
        return nn.Sequential(first, norm, nn.ReLU(inplace=True), second, nn.PReLU(width))

    def forward(self, x):
        skip = self.down(x)
        deep = self.up(self.middle(nn.functional.max_pool2d(skip, 2)))
        return self.head(self.last(torch.cat([skip, deep], 1)))


def grouped_then_flat():
    return nn.Sequential(
        *(nn.Conv2d(3, 32, 1), nn.ReLU(), nn.Conv2d(32, 48, 3, 2, groups=16), nn.ReLU()),
        *(nn.Conv2d(48, 6, 3, 2, 2, dilation=2, padding_mode="reflect"), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(96, 4)),
    )


def hugging(model, config, **fields):
    return lambda: getattr(transformers, model)(getattr(transformers, config)(**fields))


SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
TEXT = {**SIZES, "vocab_size": 60, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
DECODER = {**TEXT, "intermediate_size": 48, "num_key_value_heads": 2, "head_dim": 8}
OF_DECODERS = {"*.o_proj": (2, 16), "*.down_proj": (2, 1)}
T5 = {"vocab_size": 60, "d_model": 32, "d_ff": 48, "d_kv": 8, "num_heads": 4, "num_layers": 2}
CASES = {
    "mlp": Case(mlp, "vectors", {"[24]": (2, 1)}),
    "llama": Case(hugging("LlamaForCausalLM", "LlamaConfig", **DECODER), "texts", OF_DECODERS),
    "qwen3": Case(hugging("Qwen3ForCausalLM", "Qwen3Config", **DECODER), "texts", OF_DECODERS),
    "gpt2": Case(
        hugging("GPT2LMHeadModel", "GPT2Config", **TEXT),
        "texts",
        {"*.attn.c_proj": (2, 8), "*.mlp.c_proj": (2, 1)},
    ),
    "bert": Case(
        hugging("BertModel", "BertConfig", **TEXT, intermediate_size=32),
        "texts",
        {"*.attention.output.dense": (2, 8), "*.?.output.dense": (2, 1)},
    ),
    "vit": Case(
        hugging(
            "ViTModel", "ViTConfig", **SIZES, intermediate_size=48, image_size=16, patch_size=4
        ),
        "images",
        {"*.o_proj": (2, 8), "*.fc2": (2, 1)},
    ),
    "t5": Case(
        hugging("T5ForConditionalGeneration", "T5Config", **T5, decoder_start_token_id=0),
        "pairs of texts",
        {"*.wo": (4, 1)},
    ),
    "resnet": Case(
        hugging("ResNetModel", "ResNetConfig", embedding_size=8, hidden_sizes=[32], depths=[2]),
        "images",
        {"*.layer.[12].convolution": (4, 1)},
        shared=2,
    ),
    "mobilenet": Case(
        hugging("MobileNetV2Model", "MobileNetV2Config", depth_multiplier=0.1, output_stride=8),
        "images",
        {
            "*.reduce_1x1.convolution": (17, 1),
            "layer.0.expand_1x1.convolution": (1, 1),
            "conv_1x1.convolution": (1, 1),
        },
        shared=15,
    ),
    "unet": Case(UNet, "images", {"[dl]*.3": (2, 1), "middle.3": (1, 3), "[uh]*": (2, 1)}, 2),
    "grouped": Case(grouped_then_flat, "images", {"4": (1, 3), "7": (1, 16)}),
}


def network(name, seed=0):
    """Its weights are large enough for every block to matter, and its norms are not at rest."""
    torch.manual_seed(seed)
    model = CASES[name].build().eval()
    with torch.no_grad():
        for key, tensor in model.state_dict().items():
            if tensor.ndim > 1:
                tensor.normal_(0, tensor[0].numel() ** -0.5)
            elif key.endswith(("bias", "running_mean")):
                tensor.normal_(0, 0.1)
    return model, batches_of(CASES[name].kind)


def output(model, batch):
    result = model(**batch) if isinstance(batch, dict) else model(batch)
    if torch.is_tensor(result):
        return result
    return result.logits if "logits" in result else result.last_hidden_state


def relative_error(model, full, batch):
    with torch.no_grad():
        right = output(full, batch).float()
        return float((output(model, batch) - right).square().sum() / right.square().sum())
