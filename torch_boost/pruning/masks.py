"""The padding masks that a model's modules are called with."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .running import hookable_modules

_OF_REAL, _OF_PADDING = "attention_mask", "key_padding_mask"  # Hugging Face's name, and torch's
_TOKENS = ("key", "input_ids", "inputs_embeds")  # the arguments that those masks describe
_HIDING = -1e3  # a mask that is added to scores is below this at the padding


class Mask(NamedTuple):
    """A mask, and what it came with.

    Attributes:
        call: the call that got it, as `Calls` names it.
        is_real: (sequences, tokens), on the CPU.
        given: the mask as it was passed.
        tokens: the argument that it describes. Unless one is named for that, it is the first.
        arguments: all the call's other tensors.
    """

    call: str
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


def watch_masks(model: nn.Module, batch: Any, use: Callable[[Mask], Tensor | None]) -> ExitStack:
    """Hooks for one pass. `use` may return other tokens. A batch's own mask is the first call's."""
    calls, of_batch = Calls(), batch.get(_OF_REAL) if isinstance(batch, Mapping) else None

    def note(name: str, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
        named = dict(zip([*_argument_names(module), *map(str, range(len(args)))], args)) | kwargs
        inherited = None if calls else of_batch
        mask = _mask_among(named, inherited, calls.next(name), module)
        other = None if mask is None else use(mask)
        if mask is None or other is None:
            return None
        new_args = tuple(other if each is mask.tokens else each for each in args)
        return new_args, {key: other if v is mask.tokens else v for key, v in kwargs.items()}

    hooks = ExitStack()
    for name, module in hookable_modules(model).items():
        takes_one = {_OF_REAL, _OF_PADDING} & set(_argument_names(module))
        if takes_one or module is model or of_batch is not None:
            hook = functools.partial(note, name)
            hooks.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
    return hooks


def _mask_among(named: dict[str, Any], inherited: Any, call: str, module: nn.Module) -> Mask | None:
    tensors = {key: value for key, value in named.items() if isinstance(value, Tensor)}
    kind = next((key for key in (_OF_REAL, _OF_PADDING) if key in tensors), None)
    given = inherited if kind is None else tensors.pop(kind)
    if getattr(given, "ndim", None) != 2:
        return None
    values = torch.as_tensor(given, device="cpu")
    if kind is not None and values.is_floating_point() and not (values == 1).any():
        is_real = values > _HIDING
    else:
        is_real = values == 0 if kind == _OF_PADDING else values != 0
    arguments = list(tensors.values())
    tokens = next((tensors[key] for key in (*_TOKENS, *tensors) if key in tensors), None)
    return Mask(call, module, is_real, given, tokens, arguments)


def _argument_names(module: nn.Module) -> list[str]:
    return _names_in(type(module).forward)


@functools.lru_cache(maxsize=256)
def _names_in(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]
