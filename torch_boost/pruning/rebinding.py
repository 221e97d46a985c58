"""Pointing a copy's functions at the copy.

`deepcopy` shares functions and weak references. So in a copy, `lambda x: self.norm(x)`, a hook that
holds `self`, or a compiled `forward` would still run the original.
"""

import weakref
from collections.abc import Callable
from functools import partial
from types import BuiltinMethodType, CellType, FunctionType, MethodType
from typing import Any, NamedTuple


class _Holder(NamedTuple):
    """How to take a value apart, and how to build its like from it and from new parts."""

    parts: Callable[[Any], list[Any]]
    build: Callable[[Any, list[Any]], Any]


_HOLDERS: dict[type, _Holder] = {
    list: _Holder(list, lambda _, parts: parts),
    tuple: _Holder(list, lambda _, parts: tuple(parts)),
    dict: _Holder(lambda old: list(old.values()), lambda old, parts: dict(zip(old, parts))),
    weakref.ref: _Holder(lambda old: [old()], lambda _, parts: weakref.ref(*parts)),
    CellType: _Holder(
        lambda old: [] if old == CellType() else [old.cell_contents],
        lambda _, parts: CellType(*parts),
    ),
    MethodType: _Holder(
        lambda old: [old.__func__, old.__self__], lambda _, parts: MethodType(*parts)
    ),
    BuiltinMethodType: _Holder(
        lambda old: [old.__self__], lambda old, parts: getattr(parts[0], old.__name__)
    ),
    partial: _Holder(
        lambda old: [old.func, old.args, old.keywords],
        lambda _, parts: partial(parts[0], *parts[1], **parts[2]),
    ),
}
_MAY_HOLD_THE_ORIGINAL = {FunctionType, *_HOLDERS}


def rebind(memo: dict[int, Any]) -> None:
    """Mend all the objects that `deepcopy` has made with this memo."""
    made = [each for key, each in memo.items() if key != id(memo)]  # there it keeps the originals
    rebound = _Rebound(memo, made)
    for each in made:
        table: Any = each if isinstance(each, list | dict) else getattr(each, "__dict__", {})
        entries = enumerate(table) if isinstance(table, list) else table.items()
        suspects = [(key, value) for key, value in entries if type(value) in _MAY_HOLD_THE_ORIGINAL]
        for key, value in suspects:
            if rebound.of(value) is not value:
                table[key] = rebound.of(value)


class _Rebound:
    """For a value, one that holds the copy's parts in place of the original's, or else itself."""

    def __init__(self, memo: dict[int, Any], made: list[Any]) -> None:
        self._memo = memo
        # `rebind` mends lists and dicts in place. Each entry holds its value, to keep the id taken.
        self._known = {id(each): (each, each) for each in made if type(each) in (list, dict)}

    def of(self, value: Any) -> Any:
        if id(value) in self._memo and type(value) not in (tuple, partial, MethodType):
            return self._memo[id(value)]
        if type(value) not in _MAY_HOLD_THE_ORIGINAL:
            return value
        if id(value) not in self._known:
            self._known[id(value)] = value, value  # a function may hold itself
            self._known[id(value)] = value, self._rebuilt(value)
        return self._known[id(value)][1]

    def _rebuilt(self, old: Any) -> Any:
        if type(old) is FunctionType:
            return self._function(old)
        holder = _HOLDERS[type(old)]
        parts = holder.parts(old)
        new_parts = [self.of(part) for part in parts]
        is_free = all(new is part for new, part in zip(new_parts, parts))
        return old if is_free else holder.build(old, new_parts)

    def _function(self, old: FunctionType) -> FunctionType:
        # Of the globals, only the model's own parts and methods: the rest is the whole program.
        scope = old.__globals__
        named = {name: scope[name] for name in old.__code__.co_names if name in scope}
        swapped = {name: self.of(each) for name, each in named.items() if self._is_a_part(each)}
        held = old.__defaults__, old.__closure__, old.__kwdefaults__
        if self.of(held) is held and not swapped:
            return old
        defaults, closure, keywords = self.of(held)
        scope = scope | swapped if swapped else scope
        new = FunctionType(old.__code__, scope, old.__name__, defaults, closure)
        new.__kwdefaults__ = keywords
        vars(new).update({name: self.of(value) for name, value in vars(old).items()})
        return new

    def _is_a_part(self, value: Any) -> bool:
        return id(value.__self__ if type(value) is MethodType else value) in self._memo
