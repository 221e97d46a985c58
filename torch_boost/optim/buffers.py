"""Keep a module's running statistics, and any other buffer, from seeing the query point."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._support.torch_private import buffers_of, version_of

_LARGEST = 2**20  # entries; a larger buffer is data, and too costly to copy at every step


class _Held(NamedTuple):
    """A module's buffer, and the copy that stands in its place."""

    owner: nn.Module
    name: str
    buffer: Tensor
    copy: Tensor


class BufferGuard:
    """From `protect` to `release`, the module's buffers are copies, which are then thrown away."""

    def __init__(self) -> None:
        self._held: list[_Held] = []

    def protect(self, module: nn.Module) -> None:
        if self._held:
            return
        for owner in module.modules():
            for name, buffer in buffers_of(owner).items():
                if buffer is None or nn.parameter.is_lazy(buffer) or buffer.numel() > _LARGEST:
                    continue
                if buffer.layout == torch.strided and not buffer.requires_grad:
                    copy = buffer.clone()
                    buffers_of(owner)[name] = copy
                    self._held.append(_Held(owner, name, buffer, copy))

    def release(self) -> None:
        """Put the buffers back."""
        while self._held:
            owner, name, buffer, _ = self._held.pop()
            buffers_of(owner)[name] = buffer

    def was_written(self) -> bool:
        """Whether anything tried to update the buffers since `protect`."""
        differences: dict[torch.device, Tensor] = {}
        for owner, name, buffer, copy in self._held:
            if buffers_of(owner).get(name) is not copy or version_of(copy) > 0:
                return True
            if copy.shape != buffer.shape:
                return True
            if owner.training and getattr(owner, "track_running_stats", False):
                return True
            # A write through `.data` shows only in the values, which are read once for a device.
            differences[copy.device] = (copy != buffer).any() | differences.get(copy.device, False)
        return any(differences.values())
