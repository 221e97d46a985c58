"""Calling a copy of the model on a batch, while hooks look on."""

import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._support.messages import tick
from .._support.torch_private import is_compiled_wrapper
from .batches import call_on_batch, copy_of_batch
from .guard import Guard
from .outputs import Outputs, read_outputs

Run = Callable[[Any, Any], Any]
# It gets a module's name and first argument, and may return another to take its place.
InputHook = Callable[[str, Tensor], Tensor | None]

_HELD_OUT_EVERY = 8  # batches


class Runner:
    """Calls any copy of `model`, but never itself, on batches that it knows by their numbers.

    Attributes:
        fitting, held_out: the batches to fit on, and to judge on. A lone one must do for both.
    """

    def __init__(self, model: nn.Module, batches: list[Any], run: Run | None) -> None:
        first = next(param for param in model.parameters() if param.is_floating_point())
        self.device, self._dtype = first.device, first.dtype
        self.batches, self._run = batches, run
        self._guard: Guard | None = Guard(model)  # for the first pass alone, as it is slow
        middle = min(len(batches), _HELD_OUT_EVERY) // 2  # the first of sorted ones is not typical
        self.held_out = range(middle, len(batches), _HELD_OUT_EVERY)
        self.fitting = [each for each in range(len(batches)) if each not in self.held_out] or [0]

    def outputs(
        self,
        model: nn.Module,
        number: int,
        names: Iterable[str] = (),
        hook: InputHook = lambda name, inputs: None,
    ) -> Outputs:
        """What `model` returns. `hook` sees the inputs of the named modules."""
        batch = copy_of_batch(self.batches[number], self._prepared)
        with ExitStack() as stack:
            stack.enter_context(_repeatable(self.device, seed=number))
            stack.enter_context(_calling_every_layer())
            for name in names:
                register = model.get_submodule(name).register_forward_pre_hook
                stack.enter_context(register(partial(_show, hook, name), with_kwargs=True))
            stack.enter_context(self._guard or nullcontext())
            self._guard = None
            result = (self._run or call_on_batch)(model, batch)
        tick()
        return read_outputs(result)

    def _prepared(self, tensor: Tensor) -> Tensor:
        """A copy, as a model may write into its input."""
        is_cast = self._run is None and tensor.is_floating_point()
        return tensor.detach().to(self.device, self._dtype if is_cast else None, copy=True)


def hookable_modules(model: nn.Module) -> dict[str, Any]:
    """By name. A scripted module takes no hooks, so it is a black box."""
    modules = model.named_modules()
    return {name: each for name, each in modules if not isinstance(each, torch.jit.ScriptModule)}


def summary_of(error: Exception) -> str:
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def module_that_raised(error: Exception) -> nn.Module | None:
    """The innermost one whose code was running."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return next((each for each in reversed(owners) if isinstance(each, nn.Module)), None)


def check_call(model: nn.Module, run: Run | None) -> None:
    if run is not None and not callable(run):
        raise TypeError(f"run must be a function of the model and a batch, got {run!r}")
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    wrappers = nn.DataParallel, nn.parallel.DistributedDataParallel, torch.jit.ScriptModule
    if isinstance(model, wrappers) or is_compiled_wrapper(model):
        raise TypeError(f"model is a {type(model).__name__}; pass the plain module that it wraps")
    if not any(param.is_floating_point() for param in model.parameters()):
        raise ValueError("model has no float parameters; prune it before you quantize it")
    for name, param in model.named_parameters():
        if nn.parameter.is_lazy(param) or (param.is_meta and type(param) is nn.Parameter):
            raise ValueError(
                f"model's {name} has no values: it is lazy, offloaded or not loaded; load all its "
                "weights first"
            )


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
def _calling_every_layer() -> Iterator[None]:
    """Compiled code, and the fast path of torch's transformers, would pass the hooks by."""
    with ExitStack() as stack:
        attention = torch.backends.mha
        stack.callback(attention.set_fastpath_enabled, attention.get_fastpath_enabled())
        attention.set_fastpath_enabled(False)
        if "torch._dynamo" in sys.modules:  # it takes seconds to import
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield
