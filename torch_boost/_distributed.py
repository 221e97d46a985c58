"""All that the package asks of `torch.distributed`. A group of None is the default group."""

import pickle
import sys
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only

T = TypeVar("T")
_SHARD_MARKS = {"_is_flat_param", "_fsdp_flattened", "ds_id"}
_WRAPPERS: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()


def _note_wrapper(parent: nn.Module, name: str, child: Any) -> None:
    if isinstance(parent, DistributedDataParallel):
        _WRAPPERS[id(parent)] = parent


# DDP leaves no mark on what it wraps, so each wrapper is noted as it takes in its module.
register_module_module_registration_hook(_note_wrapper)


def is_initialized() -> bool:
    return dist.is_available() and dist.is_initialized()


def has_other_ranks() -> bool:
    return is_initialized() and dist.get_world_size() > 1


def ddp_group(params: Iterable[Tensor]) -> Any:
    """The group of the DDP wrapper around any of these parameters, or None if there is none."""
    wanted = set(params)
    wrappers = (wrapper for ref in _WRAPPERS.valuerefs() if (wrapper := ref()) is not None)
    return next((w.process_group for w in wrappers if not wanted.isdisjoint(w.parameters())), None)


def is_sharded(param: Tensor) -> bool:
    """By DTensor, FSDP or DeepSpeed's ZeRO-3."""
    return hasattr(param, "device_mesh") or not _SHARD_MARKS.isdisjoint(vars(param))


def uses_fully_shard() -> bool:
    """`fully_shard` gives each class of module that it meets a subclass."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and bool(fsdp.FSDPModule.__subclasses__())


def shard_groups(params: Iterable[Tensor]) -> list[Any]:
    """The groups over which the first sharded one of these parameters is spread."""
    for param in filter(is_sharded, params):
        return param.device_mesh.get_all_groups() if hasattr(param, "device_mesh") else [None]
    return []


def local_part(tensor: Tensor) -> Tensor:
    return tensor.to_local() if hasattr(tensor, "device_mesh") else tensor  # type: ignore[attr-defined]


def device_of(group: Any) -> torch.device:
    """Where the group's backend wants its tensors: the CPU if it can."""
    kinds = [entry.split(":")[0] for entry in dist.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    return torch.device(kinds[0], torch.get_device_module(kinds[0]).current_device())


def reduced(values: Tensor, group: Any, how: str = "SUM") -> Tensor:
    """A copy of `values`, combined over the ranks."""
    shared = values.detach().to(device_of(group), copy=True).contiguous()
    dist.all_reduce(shared, getattr(dist.ReduceOp, how), group=group)
    return shared.to(values.device)


def mean(values: Tensor, groups: list[Any]) -> Tensor:
    for group in groups:
        values = reduced(values, group) / dist.get_world_size(group)
    return values


def gathered(value: T, group: Any) -> list[T]:
    """Each rank's value. Tensors travel on the CPU, as a pickle would name the sender's device."""
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, tree_map_only(Tensor, Tensor.cpu, value), group=group)
    return values


def from_first_rank(value: T, group: Any = None) -> T:
    box = [value]
    dist.broadcast_object_list(box, group=group, group_src=0)
    return box[0]


class RemoteError(RuntimeError):
    """Another rank has failed."""


class OneRank:
    """The exchanges of `Ranks`, for a process that works alone."""

    rank, size = 0, 1

    def sum(self, values: np.ndarray) -> np.ndarray:
        return values

    def min(self, values: np.ndarray) -> np.ndarray:
        return values

    def gather(self, value: T) -> list[T]:
        return [value]

    def exchange(self, parts: list[T]) -> list[T]:
        return parts


class Ranks(OneRank):
    """Every exchange starts with a roll call, at which a rank that has failed tells the others."""

    def __init__(self, group: Any) -> None:
        if not is_initialized():
            raise RuntimeError(
                "there is no process group; call torch.distributed.init_process_group"
            )
        self.group, self.rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)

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

    def sum(self, values: np.ndarray) -> np.ndarray:
        self._roll_call()
        return self._reduce(values, "SUM")

    def min(self, values: np.ndarray) -> np.ndarray:
        self._roll_call()
        return self._reduce(values, "MIN")

    def gather(self, value: T) -> list[T]:
        data = pickle.dumps(value)
        self._roll_call()
        return [pickle.loads(each) for each in gathered(data, self.group)]

    def from_first(self, value: T) -> T:
        self._roll_call()
        return from_first_rank(value, self.group)

    def exchange(self, parts: list[T]) -> list[T]:
        """Send each rank its part; return the part that each has sent here."""
        data = [pickle.dumps(part) for part in parts]
        sizes = self.sum(np.outer(np.arange(self.size) == self.rank, [*map(len, data)]))
        device, counts = device_of(self.group), sizes[:, self.rank].tolist()
        outgoing = [torch.frombuffer(bytearray(part), dtype=torch.uint8) for part in data]
        incoming = torch.empty(sum(counts), dtype=torch.uint8, device=device)
        splits = counts, sizes[self.rank].tolist()
        dist.all_to_all_single(incoming, torch.cat(outgoing).to(device), *splits, self.group)
        return [pickle.loads(part.numpy().data) for part in incoming.cpu().split(counts)]

    def pass_down(self, value: T, stride: int) -> T | None:
        """One level of a binary tree towards rank 0. Returns what this rank received."""
        is_sender = self.rank % (2 * stride) == stride
        parts = [
            value if is_sender and to == self.rank - stride else None for to in range(self.size)
        ]
        return next((part for part in self.exchange(parts) if part is not None), None)

    def _roll_call(self, failure: str | None = None) -> None:
        if self._reduce(np.array([failure is not None]), "SUM")[0]:
            texts = {rank: text for rank, text in enumerate(gathered(failure, self.group)) if text}
            if failure is None:
                raise RemoteError("; ".join(f"rank {r} failed with {t}" for r, t in texts.items()))

    def _reduce(self, values: np.ndarray, how: str) -> np.ndarray:
        # Ranks whose dtypes differ would abort, so each kind of number travels in one width.
        wide = np.asarray(values, np.float64 if values.dtype.kind == "f" else np.int64)
        return reduced(torch.from_numpy(wide), self.group, how).numpy()
