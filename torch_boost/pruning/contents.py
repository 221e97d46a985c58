"""What a batch or a model's output holds, however it is wrapped."""

import inspect
import sys
import weakref
from collections import deque
from collections.abc import Iterator, Mapping
from logging import Logger
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.distributions import Categorical

_NO_DATA = (type(None), nn.Module, type, ModuleType, Logger, weakref.ref)


def contents_of(value: Any, name: str = "") -> dict[str, Any]:
    """All that cannot be opened further, by paths such as `name[0].logits`. Each tensor once."""
    contents: dict[str, Any] = {}
    seen: dict[int, Any] = {}  # it holds them, so that no id is used again
    waiting = [(name, value)]
    while waiting:
        path, part = waiting.pop()
        if id(part) in seen or isinstance(part, _NO_DATA) or _is_cache(part):
            continue
        inner = _opened(part)
        if inner is not None or isinstance(part, Tensor):
            seen[id(part)] = part
        if inner is None:
            contents[path] = part
        else:
            waiting += [(path + step, each) for step, each in reversed(inner)]
    return contents


def tensors_in(value: Any) -> Iterator[Tensor]:
    return (part for part in contents_of(value).values() if isinstance(part, Tensor))


def _opened(value: Any) -> list[tuple[str, Any]] | None:
    """The parts, each with the step that leads to it, or None for what is all of a piece."""
    if isinstance(value, Mapping):
        return [(f"[{key!r}]", part) for key, part in value.items()]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return [(f".{field}", part) for field, part in zip(value._fields, value)]
    if isinstance(value, list | tuple | deque):
        return [(f"[{place}]", part) for place, part in enumerate(value)]
    if isinstance(value, Categorical):  # the offset that normalizes them would drown any change
        return [(".logits", value.logits - value.logits.amax(-1, keepdim=True))]
    if isinstance(value, Tensor | np.ndarray) or inspect.isroutine(value):
        return None
    # Unlike `vars`, this also knows of slots. It gives those as a second dict.
    state = object.__getstate__(value)
    tables: Any = state if isinstance(state, tuple) else [state]
    return [(f".{key}", part) for table in tables if table for key, part in table.items()] or None


def _is_cache(value: Any) -> bool:
    """Hugging Face's keys and values are no result, and must shrink with the heads."""
    caches = sys.modules.get("transformers.cache_utils")
    return caches is not None and isinstance(value, caches.Cache)
