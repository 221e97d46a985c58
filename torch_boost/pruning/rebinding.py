"""Pointing a copy's functions at the copy.

`deepcopy` shares functions and weak references. So in a copy, `lambda x: self.norm(x)`, a hook that
holds `self`, or a compiled `forward` would still run the original.
"""

import weakref
from functools import partial
from types import BuiltinMethodType, CellType, FunctionType, MethodType
from typing import Any


def rebind(memo: dict[int, Any]) -> None:
    """Mend all the objects that `deepcopy` has made with this memo."""
    made = [each for key, each in memo.items() if key != id(memo)]  # there it keeps the originals
    rebound = _Rebound(memo, made)
    for each in made:
        if isinstance(each, list):
            each[:] = map(rebound.of, each)
        for table in (each, getattr(each, "__dict__", None)):
            if isinstance(table, dict):
                for key, value in list(table.items()):
                    if rebound.of(value) is not value:
                        table[key] = rebound.of(value)


class _Rebound:
    """For a value, one that holds the copy's parts in place of the original's, or else itself."""

    def __init__(self, memo: dict[int, Any], made: list[Any]) -> None:
        self._memo = memo
        # `rebind` mends lists and dicts in place. Each entry holds its value, to keep the id taken.
        self._known = {id(each): (each, each) for each in made if isinstance(each, list | dict)}

    def of(self, value: Any) -> Any:
        if id(value) in self._memo and not isinstance(value, tuple | partial | MethodType):
            return self._memo[id(value)]
        if id(value) not in self._known:
            self._known[id(value)] = value, value  # a function may hold itself
            self._known[id(value)] = value, self._rebuilt(value)
        return self._known[id(value)][1]

    def _rebuilt(self, value: Any) -> Any:
        if isinstance(value, FunctionType):
            return self._function(value)
        parts, build = _taken_apart(value)
        new_parts = [self.of(part) for part in parts]
        return value if all(new is old for new, old in zip(new_parts, parts)) else build(new_parts)

    def _function(self, old: FunctionType) -> FunctionType:
        scope, names = old.__globals__, old.__code__.co_names
        # Of the globals, only the model's own parts and methods: the rest is the whole program.
        swapped = {
            name: self.of(scope[name])
            for name in names
            if name in scope and id(_owner(scope[name])) in self._memo
        }
        held = old.__defaults__, old.__closure__, old.__kwdefaults__
        defaults, closure, keywords = rebound = self.of(held)
        if rebound is held and not swapped:
            return old
        scope = scope | swapped if swapped else scope
        new = FunctionType(old.__code__, scope, old.__name__, defaults, closure)
        new.__kwdefaults__ = keywords
        vars(new).update({name: self.of(value) for name, value in vars(old).items()})
        return new


def _owner(value: Any) -> Any:
    return value.__self__ if isinstance(value, MethodType) else value


def _taken_apart(value: Any) -> tuple[list[Any], Any]:
    """What `value` holds, and a function that builds its like from a list of such parts."""
    kind = type(value)
    if kind in _HOLDERS:
        take_apart, build = _HOLDERS[kind]
        return take_apart(value), partial(build, value)
    return [], None


def _in_cell(cell: CellType) -> list[Any]:
    return [] if cell == CellType() else [cell.cell_contents]


_HOLDERS: dict[type, tuple[Any, Any]] = {
    list: (list, lambda _, parts: parts),
    tuple: (list, lambda _, parts: tuple(parts)),
    dict: (lambda old: list(old.values()), lambda old, parts: dict(zip(old, parts))),
    CellType: (_in_cell, lambda _, parts: CellType(*parts)),
    MethodType: (lambda old: [old.__func__, old.__self__], lambda _, parts: MethodType(*parts)),
    BuiltinMethodType: (
        lambda old: [old.__self__],
        lambda old, parts: getattr(parts[0], old.__name__),
    ),
    partial: (
        lambda old: [old.func, old.args, old.keywords],
        lambda _, parts: partial(parts[0], *parts[1], **parts[2]),
    ),
    weakref.ref: (lambda old: [old()], lambda _, parts: weakref.ref(*parts)),
}
