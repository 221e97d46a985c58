"""Small untrained models of three libraries. torchvision and timm are skipped where absent."""

from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
import transformers

VOCABULARY, TOKENS, PIXELS = 70, 10, 32


class Entry(NamedTuple):
    """`keep` is a share that the model can reach."""

    build: Callable
    data: str
    keep: float = 0.9


def hugging(name, **fields):
    def build():
        kind = getattr(transformers, name)
        return kind(kind.config_class(**fields))

    return build


def vision(name, **options):
    return lambda: getattr(pytest.importorskip("torchvision.models"), name)(**options)


def timm(name, **options):
    return lambda: pytest.importorskip("timm").create_model(name, num_classes=5, **options)


SIZES = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4}
WORDS = {"vocab_size": VOCABULARY, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
BARE = {**SIZES, **WORDS, "max_position_embeddings": 24}
TEXT = {**BARE, "intermediate_size": 40}
DECODER = {**TEXT, "num_key_value_heads": 2, "head_dim": 4}
IMAGE = {**SIZES, "intermediate_size": 40, "image_size": PIXELS, "patch_size": 8}
PAIRED = {**WORDS, "d_model": 16, "decoder_start_token_id": 1}
BART = {**PAIRED, "max_position_embeddings": 24} | {
    f"{side}_{field}": size
    for side in ("encoder", "decoder")
    for field, size in (("layers", 1), ("attention_heads", 4), ("ffn_dim", 40))
}
STAGES = {"hidden_sizes": [16, 32], "depths": [1, 1]}
# As many classes as tokens, as many patches and decoder tokens too: no shape tells what is padding.
CLIP = {"text_config": TEXT, "vision_config": IMAGE | {"patch_size": 10}, "projection_dim": TOKENS}
SWIN = {"embed_dim": 8, "depths": [1, 1], "num_heads": [2, 2]}

ZOO = {
    "llama": Entry(hugging("LlamaForCausalLM", **DECODER), "texts", 0.6),
    "qwen3": Entry(hugging("Qwen3ForCausalLM", **DECODER), "texts padded on the left", 0.6),
    "gemma2": Entry(hugging("Gemma2ForCausalLM", **DECODER), "texts", 0.6),
    "phi3": Entry(hugging("Phi3ForCausalLM", **TEXT), "texts"),
    "gpt2": Entry(hugging("GPT2LMHeadModel", **BARE), "texts padded on the left", 0.5),
    "opt": Entry(hugging("OPTForCausalLM", **BARE, ffn_dim=40), "texts", 0.6),
    "bloom": Entry(hugging("BloomForCausalLM", **SIZES, **WORDS), "texts"),
    "mixtral": Entry(
        hugging(
            "MixtralForCausalLM", **DECODER, num_local_experts=3, experts_implementation="eager"
        ),
        "texts",
        0.95,
    ),
    "bert answers": Entry(hugging("BertForQuestionAnswering", **TEXT), "texts", 0.6),
    "roberta classes": Entry(
        hugging("RobertaForSequenceClassification", **TEXT, num_labels=TOKENS), "texts"
    ),
    "distilbert": Entry(hugging("DistilBertForMaskedLM", **BARE, hidden_dim=40), "texts"),
    "albert": Entry(hugging("AlbertModel", **TEXT, embedding_size=8), "texts"),
    "deberta": Entry(hugging("DebertaV2ForTokenClassification", **TEXT), "texts"),
    "longformer": Entry(hugging("LongformerModel", **TEXT, attention_window=4), "texts"),
    "t5": Entry(
        hugging("T5ForConditionalGeneration", **PAIRED, d_ff=40, d_kv=4, num_heads=4, num_layers=1),
        "pairs of texts",
    ),
    "bart": Entry(hugging("BartForConditionalGeneration", **BART), "pairs of texts", 0.6),
    "marian": Entry(hugging("MarianMTModel", **BART), "pairs of texts"),
    "clip": Entry(hugging("CLIPModel", **CLIP), "texts and images", 0.95),
    "vit": Entry(hugging("ViTForImageClassification", **IMAGE), "images"),
    "dinov2": Entry(hugging("Dinov2Model", **SIZES, image_size=PIXELS, patch_size=8), "images"),
    "swin": Entry(hugging("SwinModel", **SWIN, image_size=PIXELS, window_size=4), "images"),
    "convnext": Entry(hugging("ConvNextModel", **STAGES, num_stages=2), "images"),
    "resnet": Entry(
        hugging("ResNetForImageClassification", **STAGES, embedding_size=8), "images", 0.5
    ),
    "regnet": Entry(
        hugging("RegNetForImageClassification", **STAGES, embedding_size=8, groups_width=4),
        "images",
        0.5,
    ),
    "poolformer": Entry(hugging("PoolFormerModel", **STAGES, num_encoder_blocks=2), "images"),
    "torchvision shufflenet": Entry(vision("shufflenet_v2_x0_5", num_classes=5), "images"),
    "torchvision mobilenet v2": Entry(
        vision("mobilenet_v2", width_mult=0.1, num_classes=5), "images"
    ),
    "torchvision mnasnet": Entry(vision("MNASNet", alpha=0.1, num_classes=5), "images"),
    "torchvision squeezenet": Entry(vision("squeezenet1_1", num_classes=5), "images", 0.5),
    "torchvision mobilenet v3": Entry(
        vision("mobilenet_v3_small", width_mult=0.25, num_classes=5), "images", 0.5
    ),
    "torchvision densenet": Entry(
        vision("DenseNet", growth_rate=4, block_config=(2, 2), num_init_features=8), "images", 0.5
    ),
    "torchvision swin": Entry(
        vision("SwinTransformer", patch_size=[4, 4], window_size=[4, 4], **SWIN, num_classes=5),
        "images",
    ),
    "torchvision vit": Entry(
        vision(
            "VisionTransformer",
            image_size=PIXELS,
            patch_size=8,
            num_layers=2,
            num_heads=2,
            hidden_dim=16,
            mlp_dim=40,
            num_classes=5,
        ),
        "images",
    ),
    "timm resnet": Entry(timm("test_resnet"), "images"),
    "timm efficientnet": Entry(timm("test_efficientnet"), "images", 0.5),
    "timm same padding": Entry(timm("test_efficientnet", pad_type="same"), "images"),
    "timm group norms": Entry(timm("test_efficientnet_gn"), "images"),
    "timm nfnet": Entry(timm("test_nfnet"), "images", 1),
    "timm byobnet": Entry(timm("test_byobnet"), "images", 0.5),
    "timm convnext": Entry(timm("test_convnext"), "images"),
    "timm vit": Entry(timm("test_vit", img_size=PIXELS, depth=2), "images"),
    "timm deit": Entry(timm("deit_tiny_distilled_patch16_224", img_size=PIXELS, depth=1), "images"),
    "timm xcit": Entry(
        timm("xcit_nano_12_p16_224", img_size=PIXELS, depth=1, embed_dim=32), "images"
    ),
    "timm mambaout": Entry(timm("test_mambaout"), "images", 1),
}


def build(entry, seed=0):
    """No weight is 0, so that every block matters."""
    torch.manual_seed(seed)
    model = entry.build().eval()
    with torch.no_grad():
        for param in filter(lambda each: each.requires_grad, model.parameters()):
            if param.ndim > 1:
                param.normal_(0, param[0].numel() ** -0.5)
            else:
                param.normal_(float((param == 1).all()), 0.2)
    return model


def batches_for(entry, padding_seed=0):
    """Four. The first has no padding, and the others have random tokens there."""
    generator, of_padding = (torch.Generator().manual_seed(seed) for seed in (9, padding_seed))
    images = torch.randn(4, 3, 3, PIXELS, PIXELS, generator=generator)
    if entry.data == "images":
        return list(images)

    def texts(lengths):
        is_real = torch.arange(TOKENS) < torch.tensor(lengths)[:, None]
        is_real = is_real.flip(1) if "left" in entry.data else is_real
        ids, junk = (
            torch.randint(3, VOCABULARY, is_real.shape, generator=each)
            for each in (generator, of_padding)
        )
        if entry.data == "texts and images":  # CLIP reads its largest token
            ids[:, 2] = VOCABULARY - 1
        return ids.where(is_real, junk), is_real.long()

    batches = []
    for number, lengths in enumerate([[TOKENS] * 3, [10, 7, 4], [5, 10, 6], [8, 3, 9]]):
        batch = dict(zip(["input_ids", "attention_mask"], texts(lengths)))
        if entry.data == "pairs of texts":
            batch |= zip(["decoder_input_ids", "decoder_attention_mask"], texts(lengths[::-1]))
        if entry.data == "texts and images":
            batch["pixel_values"] = images[number]
        batches.append(batch)
    return batches
