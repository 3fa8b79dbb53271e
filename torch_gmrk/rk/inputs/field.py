"""The user's `func`, as a checked map from the solver's state to its derivative.

Programs written for torchdiffeq write into `t` and `y`, and return memory that they use again. So
`func` never gets a tensor that the solver still needs, and its result is always copied.
"""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...autograd.jacobian import irregular
from ...common.compat import transforms_active, write_count
from ...common.graph import without_saved_tensor_hooks
from ...common.hints import Args, Func, State
from ...common.objects import shallow_copy
from ...common.tensors import cast, is_plain_cpu, real_dtype, upload
from ...rerun.meter import current_meter
from ...rerun.program_run import current_run
from ...rerun.program_state import ProgramState
from .knots import review_signals
from .state import Layout, leaves, map_leaves, rebuild
from .times import Times

# A write through `.data` or NumPy is not counted. It does no harm, but to warn of it takes a
# comparison of values, which only this many calls get.
_COMPARED_CALLS = 2


def check_args(args: Args) -> tuple[object, ...]:
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(value,).")
    return tuple(args)


def call_on_copies(
    func: Func, t: Tensor, y: State, args: Args, compare: bool = True
) -> tuple[State, bool]:
    """`func`'s result for copies of `t` and `y`, and whether it wrote into that of `y`."""
    parts = leaves(y)
    if parts[0].is_inference():  # which would not count the writes to its copy
        with torch.inference_mode(False):
            copies = [part.clone() for part in parts]
    else:
        copies = [part.clone() for part in parts]
    before = list(map(write_count, copies))
    k = func(t.clone(), rebuild(y, iter(copies)), *args)
    if list(map(write_count, copies)) != before:
        return k, True
    return k, compare and is_plain_cpu(copies[0]) and not all(map(_same_values, parts, copies))


def _same_values(original: Tensor, copy: Tensor) -> bool:
    return torch.equal(original, copy) or torch.equal(original.nan_to_num(), copy.nan_to_num())


def warn_of_write() -> None:
    warnings.warn(
        "func writes into y, but writes to y are not kept. To hold an element fixed, return a "
        "derivative of zero for it. To change the state, stop the solve, for instance at an "
        "event, and start a new one. If y is only scratch space, write into y.clone().",
        stacklevel=2,
    )


