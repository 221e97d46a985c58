"""Reading the user's batches, and calling a model on one while hooks look on."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support.memory import require_memory
from .._support.messages import tick
from .._support.torch_private import is_compiled_wrapper
from .padding import Padding

Run = Callable[[Any, Any], Any]
# It gets a module's name and first argument, and may return another to take its place.
InputHook = Callable[[str, Tensor], Tensor | None]

_HELD_OUT_EVERY = 8  # batches
_BATCHES_PER_CHECK = 64  # of the memory that they take
_HOW_IT_IS_CALLED = (
    "This was raised by the model on a batch. It gets model(tensor), model(**dict), or the first "
    "of an (input, label) pair; for any other call, pass run=lambda model, batch: ..."
)


class Runner:
    """Calls a model, or any copy of it, on batches that it knows by their numbers.

    Attributes:
        fitting, held_out: the batches to fit on, and to judge on. A lone one must do for both.
        padding: that of the pass under way, or else of the last one.
    """

    def __init__(self, model: nn.Module, batches: list[Any], run: Run | None) -> None:
        first = next(param for param in model.parameters() if param.is_floating_point())
        self.device, self._dtype = first.device, first.dtype
        self.batches, self._run = batches, run
        self.padding = Padding()
        middle = min(len(batches), _HELD_OUT_EVERY) // 2  # the first of sorted ones is not typical
        self.held_out = range(middle, len(batches), _HELD_OUT_EVERY)
        self.fitting = [each for each in range(len(batches)) if each not in self.held_out] or [0]

    def outputs(
        self,
        model: nn.Module,
        number: int,
        names: Iterable[str] = (),
        hook: InputHook = lambda name, inputs: None,
    ) -> list[Tensor]:
        """The float tensors that `model` returns. `hook` sees the inputs of the named modules."""
        batch = _mapped(self.batches[number], self._prepared)
        with ExitStack() as stack:
            stack.enter_context(_repeatable(self.device, seed=number))
            stack.enter_context(_without_fused_transformers())
            self.padding.watch(model, batch, stack)
            for name in names:
                register = model.get_submodule(name).register_forward_pre_hook
                stack.enter_context(register(partial(_show, hook, name), with_kwargs=True))
            result = (self._run or _call)(model, batch)
        tick()
        return [tensor for tensor in tensors_in(result) if tensor.is_floating_point()]

    def _prepared(self, tensor: Tensor) -> Tensor:
        """A copy, as a model may write into its input."""
        is_cast = self._run is None and tensor.is_floating_point()
        return tensor.detach().to(self.device, self._dtype if is_cast else None, copy=True)


def read_batches(batches: Any) -> list[Any]:
    """They are kept, as several passes must see the same data."""
    if isinstance(batches, Tensor | np.ndarray | Mapping):
        return [batches]
    if isinstance(batches, str) or not isinstance(batches, Iterable):
        raise TypeError(f"batches must be a list, a DataLoader or an iterator, got {batches!r}")
    kept, size = [], 0
    for batch in batches:
        kept.append(batch)
        size += sum(tensor.nbytes for tensor in tensors_in(batch))
        if len(kept) % _BATCHES_PER_CHECK == 0:  # twice, to stop well before memory is full
            require_memory(2 * size, "holding batches", "pass fewer, as with itertools.islice")
    if not kept:
        raise ValueError("batches is empty; an iterator can be read only once")
    return kept


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping):
        yield from tensors_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for part in value:
            yield from tensors_in(part)
    elif dataclasses.is_dataclass(value):
        yield from tensors_in([getattr(value, field.name) for field in dataclasses.fields(value)])


def summary_of(error: Exception) -> str:
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def check_call(model: nn.Module, run: Run | None) -> None:
    if run is not None and not callable(run):
        raise TypeError(f"run must be a function of the model and a batch, got {run!r}")
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    wrappers = nn.DataParallel, nn.parallel.DistributedDataParallel, torch.jit.ScriptModule
    if isinstance(model, wrappers) or is_compiled_wrapper(model):
        raise TypeError(f"model is a {type(model).__name__}; pass the plain module that it wraps")
    if not any(param.is_floating_point() for param in model.parameters()):
        raise ValueError("model has no float parameters")
    for name, param in model.named_parameters():
        if nn.parameter.is_lazy(param) or (param.is_meta and type(param) is nn.Parameter):
            raise ValueError(f"model's {name} has no values: it is lazy, offloaded or not loaded")


def _call(model: nn.Module, batch: Any) -> Any:
    is_pair = isinstance(batch, list | tuple) and not isinstance(batch[0], str)
    inputs = batch[0] if is_pair else batch
    try:
        return model(**inputs) if isinstance(inputs, Mapping) else model(inputs)
    except Exception as error:
        error.add_note(_HOW_IT_IS_CALLED)
        raise


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """`value` with each tensor or numeric array in it changed."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.from_numpy(value.copy())
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, Mapping):
        changed: Any = copy.copy(value) if hasattr(value, "__setitem__") else {}
        for key, part in value.items():
            changed[key] = _mapped(part, change)
        return changed
    if isinstance(value, list | tuple):
        rebuild = getattr(value, "_make", type(value))  # a named tuple's
        return rebuild([_mapped(part, change) for part in value])
    return value


def _show(
    hook: InputHook, name: str, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """Pass the first argument to `hook`, whether it came by position or by name."""
    other = hook(name, args[0] if args else next(iter(kwargs.values())))
    if other is None:
        return None
    return ((other, *args[1:]), kwargs) if args else (args, {**kwargs, next(iter(kwargs)): other})


@contextmanager
def _repeatable(device: torch.device, seed: int) -> Iterator[None]:
    """A model that draws noise gets the same on each pass over a batch."""
    generators = [torch.default_generator]
    if device.type == "cuda":
        generators.append(torch.cuda.default_generators[device.index])
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states):
            generator.set_state(state)


@contextmanager
def _without_fused_transformers() -> Iterator[None]:
    """On their fast path, torch's transformers call no layer, or call it with nested tensors."""
    was_enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_enabled)
