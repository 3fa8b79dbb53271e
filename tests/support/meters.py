"""Dispatch modes that count what a solve does to its device."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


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


class Elements(TorchDispatchMode):
    """Counts the elements of the tensors that operations make."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view and not func._schema.is_mutable:
            self.count += sum(tensor.numel() for tensor in tensors(result))
        return result
