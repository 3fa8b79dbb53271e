"""Dispatch modes that count what a solve does to its device."""

import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class PeakMemory(TorchDispatchMode):
    """The most bytes held at once by tensors made inside the block."""

    def __init__(self):
        super().__init__()
        self.live, self.total, self.peak = set(), 0, 0

    def release(self, key, size):
        self.live.discard(key)
        self.total -= size

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for storage in (tensor.untyped_storage() for tensor in tensors(result)):
            if id(storage) not in self.live:
                self.live.add(id(storage))
                self.total += storage.nbytes()
                weakref.finalize(storage, self.release, id(storage), storage.nbytes())
        self.peak = max(self.peak, self.total)
        return result


class Traffic(TorchDispatchMode):
    """Operations on, copies to and reads from the `meta` device, which stands in for a GPU.

    A read has no value to return there, so it is answered with `reading`.
    """

    def __init__(self, reading=0.5):
        super().__init__()
        self.reading, self.dtypes = reading, set()
        self.operations = self.uploads = self.reads = self.largest_read = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        from_device = any(tensor.is_meta for tensor in tensors(args))
        to_host = func is torch.ops.aten._to_copy.default and kwargs.get("device") == torch.device(
            "cpu"
        )
        if from_device and (to_host or func is torch.ops.aten._local_scalar_dense.default):
            self.reads, self.largest_read = self.reads + 1, max(self.largest_read, args[0].numel())
            return torch.full(args[0].shape, self.reading) if to_host else self.reading
        result = func(*args, **kwargs)
        made = [tensor for tensor in tensors(result) if tensor.is_meta]
        self.dtypes.update(tensor.dtype for tensor in made)
        self.operations += bool(made) and not func.is_view
        self.uploads += bool(made) and not from_device and bool(tensors(args))
        return result
