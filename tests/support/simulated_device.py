"""An accelerator for machines that have none: after `install()`, use `device="sim"`.

Its tensors hold values, refuse to mix with CPU tensors as CUDA's do, and run backward on a thread
of their own. It counts operations and blocking transfers, and `quirks` gives it the faults of real
devices. It cannot be removed again, so `pytest --device sim` gives it a process of its own.
"""

import atexit
import contextlib
import time
from collections import Counter
from dataclasses import dataclass

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

aten = torch.ops.aten
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
counts = Counter()  # of "operations", "uploads" and "reads"
_libraries = []

_READS = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.is_nonzero, aten.masked_select}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.mv, aten.addmv}
_NOT_ON_MPS = {aten.linalg_cholesky_ex, aten.linalg_qr, aten._linalg_solve_ex}
_ONLY_REAL_ON_MPS = {aten.linalg_inv_ex, aten.linalg_lu_factor_ex, aten.linalg_lu_solve}
_WIDE = (torch.float64, torch.complex128)


@dataclass
class Quirks:
    no_float64: bool = False  # MPS
    no_casting_copies: bool = False  # MPS: one copy must not change both device and dtype
    naive_hypot: bool = False  # MPS
    no_factorisations: bool = False  # MPS: none in complex numbers, and few in torch 2.5
    tf32: bool = False  # CUDA


_quirks = Quirks()


@contextlib.contextmanager
def quirks(**given):
    before = dict(vars(_quirks))
    vars(_quirks).update(vars(Quirks(**given)))
    try:
        yield
    finally:
        vars(_quirks).update(before)


def like_mps():
    return quirks(no_float64=True, no_casting_copies=True, naive_hypot=True, no_factorisations=True)


class SimulatedTensor(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        if _quirks.no_float64 and values.dtype in _WIDE:
            raise TypeError("This device has no float64.")
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=torch.device("sim", 0),
        )
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.on_host = values
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __repr__(self):
        return f"SimulatedTensor({self.on_host})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return (
            torch.nn.Parameter(copy, self.requires_grad)
            if isinstance(self, torch.nn.Parameter)
            else copy
        )

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A device tensor has no NumPy array; copy it to the CPU first.")
        return self.detach().cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if operation is aten.copy_.default:
            return _copy(args[0], args[1])
        if kwargs.get("device") is not None and kwargs["device"].type == "cpu":
            if operation is aten._to_copy.default:
                _transfer("reads", args[0].dtype, kwargs.get("dtype") or args[0].dtype)
            return operation(*_map(_unwrap, args), **kwargs)
        if kwargs.get("device") is not None:
            kwargs["device"] = torch.device("cpu")

        tensors = []
        _map(tensors.append, (args, kwargs))
        _check_devices(operation, args, tensors)
        _count(operation, args)
        result = _compute(operation, *_map(_unwrap, (args, kwargs)))
        if torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, args, kwargs, args[0])
        written = {id(_unwrap(x)): x for x in tensors} if operation._schema.is_mutable else {}
        return _map(lambda x: written[id(x)] if id(x) in written else cls(x), result)


def _map(function, tree):
    """`function` on an operation's tensors. PyTorch's `tree_map` would double the tests' time."""
    if isinstance(tree, torch.Tensor):
        return function(tree)
    if isinstance(tree, (tuple, list)):
        return type(tree)([_map(function, x) for x in tree])
    if isinstance(tree, dict):
        return {key: _map(function, x) for key, x in tree.items()}
    return tree


def _unwrap(x):
    return x.on_host if isinstance(x, SimulatedTensor) else x


def _transfer(kind, source_dtype, target_dtype):
    if _quirks.no_casting_copies and source_dtype != target_dtype:
        raise RuntimeError("This device cannot change a tensor's device and dtype in one copy.")
    counts[kind] += 1


