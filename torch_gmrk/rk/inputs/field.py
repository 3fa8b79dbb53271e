"""The user's `func`, as a checked map from the solver's state to its derivative.

Programs written for torchdiffeq have two habits that would corrupt a solve: they write into `y`,
and they return memory that they use again. Copying every input and result would be slow, so each
call is checked instead, and copies are made only where needed.
"""

import contextlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ...common.compat import ONE_LOCAL_REFERENCE, owns_its_memory, transforms_active, write_count
from ...common.graph import without_saved_tensor_hooks
from ...common.hints import Args, Func, State
from ...common.tensors import cast, is_plain_cpu, real_dtype
from .state import Layout, leaves, map_leaves, rebuild

Result = TypeVar("Result")

_CALLS_ON_COPIES = 2  # most funcs that write do so at once, and need no restart
_thread = threading.local()


class _WroteIntoState(Exception):
    """`func` wrote into a tensor that was not a copy, so the solve must start again."""


def restart_after_a_write(solve: Callable[..., Result], *arguments: object) -> Result:
    try:
        return solve(*arguments)
    except _WroteIntoState:
        pass
    before, _thread.restarted = getattr(_thread, "restarted", False), True
    try:
        return solve(*arguments)
    finally:
        _thread.restarted = before


def check_args(args: Args) -> tuple[object, ...]:
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(value,).")
    return tuple(args)


def call_on_copy(func: Func, t: Tensor, y: State, args: Args) -> tuple[State, bool]:
    """`func`'s result for a copy of `y`, and whether it may write into its input.

    A write is counted by PyTorch, unless it goes through `.data` or NumPy; so values are compared.
    """
    parts = leaves(y)
    if parts[0].is_inference():  # which would not count the writes to its copy
        with torch.inference_mode(False):
            copies = [part.clone() for part in parts]
    else:
        copies = [part.clone() for part in parts]
    before = list(map(write_count, copies))
    k = func(t, rebuild(y, iter(copies)), *args)
    wrote, in_numpy = list(map(write_count, copies)) != before, False
    if is_plain_cpu(copies[0]):  # no more can be seen without reading a device
        in_numpy = not all(copy.untyped_storage().resizable() for copy in copies)
        wrote = wrote or not all(map(_same_values, parts, copies))
    if wrote:
        warnings.warn(
            "func writes into y, but writes to y are not kept. To hold an element fixed, return a "
            "derivative of zero for it. To change the state, stop the solve, for instance at an "
            "event, and start a new one. If y is only scratch space, write into y.clone().",
            stacklevel=2,
        )
        return k, True
    return k, in_numpy


def _same_values(original: Tensor, copy: Tensor) -> bool:
    return torch.equal(original, copy) or torch.equal(original.nan_to_num(), copy.nan_to_num())


