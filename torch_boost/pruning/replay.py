"""Running a model one stage at a time.

Each run begins at the top, with the model's own code. But the modules of earlier stages return at
once: the last of them what it had computed, and the others blanks, which nothing will use.
"""

import functools
from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .._support.torch_private import tree_map_only
from .copies import light_copy
from .masks import MaskWatcher
from .outputs import outputs_are_close
from .padding import PaddedHook, PaddedOutputs, Padding
from .stages import Chain, ModelStage


class Pause(NamedTuple):
    """A batch between two stages.

    Attributes:
        value: what the module `end` has returned, or after the last stage the `PaddedOutputs`.
        blanks: by module, what it returns from now on.
    """

    number: int
    value: Any = None
    end: str | None = None
    blanks: dict[str, Any] = {}

    def for_next_stage(self) -> "Pause":
        """None follows the last, so the model's outputs need not be held."""
        return Pause(self.number) if self.end is None else self


class BrokenChain(Exception):
    """A batch has taken another way through the model than the first one did."""


class _Stop(BaseException):
    """No `except Exception` in a model should catch it."""


class Replay:
    """A light copy of `full`, with hooks on it until the context ends."""

    def __init__(self, full: nn.Module, padding: Padding, chain: Chain) -> None:
        self.model, self._chain = light_copy(full), chain
        self._padding, self._watcher = padding, MaskWatcher(self.model, padding.runner.batches)
        self._before = self._after = Pause(0)
        self._end: str | None = None
        self._returned: set[str] = set()
        self._scratch: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        for name in self._chain.skipped:
            module = self.model.get_submodule(name)
            forward = functools.partial(self._forward, name, module.forward)
            vars(module)["forward"] = functools.update_wrapper(forward, module.forward)
            self._stack.callback(vars(module).pop, "forward")  # or a cycle would keep the weights
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def run(
        self,
        stage: ModelStage,
        pause: Pause,
        names: Iterable[str] = (),
        hook: PaddedHook = lambda name, inputs, real: None,
    ) -> Pause:
        """From the pause before this stage to the one after it."""
        self._before, self._end, self._returned = pause, stage.end, set()
        self._after = Pause(pause.number, blanks=dict(pause.blanks))
        end = None if stage.end is None else self.model.get_submodule(stage.end)
        try:
            with nullcontext() if end is None else end.register_forward_hook(stop):
                outputs = self._padding.outputs(
                    self.model, self._watcher, pause.number, names, hook
                )
        except _Stop:
            return self._after
        except Exception as error:
            if pause.end is None or isinstance(error, MemoryError | torch.OutOfMemoryError):
                raise
            raise BrokenChain from error
        if stage.end is not None:
            raise BrokenChain
        return Pause(pause.number, outputs)

    def _forward(self, name: str, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if name in self._returned:
            raise BrokenChain
        self._returned.add(name)
        if name == self._before.end:  # a copy, as the model may write into it
            return tree_map_only(Tensor, torch.clone, self._before.value)
        if name in self._before.blanks:
            return self._before.blanks[name]
        output = forward(*args, **kwargs)
        self._after.blanks[name] = tree_map_only(Tensor, self._blank, output)
        if name == self._end:
            self._after = self._after._replace(value=output, end=name)
        return output

    def _blank(self, like: Tensor) -> Tensor:
        """All share their memory, which the model may write into."""
        if like.layout != torch.strided or like.is_nested:
            return like
        kind = like.dtype, like.device
        if kind not in self._scratch or len(self._scratch[kind]) < like.numel():
            self._scratch[kind] = like.new_zeros(like.numel())
        return self._scratch[kind][: like.numel()].view(like.shape)


def stop(*call: object) -> None:
    """For a hook: end the run."""
    raise _Stop


def checked(chain: Chain, full: nn.Module, padding: Padding) -> Chain:
    """The chain if it gives the model's outputs on the first batch, and otherwise one stage."""
    expected, pause = padding.runner.outputs(light_copy(full), 0), Pause(0)
    try:
        with Replay(full, padding, chain) as replay:
            for stage in chain.stages:
                pause = replay.run(stage, pause)
    except BrokenChain:
        return chain.joined()
    found: PaddedOutputs = pause.value
    return chain if outputs_are_close(found.outputs, expected) else chain.joined()