def _copy(target, source):
    if target.is_cpu or source.is_cpu:
        _transfer("reads" if target.is_cpu else "uploads", source.dtype, target.dtype)
    else:
        counts["operations"] += 1
    _unwrap(target).copy_(_unwrap(source))
    return target


def _check_devices(operation, args, tensors):
    """CUDA takes a CPU tensor only as a scalar of an elementwise operation, or as an index."""
    indices = args[1] if operation.overloadpacket in _INDEXING and not args[0].is_cpu else ()
    takes_scalars = torch.Tag.pointwise in operation.tags or any(
        word in operation.name() for word in ("fill", "put")
    )
    for x in tensors:
        if x.is_cpu and any(x is index for index in indices):
            counts["uploads"] += 1
        elif x.is_cpu:
            written = operation._schema.is_mutable and x is args[0]
            if x.ndim or written or not takes_scalars:
                raise RuntimeError(f"Expected all tensors to be on the same device: {operation}")


def _count(operation, args):
    masks = args[1] if operation.overloadpacket is aten.index else ()
    if (
        operation.overloadpacket in _READS
        or any(getattr(x, "dtype", 0) is torch.bool for x in masks)
        or operation.overloadpacket is aten._linalg_check_errors
    ):
        counts["reads"] += 1
    elif not (operation.is_view or "empty" in operation.name() or "_view" in operation.name()):
        counts["operations"] += 1


def _compute(operation, args, kwargs):
    kind = operation.overloadpacket
    is_lacking = kind in _NOT_ON_MPS or (kind in _ONLY_REAL_ON_MPS and args[0].is_complex())
    if _quirks.no_factorisations and is_lacking:
        raise NotImplementedError(f"This device lacks {operation} for {args[0].dtype}.")
    if _quirks.naive_hypot and operation is aten.hypot.default:
        return (args[0].square() + args[1].square()).sqrt()
    if _quirks.tf32 and operation.overloadpacket in _PRODUCTS:
        args = (*args[:-2], *map(_ten_bits, args[-2:]))
    return operation(*args, **kwargs)


def _ten_bits(x):
    if x.dtype is not torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


class _Module(backend_registration._DummyBackendModule if AVAILABLE else object):
    """What `torch.get_device_module` gives. The device draws from the CPU's generator."""

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def synchronize(self, device=None):
        pass


def _factory(make):
    def kernel(*args, dtype=None, layout=None, device=None, pin_memory=None, **kwargs):
        return SimulatedTensor(make(*args, dtype=dtype, device="cpu", **kwargs))

    return kernel


def _built_on_the_cpu(make):
    """PyTorch builds a tensor from Python data on the CPU, out of sight of subclasses."""

    def patched(data, dtype=None, device=None, **kwargs):
        if device is None or torch.device(device).type != "sim":
            return make(data, dtype=dtype, device=device, **kwargs)
        if isinstance(data, SimulatedTensor):
            return data.to(dtype or data.dtype)
        tensor = make(data, dtype=dtype, device="cpu").to(device)
        return tensor.requires_grad_() if kwargs.get("requires_grad") else tensor

    return patched


def install():
    backend_registration._setup_privateuseone_for_python_backend("sim", _Module())
    # The autograd thread frees a graph after backward has returned. It needs the interpreter for
    # that, and aborts the process if the interpreter has shut down first.
    atexit.register(time.sleep, 0.5)
    library = torch.library.Library("aten", "IMPL")
    _libraries.append(library)
    factories = {
        "empty.memory_format": torch.empty,
        "empty_strided": torch.empty_strided,
        "eye": torch.eye,
        "arange": torch.arange,
        "linspace": torch.linspace,
    }
    for name, make in factories.items():
        library.impl(name, _factory(make), "PrivateUse1")
    library.impl("_copy_from", lambda source, target, *_: _copy(target, source), "PrivateUse1")
    torch.tensor, torch.as_tensor = map(_built_on_the_cpu, (torch.tensor, torch.as_tensor))
