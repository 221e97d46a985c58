"""All that the package asks of `torch.distributed`. A group of None is the default group."""

import pickle
import sys
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from .arrays import Array
from .torch_private import FSDP_MARKS, averaged_by, running_ddp, tree_map_only

T = TypeVar("T")
ProcessGroup: TypeAlias = dist.ProcessGroup | None
_SHARD_MARKS = {*FSDP_MARKS, "ds_id"}  # the last is ZeRO's
_WRAPPERS: weakref.WeakValueDictionary[int, DistributedDataParallel] = weakref.WeakValueDictionary()


def _note_wrapper(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(parent, DistributedDataParallel):
        _WRAPPERS[id(parent)] = parent


# DDP leaves no mark on what it wraps, so each wrapper is noted as it takes in its module.
register_module_module_registration_hook(_note_wrapper)


def is_initialized() -> bool:
    return dist.is_available() and dist.is_initialized()


def has_other_ranks() -> bool:
    return is_initialized() and dist.get_world_size() > 1


def ddp_group(params: Iterable[Tensor]) -> ProcessGroup:
    """The group of the DDP wrapper around any of these parameters, or None if there is none."""
    wanted = set(params)
    for reference in _WRAPPERS.valuerefs():  # a copy, as another thread may add a wrapper
        wrapper = reference()
        if wrapper is not None and not wanted.isdisjoint(wrapper.parameters()):
            return wrapper.process_group
    return None


def ranks_that_leave_out(param: Tensor) -> list[ProcessGroup]:
    """The group of the DDP wrapper whose pass this is, if it averages all gradients but this."""
    wrapper = running_ddp()
    if wrapper is None or not wrapper.require_backward_grad_sync:
        return []
    is_its_own = any(own is param for own in averaged_by(wrapper))
    return [] if is_its_own else [wrapper.process_group]


def is_sharded(param: Tensor) -> bool:
    """By DTensor, FSDP or DeepSpeed's ZeRO-3."""
    return hasattr(param, "device_mesh") or not _SHARD_MARKS.isdisjoint(vars(param))


def uses_fully_shard() -> bool:
    """`fully_shard` gives each class of module that it meets a subclass."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and bool(fsdp.FSDPModule.__subclasses__())


def shard_groups(params: Iterable[Tensor]) -> list[ProcessGroup]:
    """The groups over which the first sharded one of these parameters is spread."""
    sharded = next(filter(is_sharded, params), None)
    if sharded is None:
        return []
    return sharded.device_mesh.get_all_groups() if hasattr(sharded, "device_mesh") else [None]


def local_part(tensor: Tensor) -> Tensor:
    return tensor.to_local() if hasattr(tensor, "device_mesh") else tensor  # type: ignore[attr-defined]


def device_of(group: ProcessGroup) -> torch.device:
    """Where the group's backend wants its tensors: the CPU if it can."""
    kinds = [entry.split(":")[0] for entry in dist.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    return torch.device(kinds[0], torch.get_device_module(kinds[0]).current_device())


def reduced(values: Tensor, group: ProcessGroup, how: str = "SUM") -> Tensor:
    """A copy of `values`, combined over the ranks."""
    shared = values.detach().to(device_of(group), copy=True).contiguous()
    dist.all_reduce(shared, getattr(dist.ReduceOp, how), group=group)
    return shared.to(values.device)


def mean(values: Tensor, groups: list[ProcessGroup]) -> Tensor:
    for group in groups:
        values = reduced(values, group) / dist.get_world_size(group)
    return values


def gathered(value: T, group: ProcessGroup) -> list[T]:
    """Each rank's value. Tensors travel on the CPU, as a pickle would name the sender's device."""
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, tree_map_only(Tensor, Tensor.cpu, value), group=group)
    return values


def from_first_rank(value: T, group: ProcessGroup = None) -> T:
    box = [value]
    dist.broadcast_object_list(box, group=group, group_src=0)
    return box[0]


class RemoteError(RuntimeError):
    """Another rank has failed."""


class Ranks:
    """What processes that work together exchange. This base class is a process that is alone."""

    rank, size = 0, 1

    def sum(self, values: Array) -> Array:
        return values

    def min(self, values: Array) -> Array:
        return values

    def gather(self, value: T) -> list[T]:
        """Each rank's value, in order of rank."""
        return [value]

    def total(self, number: float) -> float:
        return self.sum(np.array([number])).item()

    def largest(self, number: float) -> float:
        return -self.min(np.array([-number], np.float64)).item()

    def own_start(self, counts: list[int]) -> int:
        """Where this rank's entries start, when those of all ranks are joined in order of rank."""
        return sum(counts[: self.rank])


ALONE = Ranks()


class GroupRanks(Ranks):
    """The ranks of a process group.

    Every exchange starts with a roll call, at which a rank that has failed tells the others.
    """

    def __init__(self, group: ProcessGroup) -> None:
        if not is_initialized():
            raise RuntimeError(
                "there is no process group; call torch.distributed.init_process_group"
            )
        self.group = group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Either all ranks leave this block normally, or all raise."""
        try:
            yield
        except (RemoteError, dist.DistError):
            raise
        except Exception as error:
            self._roll_call(f"{type(error).__name__}: {error}")
            raise
        self._roll_call()

    def sum(self, values: Array) -> Array:
        self._roll_call()
        return self._reduce(values, "SUM")

    def min(self, values: Array) -> Array:
        self._roll_call()
        return self._reduce(values, "MIN")

    def gather(self, value: T) -> list[T]:
        data = pickle.dumps(value)
        self._roll_call()
        return [pickle.loads(each) for each in gathered(data, self.group)]

    def from_first(self, value: T | None) -> T:
        """Rank 0's value. What the others pass is ignored."""
        self._roll_call()
        return cast(T, from_first_rank(value, self.group))

    def exchange(self, parts: list[T]) -> list[T]:
        """Send each rank its part; return the part that each has sent here."""
        pickles = [pickle.dumps(part) for part in parts]
        sizes = np.zeros((self.size, self.size), np.int64)  # by sender, then by receiver
        sizes[self.rank] = [len(data) for data in pickles]
        sizes = self.sum(sizes)
        sending, receiving = sizes[self.rank].tolist(), sizes[:, self.rank].tolist()

        device = device_of(self.group)
        outgoing = [torch.frombuffer(bytearray(data), dtype=torch.uint8) for data in pickles]
        incoming = torch.empty(sum(receiving), dtype=torch.uint8, device=device)
        dist.all_to_all_single(
            incoming, torch.cat(outgoing).to(device), receiving, sending, self.group
        )
        return [pickle.loads(part.numpy().data) for part in incoming.cpu().split(receiving)]

    def pass_down(self, value: T, stride: int) -> T | None:
        """One level of a binary tree towards rank 0. Returns what this rank received."""
        parts: list[T | None] = [None] * self.size
        if self.rank % (2 * stride) == stride:
            parts[self.rank - stride] = value
        return next((part for part in self.exchange(parts) if part is not None), None)

    def _roll_call(self, failure: str | None = None) -> None:
        """Report this rank's failure, if it has one. A healthy rank raises for the others'."""
        has_anyone_failed = self._reduce(np.array([failure is not None]), "SUM")[0]
        if not has_anyone_failed:
            return
        failures = enumerate(gathered(failure, self.group))
        if failure is None:
            causes = [f"rank {rank} failed with {text}" for rank, text in failures if text]
            raise RemoteError("; ".join(causes))

    def _reduce(self, values: Array, how: str) -> Array:
        # Ranks whose dtypes differ would abort, so each kind of number travels in one width.
        wide = np.asarray(values, np.float64 if values.dtype.kind == "f" else np.int64)
        return reduced(torch.from_numpy(wide), self.group, how).numpy()
