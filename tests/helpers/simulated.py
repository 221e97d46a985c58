"""A device that is not the CPU and has no float64, for machines without one."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten


class Remote(torch.Tensor):
    """Claims to be on the meta device, and keeps its values on the CPU."""

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("this device has no float64")
        options = {"dtype": values.dtype, "device": "meta", "strides": values.stride()}
        remote = torch.Tensor._make_wrapper_subclass(cls, values.shape, **options)
        remote.held = values
        return remote

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, *args):
        raise AssertionError("use SimulatedDevice")

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        assert force
        return self.detach().cpu().numpy()


class SimulatedDevice(TorchDispatchMode):
    """Runs the meta device's operations on the CPU, and counts what is read back from it."""

    def __init__(self):
        super().__init__()
        self.forget()

    def forget(self):
        """`reads` lists the size of each read, and `largest` is that of the largest result."""
        self.reads, self.operations, self.largest = [], set(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, tensors = dict(kwargs or {}), [t for t in tree_leaves(args) if torch.is_tensor(t)]
        was_remote = any(isinstance(t, Remote) for t in tensors)
        is_remote = (
            torch.device(kwargs["device"]).type == "meta" if kwargs.get("device") else was_remote
        )
        if operation is aten.copy_.default:
            is_remote = isinstance(args[0], Remote)
        elif was_remote and "index" not in str(operation):
            assert all(isinstance(t, Remote) or not t.ndim for t in tensors), (
                f"{operation} mixes devices"
            )
        if kwargs.get("device"):
            kwargs["device"] = "cpu"
        given = {id(t.held): t for t in tree_leaves((args, kwargs)) if isinstance(t, Remote)}
        plain = tree_map(lambda t: t.held if isinstance(t, Remote) else t, (args, kwargs))
        result = operation(*plain[0], **plain[1])
        sizes = [t.numel() for t in tree_leaves(result) if torch.is_tensor(t)]
        if was_remote and not (is_remote and sizes):
            self.reads.append(max(sizes, default=1))
        if is_remote:
            self.operations.add(operation.overloadpacket.__name__)
            self.largest = max([self.largest, *sizes])
        if not is_remote:
            return result
        return tree_map(
            lambda t: (given[id(t)] if id(t) in given else Remote(t)) if torch.is_tensor(t) else t,
            result,
        )
