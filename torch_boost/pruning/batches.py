"""Reading the user's batches, and the call that a batch stands for when there is no `run`."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support.memory import require_memory
from .._support.messages import warn
from .contents import contents_of, tensors_in

_LABELS = ("label", "labels", "target", "targets", "y")  # as the names of a model's arguments
_HOW_IT_IS_CALLED = (
    "This was raised by the model on a batch. It gets model(tensor), model(**dict), or the first "
    "of an (input, label) pair; for any other call, pass run=lambda model, batch: ... If it takes "
    "tokens, tokenize the text first."
)


def read_batches(batches: Any) -> list[Any]:
    """They are kept, as several passes must see the same data."""
    if isinstance(batches, Tensor | np.ndarray | Mapping):
        return [batches]
    if isinstance(batches, str) or not isinstance(batches, Iterable):
        raise TypeError(f"batches must be a list, a DataLoader or an iterator, got {batches!r}")
    kept = list(batches) if isinstance(batches, list | tuple) else _copies_of(batches)
    if not kept:
        raise ValueError("batches is empty; an iterator can be read only once")
    return kept


def copy_of_batch(value: Any, copy_tensor: Callable[[Tensor], Tensor]) -> Any:
    """A numeric array becomes a tensor, unless it is inside an object of the user's."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.from_numpy(value.copy())
    if isinstance(value, Tensor):
        return copy_tensor(value)
    if isinstance(value, Mapping):
        changed: Any = copy.copy(value) if hasattr(value, "__setitem__") else {}
        for key, part in value.items():
            changed[key] = copy_of_batch(part, copy_tensor)
        return changed
    if isinstance(value, list | tuple):
        rebuild = getattr(value, "_make", type(value))  # a named tuple's
        return rebuild([copy_of_batch(part, copy_tensor) for part in value])
    try:  # of a slice, deepcopy would copy all the memory that it was cut from
        return copy.deepcopy(value, {id(each): _cloned(each) for each in tensors_in(value)})
    except TypeError:  # it holds something like an open file
        return value


def call_on_batch(model: nn.Module, batch: Any) -> Any:
    inputs = batch[0] if _has_parts(batch) else batch
    try:
        return model(**inputs) if isinstance(inputs, Mapping) else model(inputs)
    except Exception as error:
        error.add_note(_HOW_IT_IS_CALLED)
        raise


def require_whole_batches(model: nn.Module, batches: list[Any]) -> None:
    """`call_on_batch` drops all parts but the first, which is right only for a label."""
    longest: Any = max((batch for batch in batches if _has_parts(batch)), key=len, default=())
    if len(longest) > 2:
        inputs = ", ".join(f"batch[{place}]" for place in range(len(longest) - 1))
        raise ValueError(
            f"a batch has {len(longest)} parts, and the model would get only the first. Say which "
            f"it takes, as in run=lambda model, batch: model({inputs})"
        )
    if len(longest) < 2 or isinstance(longest[0], Mapping):
        return
    argument = _argument_for(longest[1], model)
    advice = (
        f"If it is the model's {argument}, pass run=lambda model, batch: model(*batch); "
        "if it is a label, pass run=lambda model, batch: model(batch[0])"
    )
    if argument and _could_be_a_mask(*longest):
        raise ValueError(f"the second part of a batch looks like a mask of the first. {advice}")
    if argument:
        warn(f"the second part of each batch is taken for a label, and dropped. {advice}")


def _copies_of(batches: Iterable[Any]) -> list[Any]:
    """An iterator may fill the same buffer again and again, and may never end."""
    kept, size = [], 0
    for batch in batches:
        size += sum(map(_bytes_of, contents_of(batch).values()))
        # Twice, to stop well before memory is full.
        require_memory(2 * size, "holding batches", "pass fewer, as with itertools.islice")
        kept.append(copy_of_batch(batch, _cloned))
    return kept


def _cloned(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


def _bytes_of(part: Any) -> int:
    is_dense = isinstance(part, Tensor) and part.layout == torch.strided
    return part.nbytes if is_dense or isinstance(part, np.ndarray) else sys.getsizeof(part)


def _has_parts(batch: Any) -> bool:
    """A list of strings is one input."""
    return isinstance(batch, list | tuple) and len(batch) > 0 and not isinstance(batch[0], str)


def _argument_for(second: Any, model: nn.Module) -> str | None:
    """The name of the model's second argument, if a batch's second part could be meant for it."""
    arguments = list(inspect.signature(model.forward).parameters.values())
    if len(arguments) < 2 or arguments[1].kind is not arguments[1].POSITIONAL_OR_KEYWORD:
        return None
    name, is_a_switch = arguments[1].name, isinstance(arguments[1].default, bool)
    is_too_flat = "mask" in name and getattr(second, "ndim", 0) < 2
    return None if name in _LABELS or is_a_switch or is_too_flat else name


def _could_be_a_mask(inputs: Any, second: Any) -> bool:
    if not all(isinstance(part, Tensor | np.ndarray) for part in (inputs, second)):
        return False
    has_its_places = second.ndim == 2 and tuple(second.shape) == tuple(inputs.shape[:2])
    return has_its_places and bool(((second == 0) | (second == 1)).all())