class Field:
    """Calls `func(t, y, *args)`, and counts the calls.

    Attributes:
        copies_inputs: Whether every call gets a copy of `y`, rather than only the first few.
        copies_results: Whether every result is copied, rather than only those that `func` holds.
        was_checked: Whether another solve has warned of any writes already.
    """

    def __init__(self, func: Func, layout: Layout, args: Args = ()) -> None:
        if not callable(func):
            raise TypeError(f"func must be callable as func(t, y), got {type(func).__name__}.")
        self.func, self.layout, self.args = func, layout, check_args(args)
        self.calls = 0
        self.copies_inputs = self.copies_results = self.was_checked = False
        self._time_dtype: torch.dtype | None = None
        self._contiguous = False
        self._detached: tuple[bool, bool] | None = None
        self._direct = False  # whether `func` gets the solver's tensors as they are

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        self.calls += 1
        if not self._direct:
            return self._call_indirectly(t, y)
        writes = write_count(y)
        k = self.func(t, y, *self.args)
        if write_count(y) != writes:
            raise _WroteIntoState
        if not (isinstance(k, Tensor) and k.dtype is y.dtype and k.shape == y.shape):
            return self._pack(k)
        unshared = sys.getrefcount(k) == ONE_LOCAL_REFERENCE and owns_its_memory(k)
        return k if unshared else self._pack(k)

    def on_copy(self, t: Tensor, y: Tensor) -> Tensor:
        """A call for a caller that cannot start again after a write."""
        if not self.copies_inputs and self.calls >= _CALLS_ON_COPIES:
            try:
                return self(t, y.clone())
            except _WroteIntoState:
                self.copies_inputs, self._direct = True, False
        return self(t, y)

    def trace(self, t: Tensor, y: Tensor) -> Tensor:
        """A call without any state, for a compiled graph, in which copies cost nothing."""
        t, y = self._adapted(t, y.clone())
        return self._pack(self.func(t, self.layout.unpack(y), *self.args))

    @contextlib.contextmanager
    def without_graph(self, state_needs_grad: bool) -> Iterator[None]:
        """Turn autograd off, but let `func` see what it sees in the solve, since it may need it."""
        self._detached, self._direct = (torch.is_grad_enabled(), state_needs_grad), False
        try:
            with torch.no_grad():
                yield
        finally:
            self._detached = None

    def _call_indirectly(self, t: Tensor, y: Tensor) -> Tensor:
        if self._detached is not None and self._detached[0]:
            with torch.enable_grad(), without_saved_tensor_hooks():
                if not transforms_active():  # which refuse requires_grad_
                    y = y.detach().requires_grad_(self._detached[1]).clone()
                return self._call_checked(t.detach(), y).detach()
        if self.calls == 1:
            self.copies_inputs |= y.is_inference() or getattr(_thread, "restarted", False)
            return self._call_first(t, y)
        k, layout = self._call_checked(t, y), self.layout
        converts = layout.structured or layout.dtype is not layout.work_dtype
        adapts = self._time_dtype is not None or self._contiguous
        copies = self.copies_inputs or self.copies_results
        self._direct = not (converts or adapts or copies)
        return k

    def _adapted(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        t = t if self._time_dtype is None else t.to(self._time_dtype)
        return t, y.contiguous() if self._contiguous else y

    def _call_checked(self, t: Tensor, y: Tensor) -> Tensor:
        t, y = self._adapted(t, y)
        if self.copies_inputs or self.calls <= _CALLS_ON_COPIES:
            if self.was_checked:
                k = self.func(t, map_leaves(self.layout.unpack(y), Tensor.clone), *self.args)
            else:
                k, writes = call_on_copy(self.func, t, self.layout.unpack(y), self.args)
                self.copies_inputs |= writes
            usable = self._is_in_solver_form(k) and not self.copies_results
            unshared = usable and sys.getrefcount(k) == ONE_LOCAL_REFERENCE and owns_its_memory(k)
            return k if unshared else self._pack(k)
        y = cast(y, self.layout.dtype)
        before = write_count(y)
        try:
            k = self.func(t, self.layout.split(y), *self.args)
        except RuntimeError as error:
            if "is a view and is being modified inplace" in str(error):  # a part of a structure
                raise _WroteIntoState from error
            raise
        if write_count(y) != before:
            raise _WroteIntoState
        return self._pack(k)

    def _call_first(self, t: Tensor, y: Tensor) -> Tensor:
        """If `func` fails, try it on a contiguous state, then on times in the state's dtype."""
        try:
            return self._call_checked(t, y)
        except RuntimeError:
            if not (y.is_contiguous() or self._contiguous):
                self._contiguous = True
                return self._call_first(t, y)
            narrow = real_dtype(self.layout.dtype)
            if t.dtype is narrow:
                raise
        self._time_dtype = narrow
        k = self._call_checked(t, y)
        warnings.warn(
            f"func fails on a {t.dtype} time, so it gets times rounded to {narrow}. To keep their "
            "precision, compute with t first and cast the result with .to(y.dtype).",
            stacklevel=2,
        )
        return k

    def _is_in_solver_form(self, k: State) -> bool:
        layout = self.layout
        plain = isinstance(k, Tensor) and not layout.structured and k.layout is torch.strided
        return plain and k.dtype is layout.work_dtype and k.shape == layout.shape

    def _pack(self, k: State) -> Tensor:
        """A checked copy of `func`'s result, in the solver's form."""
        layout = self.layout
        if self._is_in_solver_form(k):
            return k.clone()
        parts = layout.align(k, "The result of func")
        for i, (part, shape) in enumerate(zip(parts, layout.shapes, strict=True)):
            if not (isinstance(part, Tensor) and part.shape == shape):
                parts[i] = _reshaped(part, shape, layout)
        joined = layout.join([x if x.layout is torch.strided else x.to_dense() for x in parts])
        if joined.is_complex() and not layout.dtype.is_complex:
            raise TypeError(f"func returned {joined.dtype} for a real state; make y0 complex.")
        if layout.structured:
            return cast(joined, layout.work_dtype)
        return joined.to(layout.work_dtype, copy=True)


class OwnField(Field):
    """A derivative of our own, which needs none of the checks."""

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        self.calls += 1
        return self.func(t, y)


def _reshaped(part: object, shape: torch.Size, layout: Layout) -> Tensor:
    """The state's elements in another shape, where torchdiffeq accepts that.

    It flattens the parts of a tuple, and broadcasts a single tensor against the state.
    """
    if isinstance(part, (float, int)) and shape.numel() == 1:
        return torch.full(shape, part, dtype=layout.work_dtype, device=layout.device)
    if not isinstance(part, Tensor):
        raise TypeError(
            f"func returned {type(part).__name__}, expected a tensor of the state's shape "
            f"{tuple(shape)}. Does it return dy/dt?"
        )
    aligned = all(a == b for a, b in zip(part.shape[::-1], shape[::-1], strict=False))
    if part.numel() != shape.numel() or not (layout.structured or aligned):
        raise ValueError(
            f"func returned shape {tuple(part.shape)} for a state of shape {tuple(shape)}; it must "
            "return dy/dt in the state's shape."
        )
    return part.reshape(shape)