class Field:
    """Calls `func(t, y, *args)`, and counts the calls.

    Args:
        start: The solve's times and its initial value, at which `func`'s precision can be tried.

    Attributes:
        has_warned: Whether this solve, or one that it follows, has warned of any writes.
        typical: The size of each element for finite differences, if the solve knows it.
    """

    def __init__(
        self, func: Func, layout: Layout, args: Args = (), start: tuple[Times, Tensor] | None = None
    ) -> None:
        if not callable(func):
            raise TypeError(f"func must be callable as func(t, y), got {type(func).__name__}.")
        self.func, self.layout, self.args = func, layout, check_args(args)
        self.calls, self.has_warned, self._meter = 0, False, current_meter()
        self.has_warned_of_precision = False
        self.typical: Tensor | None = None
        self._start, self._returned = start, layout.dtype
        self._under_autocast: torch.dtype | None = None
        self._time_dtype: torch.dtype | None = None
        self._contiguous = False
        self._unconverted = not layout.structured and layout.dtype is layout.work_dtype
        self._detached: tuple[bool, bool] | None = None

    def __call__(self, t: Tensor, y: Tensor, disposable: bool = False) -> Tensor:
        """`y` is `disposable` if the caller will not look at it again, which saves a copy."""
        self.count(1)
        if self._detached is not None and self._detached[0]:
            with torch.enable_grad(), without_saved_tensor_hooks():
                if not transforms_active():  # which refuse requires_grad_
                    y = y.detach().requires_grad_(self._detached[1])
                return self._call(t.detach(), y, False).detach()
        return self._call_first(t, y) if self.calls == 1 else self._call(t, y, disposable)

    def twin(self) -> "Field":
        """Return a field for calls that the mean does not need, with a count of its own."""
        twin = shallow_copy(self)
        twin.calls = 0
        return twin

    def uncounted(self) -> "Field":
        """Return a `twin` whose calls no meter counts either."""
        twin = self.twin()
        twin._meter = None
        return twin

    def rehearse(self, t: Tensor, y: Tensor) -> bool:
        """Call a `func` without side effects, uncounted, for its warnings, signals and precision.

        Return whether the solve has warned of writes.
        """
        twin = self.uncounted()
        with torch.no_grad():
            twin(t, y)
        self.has_warned, self._returned = twin.has_warned, twin._returned
        return self.has_warned

    def coarsest_possible(self) -> torch.dtype:
        """Return a bound on `precision` that costs no call."""
        return _coarser(self._returned, self.layout.func_precision())

    @property
    def precision(self) -> torch.dtype:
        """The dtype whose rounding `func`'s result carries. Under autocast it takes two calls."""
        if self.layout.func_precision() is self.layout.dtype:
            return self._returned
        if self._under_autocast is None:
            affected = self._start is None or self._is_affected_by_autocast(*self._start)
            self._under_autocast = self.layout.func_precision() if affected else self.layout.dtype
        return _coarser(self._returned, self._under_autocast)

    def _is_affected_by_autocast(self, times: Times, y0: Tensor) -> bool:
        """Compare a call with autocast and one without, away from the start's special values."""
        layout, y0, results = self.layout, y0.detach(), []
        later = (
            times.values[0] + 0.37 * np.minimum(times.values[-1] - times.values[0], 1)
        ) * times.sign
        t = upload(later.reshape(layout.lead), layout.device, layout.real_dtype)
        y = y0 + (y0.abs() + 0.01) * irregular(y0.real, signed=False).copysign(y0.real) / 100
        try:
            for enabled in (True, False):
                with (
                    torch.autocast(layout.device.type, layout.func_precision(), enabled, False),
                    ProgramState([self.func, *self.args], all_generators=False).restored(False),
                ):
                    results.append(self.trace(t, y).detach())
            return not (torch.equal(*results) and bool(results[0].isfinite().all()))
        except (RuntimeError, TypeError):  # it needs autocast, or its values cannot be read
            return True

    def count(self, calls: int) -> None:
        self.calls += calls
        if self._meter is not None:
            self._meter.calls += calls

    def trace(self, t: Tensor, y: Tensor, disposable: bool = False) -> Tensor:
        """A call without any state, for a compiled graph, in which copies cost nothing."""
        t, state = self._for_func(t, y)
        return self._pack(self.func(t.clone(), map_leaves(state, lambda x: x.clone()), *self.args))

    @contextlib.contextmanager
    def without_graph(self, state_needs_grad: bool) -> Iterator[None]:
        """Turn autograd off, but let `func` see what it sees in the solve, since it may need it."""
        self._detached = torch.is_grad_enabled(), state_needs_grad
        try:
            with torch.no_grad():
                yield
        finally:
            self._detached = None

    def _for_func(self, t: Tensor, y: Tensor) -> tuple[Tensor, State]:
        t = t if self._time_dtype is None else t.to(self._time_dtype)
        return t, self.layout.unpack(y.contiguous() if self._contiguous else y)

    def _call(self, t: Tensor, y: Tensor, disposable: bool) -> Tensor:
        compare = self.calls <= _COMPARED_CALLS and not self.has_warned
        if self._unconverted and not compare and (writes := write_count(y)) is not None:
            if not disposable:
                y = y.clone()
                writes = write_count(y)
            k = self.func(t.clone(), y, *self.args)
            wrote = write_count(y) != writes
        else:
            k, wrote = call_on_copies(self.func, *self._for_func(t, y), self.args, compare)
        if wrote and not self.has_warned:
            self.has_warned = True
            warn_of_write()
        review_signals(t, self.calls == 1)
        return self._pack(k)

    def _call_first(self, t: Tensor, y: Tensor) -> Tensor:
        k = self._call_adapting(t, y)
        if (run := current_run()) is not None:
            run.note_first_call(t, y, k)
        return k

    def _call_adapting(self, t: Tensor, y: Tensor) -> Tensor:
        """If `func` fails, try it on a contiguous state, then on times in the state's dtype."""
        try:
            return self._call(t, y, False)
        except RuntimeError:
            self._unconverted = False
            if not (y.is_contiguous() or self._contiguous):
                self._contiguous = True
                return self._call_adapting(t, y)
            narrow = real_dtype(self.layout.dtype)
            if t.dtype is narrow:
                raise
        self._time_dtype = narrow
        k = self._call(t, y, False)
        warnings.warn(
            f"func fails on a {t.dtype} time, so it gets times rounded to {narrow}. To keep their "
            "precision, compute with t first and cast the result with .to(y.dtype).",
            stacklevel=2,
        )
        return k

    def _pack(self, k: State) -> Tensor:
        """A checked copy of `func`'s result, in the solver's form."""
        layout = self.layout
        plain = isinstance(k, Tensor) and not layout.structured and k.layout is torch.strided
        if plain and k.dtype is layout.work_dtype and k.shape == layout.shape:
            return k.clone()
        parts = layout.align(k, "The result of func")
        for i, (part, shape) in enumerate(zip(parts, layout.shapes, strict=True)):
            if not (isinstance(part, Tensor) and part.shape == shape):
                parts[i] = _reshaped(part, shape, layout)
        joined = layout.join([x if x.layout is torch.strided else x.to_dense() for x in parts])
        if joined.is_complex() and not layout.dtype.is_complex:
            raise TypeError(f"func returned {joined.dtype} for a real state; make y0 complex.")
        if not torch.compiler.is_compiling():
            for part in parts:
                self._returned = _coarser(self._returned, part.dtype)
        if layout.structured:
            return cast(joined, layout.work_dtype)
        return joined.to(layout.work_dtype, copy=True)


def _coarser(first: torch.dtype, second: torch.dtype) -> torch.dtype:
    if first is second or not second.is_floating_point:
        return first
    return second if torch.finfo(second).eps > torch.finfo(first).eps else first


class OwnField(Field):
    """A derivative of our own, which needs none of the checks."""

    def __call__(self, t: Tensor, y: Tensor, disposable: bool = False) -> Tensor:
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
