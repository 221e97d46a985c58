"""The numbers that a module keeps about the layers inside it: its heads, and their widths.

`load_pruned` has only shapes to go by, so these rules use nothing else. Where one is wrong for a
model's forward pass, the check of the cut fails, and the group stays whole.
"""

import inspect
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

from torch import nn

from .configs import record_heads
from .layers import is_cuttable

# An attention module is one that counts its heads.
_HEADS = (
    *("num_heads", "num_attention_heads", "n_heads", "n_head", "nhead", "heads"),
    *("num_key_value_heads", "num_kv_heads", "n_kv_heads"),
)
_OF_HEADS = ("all_head_size", "split_size", "inner_dim", "attn_dim", "embed_dim")
# By their names: any width, and those of a module's own inputs and outputs.
_WIDTH = re.compile("feat|chan|chs|hid|inter|inner|ff|width|dim|planes|filters|units")
_OF_FIRST, _OF_LAST = re.compile("in_|input_"), re.compile("out|last_|num_features|head_hidden")


class Change(NamedTuple):
    """A width, before and after."""

    old: int
    new: int

    @property
    def share(self) -> Fraction:
        return Fraction(self.new, self.old)


ByModule = Mapping[nn.Module, Change]


def update_containers(model: nn.Module, inputs: ByModule, outputs: ByModule) -> None:
    heads: dict[nn.Module, int] = {}  # by Hugging Face's attention modules, how many are left
    for module in model.modules():
        inside = [each for each in module.modules() if each in inputs and each is not module]
        changes = [side[each] for each in inside for side in (inputs, outputs)]
        if module in inputs or all(change.share == 1 for change in changes):
            continue
        layers = [child for child in module.children() if child in inputs and is_cuttable(child)]
        of_heads = _HEADS + _OF_HEADS if counts_of(module, _HEADS) else ()
        share = _heads_share(layers, inputs, outputs)
        if share != 1:
            scale(module, of_heads, share)
            heads |= _heads_left(module, [inputs[layer] for layer in layers])
        for name in _idle_widths(module):
            if name not in of_heads:
                _follow(module, name, changes)
    record_heads(model, heads)


def head_counts(model: nn.Module) -> dict[str, list[int]]:
    return {name: counts_of(module, _HEADS) for name, module in model.named_modules()}


def counts_of(module: nn.Module, names: Iterable[str]) -> list[int]:
    return [vars(module)[name] for name in names if type(vars(module).get(name)) is int]


def scale(module: nn.Module, names: Iterable[str], share: Fraction) -> None:
    for name in names:
        count = vars(module).get(name)
        if type(count) is int:
            if (count * share).denominator != 1:
                kind = type(module).__name__
                raise ValueError(f"a {kind} cannot keep {share} of its {name}, which is {count}")
            setattr(module, name, int(count * share))


def _heads_share(layers: list[nn.Module], inputs: ByModule, outputs: ByModule) -> Fraction:
    """That of the first layer's outputs, after any feed-forward blocks.

    In those, one or two layers lead to another width, which the next one reads.
    """
    for count in (1, 2):
        leading = [
            outputs[each] for each in layers[:count] if outputs[each].old != inputs[each].old
        ]
        if count < len(layers) and leading == [inputs[layers[count]]] * count:
            return _heads_share(layers[count + 1 :], inputs, outputs)
    return outputs[layers[0]].share if layers else Fraction(1)


def _heads_left(module: nn.Module, inputs: list[Change]) -> dict[nn.Module, int]:
    """Some count them, and for others they follow from the inputs of their last layer."""
    sizes = counts_of(module, ("head_dim", "head_size"))
    from_inputs = [each.new // size for each in inputs for size in sizes if each.share != 1]
    counts = counts_of(module, _HEADS) + from_inputs
    return {module: counts[0]} if counts else {}


def _idle_widths(module: nn.Module) -> list[str]:
    """One that `forward` reads may be a factor, as in `x / sqrt(self.dim)`, and has to stay."""
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    names = [name for name, value in vars(module).items() if type(value) is int]
    return [name for name in names if _WIDTH.search(name) and code and name not in code.co_names]


def _follow(module: nn.Module, name: str, changes: list[Change]) -> None:
    """It stays if the layers of that width now differ, and its name does not say which it is."""
    widths = [change.new for change in changes if change.old == vars(module)[name]]
    if _OF_FIRST.match(name):
        widths = widths[:1]
    elif _OF_LAST.match(name):
        widths = widths[-1:]
    if len(set(widths)) == 1:
        setattr(module, name, widths[0])
