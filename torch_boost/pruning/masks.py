"""The padding masks that a model's modules are called with."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .running import hookable_modules

_OF_BATCH, _OF_DECODER = "the batch's mask", "decoder_attention_mask"
_OF_KEYS = "key_padding_mask"  # torch's, which is true at the padding
_INPUTS = ("input_ids", "inputs_embeds")
# By the name of a mask, those of the argument that it describes.
_TOKENS = {
    "attention_mask": (*_INPUTS, "key"),
    _OF_DECODER: ("decoder_input_ids", "decoder_inputs_embeds"),
    _OF_KEYS: ("key",),
}
_HIDING = -1e3  # a mask that is added to scores is below this at the padding


class Mask(NamedTuple):
    """A mask, and what it came with.

    Attributes:
        name: its own, and that of the call that got it.
        is_real: (sequences, tokens), on the CPU.
        given: the mask as it was passed.
        tokens: the argument that it describes. Unless one is named for that, it is the first.
        arguments: all the call's other tensors.
    """

    name: str
    module: nn.Module
    is_real: Tensor
    given: Any
    tokens: Tensor | None
    arguments: list[Tensor]


class Calls(Counter[str]):
    """Names for the calls of one pass, as a module may be called more than once."""

    def next(self, name: str) -> str:
        self[name] += 1
        return f"call {self[name]} of {name}"


class MaskWatcher:
    """It leaves its hooks on `model`, as setting them for each pass would be slow."""

    def __init__(self, model: nn.Module, batches: list[Any]) -> None:
        self.begin(None, lambda mask: None)
        has_own = any(_mask_of(batch) is not None for batch in batches)
        for name, module in hookable_modules(model).items():
            if has_own or module is model or _TOKENS.keys() & _argument_names(module):
                hook = functools.partial(self._note, name)
                module.register_forward_pre_hook(hook, with_kwargs=True)

    def begin(self, batch: Any, use: Callable[[Mask], Tensor | None]) -> None:
        """Before a pass. `use` may return other tokens. A batch's own mask is the first call's."""
        self._calls, self._of_batch, self._use = Calls(), _mask_of(batch), use

    def _note(self, name: str, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
        named = dict(zip([*_argument_names(module), *map(str, range(len(args)))], args)) | kwargs
        inherited = None if self._calls else self._of_batch
        others = {}
        for mask in _masks_among(named, inherited, self._calls.next(name), module):
            other = self._use(mask)
            if other is not None:
                others[id(mask.tokens)] = other
        new_args = tuple(others.get(id(each), each) for each in args)
        return new_args, {key: others.get(id(each), each) for key, each in kwargs.items()}


def _mask_of(batch: Any) -> Any:
    return batch.get("attention_mask") if isinstance(batch, Mapping) else None


def _masks_among(
    named: dict[str, Any], inherited: Any, call: str, module: nn.Module
) -> Iterator[Mask]:
    tensors = {key: value for key, value in named.items() if isinstance(value, Tensor)}
    masks = {kind: tensors.pop(kind) for kind in _TOKENS if kind in tensors}
    for kind, given in (masks or {_OF_BATCH: inherited}).items():
        if getattr(given, "ndim", None) == 2:
            names = [key for key in _TOKENS.get(kind, _INPUTS) if key in tensors]
            names += [] if kind == _OF_DECODER else tensors
            tokens, arguments = tensors[names[0]] if names else None, list(tensors.values())
            yield Mask(f"{kind} in {call}", module, _real(given, kind), given, tokens, arguments)


def _real(mask: Any, kind: str) -> Tensor:
    values = torch.as_tensor(mask, device="cpu")
    if kind != _OF_BATCH and values.is_floating_point() and not (values == 1).any():
        return values > _HIDING
    return values == 0 if kind == _OF_KEYS else values != 0


def _argument_names(module: nn.Module) -> list[str]:
    return _names_in(type(module).forward)


@functools.lru_cache(maxsize=256)
def _names_in(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]
