"""The user's `func`, as a checked map from the solver's state to its derivative."""

import contextlib
import warnings
import weakref
from typing import Any

import torch
from torch import Tensor

from ...common.compat import view_base, write_count
from ...common.hints import Args, Func
from ...common.tensors import real_dtype
from .state import Layout


def check_args(args: Args) -> tuple[Any, ...]:
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(value,).")
    return tuple(args)


class Field:
    """Calls `func(t, y, *args)` and checks what comes back.

    Calling the field counts, and is careful about some habits of programs written for torchdiffeq
    (see `__call__`). Once `checking` is false, `evaluate` does the same without any state.
    """

    def __init__(self, func: Func, layout: Layout, args: Args = ()) -> None:
        if not callable(func):
            raise TypeError(f"func must be callable as func(t, y), got {type(func).__name__}.")
        self.func, self.layout, self.args = func, layout, check_args(args)
        self.plain = not layout.structured and layout.dtype is layout.work_dtype
        self.time_dtype: torch.dtype | None = None
        self.calls = 0
        self.checking = True
        self._last: weakref.ref[Tensor] | None = None

    def evaluate(self, t: Tensor, y: Tensor) -> Tensor:
        if self.plain:
            k = self.func(t, y, *self.args)
            if isinstance(k, Tensor) and k.dtype is y.dtype and k.shape == y.shape:
                return k
            return self._pack(k)
        t = t if self.time_dtype is None else t.to(self.time_dtype)
        return self._pack(self.func(t, self.layout.unpack(y), *self.args))

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        self.calls += 1
        if not self.checking:
            return self.evaluate(t, y)
        # A func may overwrite its input, or return the same buffer every time. It gets copies and
        # its results are copied, until two calls show that it does neither.
        with torch.inference_mode(False) if y.is_inference() else contextlib.nullcontext():
            y = y.clone()  # an inference tensor would not count the writes to it
        writes = write_count(y)
        k = self._evaluate_first(t, y) if self._last is None else self.evaluate(t, y)
        buffer = view_base(k)
        if self._last is not None and buffer is not self._last() and write_count(y) == writes:
            self.checking, self._last = False, None
            return k
        self._last = weakref.ref(buffer)
        return k.clone()

    def _evaluate_first(self, t: Tensor, y: Tensor) -> Tensor:
        """Fall back to times in the state's dtype if `func` cannot take more precise ones."""
        narrow = real_dtype(self.layout.dtype)
        if t.dtype is narrow:
            return self.evaluate(t, y)
        try:
            return self.evaluate(t, y)
        except RuntimeError:
            self.plain, self.time_dtype = False, narrow
        k = self.evaluate(t, y)
        warnings.warn(
            f"func fails on a {t.dtype} time, so it gets times rounded to {narrow}. To keep their "
            "precision, compute with t first and cast the result with .to(y.dtype).",
            stacklevel=2,
        )
        return k

    def _pack(self, k: Any) -> Tensor:
        layout = self.layout
        parts = layout.align(k, "The result of func")
        for i, (part, shape) in enumerate(zip(parts, layout.shapes, strict=True)):
            if not isinstance(part, Tensor):
                raise TypeError(
                    f"func returned {type(part).__name__}, expected a tensor of the state's shape "
                    f"{tuple(shape)}. Does it return dy/dt?"
                )
            if part.shape != shape:
                if not _same_but_for_ones(part.shape, shape, layout.structured):
                    raise ValueError(
                        f"func returned shape {tuple(part.shape)} for a state of shape "
                        f"{tuple(shape)}; it must return dy/dt in the state's shape."
                    )
                parts[i] = part.reshape(shape)
        joined = layout.join(parts)
        if joined.is_complex() and not layout.dtype.is_complex:
            raise TypeError(f"func returned {joined.dtype} for a real state; make y0 complex.")
        return joined.to(layout.work_dtype)


def _same_but_for_ones(got: torch.Size, wanted: torch.Size, structured: bool) -> bool:
    """torchdiffeq flattens the parts of a tuple, so programs rely on (B,) passing for (B, 1)."""
    got_axes, wanted_axes = [n for n in got if n != 1], [n for n in wanted if n != 1]
    return got_axes == wanted_axes and (structured or not wanted_axes)
