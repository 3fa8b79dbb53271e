"""The user's `func`, as a checked map from the solver's state to its derivative.

Programs written for torchdiffeq may write into `t` and `y`, or return a buffer that they reuse. So
`func` never gets a tensor that the solver still needs, and its result is always copied.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...autograd.jacobian import irregular
from ...common.compat import as_method, transforms_active, write_count
from ...common.graph import without_saved_tensor_hooks
from ...common.hints import Args, Func, State
from ...common.objects import shallow_copy
from ...common.tensors import cast, is_plain_cpu, real_dtype, upload
from ...common.user_code import warn
from ...rerun.meter import current_meter
from ...rerun.program_run import current_run
from ...rerun.program_state import ProgramState
from .knots import review_signals
from .state import Layout, leaves, map_leaves, rebuild
from .times import Times

# PyTorch does not count a write through `.data` or NumPy. Such a write does no harm, but warning of
# it takes a comparison of values, so only this many calls at the start of a solve are compared.
_COMPARED_CALLS = 2


def check_args(args: Args) -> tuple[object, ...]:
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(value,).")
    return tuple(args)


def call_on_copies(
    func: Func, t: Tensor, y: State, args: Args, compare: bool = True
) -> tuple[State, bool]:
    """Call `func` on copies of `t` and `y`. Return its result and whether it wrote into `y`.

    With `compare`, values on the CPU are compared too, to find writes that PyTorch does not count.
    """
    parts = leaves(y)
    if parts[0].is_inference():  # a copy made in inference mode would not count its writes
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
    warn(
        "func writes into y, but writes to y are not kept. To hold an element fixed, return a "
        "derivative of zero for it. To change the state, stop the solve, for instance at an "
        "event, and start a new one. If y is only scratch space, write into y.clone()."
    )


class Field:
    """The vector field: calls `func(t, y, *args)`, checks its result, and counts the calls.

    Args:
        start: The solve's times and initial value, near which `precision` can test `func`.

    Attributes:
        has_warned: Whether this solve, or one that it follows, has warned of writes to `y`.
        typical: The typical size of each element, for finite differences, if the solve knows it.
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
        """Return dy/dt. Pass `disposable` if `y` is not needed afterwards, which saves a copy."""
        self.count(1)
        if self._detached is not None and self._detached[0]:
            with torch.enable_grad(), without_saved_tensor_hooks():
                if not transforms_active():  # torch.func transforms refuse requires_grad_
                    y = y.detach().requires_grad_(self._detached[1])
                return self._call(t.detach(), y, False).detach()
        return self._call_first(t, y) if self.calls == 1 else self._call(t, y, disposable)

    def twin(self) -> "Field":
        """Return a copy with its own call count, for calls that the mean does not need."""
        twin = shallow_copy(self)
        twin.calls = 0
        return twin

    def uncounted(self) -> "Field":
        """Return a `twin` whose calls are not added to the current meter either."""
        twin = self.twin()
        twin._meter = None
        return twin

    def rehearse(self, t: Tensor, y: Tensor) -> bool:
        """Call `func` once, uncounted, to trigger its warnings and find its signals and precision.

        `func` must have no side effects. Return whether the solve has warned that `func` writes to
        `y`.
        """
        twin = self.uncounted()
        with torch.no_grad():
            twin(t, y)
        self.has_warned, self._returned = twin.has_warned, twin._returned
        return self.has_warned

    def coarsest_possible(self) -> torch.dtype:
        """Return the coarsest dtype that `precision` could be, without calling `func`."""
        return _coarser(self._returned, self.layout.func_precision())

    @property
    def precision(self) -> torch.dtype:
        """The dtype whose rounding errors `func`'s result carries.

        Under autocast, the first read calls `func` twice to find out whether autocast affects it.
        """
        if self.layout.func_precision() is self.layout.dtype:
            return self._returned
        if self._under_autocast is None:
            affected = self._start is None or self._is_affected_by_autocast(*self._start)
            self._under_autocast = self.layout.func_precision() if affected else self.layout.dtype
        return _coarser(self._returned, self._under_autocast)

    def _is_affected_by_autocast(self, times: Times, y0: Tensor) -> bool:
        """Return whether `func` gives different results with autocast on and off.

        The test point is a little away from the start, whose values are often special, such as 0 or
        1.
        """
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
        """Add `calls` to this field's count and to the current meter."""
        self.calls += calls
        if self._meter is not None:
            self._meter.calls += calls

    def trace(self, t: Tensor, y: Tensor, disposable: bool = False) -> Tensor:
        """Return dy/dt without changing this field, for use in a compiled graph.

        It always copies `t` and `y`, since copies cost nothing there.
        """
        t, state = self._for_func(t, y)
        state = map_leaves(state, lambda x: x.clone())
        return self._pack(as_method(self.func)(t.clone(), state, *self.args))

    @contextlib.contextmanager
    def without_graph(self, state_needs_grad: bool) -> Iterator[None]:
        """Return a context that turns autograd off for the solver, and detaches `func`'s results.

        `func` may call autograd itself, so it still runs in the caller's grad mode, and its `y`
        requires a gradient if `state_needs_grad`.
        """
        self._detached = torch.is_grad_enabled(), state_needs_grad
        try:
            with torch.no_grad():
                yield
        finally:
            self._detached = None

    def _for_func(self, t: Tensor, y: Tensor) -> tuple[Tensor, State]:
        """Return `t` and `y` in the dtype, structure and memory format that `func` takes."""
        t = t if self._time_dtype is None else t.to(self._time_dtype)
        return t, self.layout.unpack(y.contiguous() if self._contiguous else y)

    def _call(self, t: Tensor, y: Tensor, disposable: bool) -> Tensor:
        """Call `func` once, warn if it wrote into `y`, and check for signals with new knots."""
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
        """Make the solve's first call, and report it to the current program run, if any."""
        k = self._call_adapting(t, y)
        if (run := current_run()) is not None:
            run.note_first_call(t, y, k)
        return k

    def _call_adapting(self, t: Tensor, y: Tensor) -> Tensor:
        """Call `func`. If it fails, retry with a contiguous state, then with `t` in `y`'s dtype.

        Whatever was changed to make it work is kept for all later calls.
        """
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
        warn(
            f"func fails on a {t.dtype} time, so it gets times rounded to {narrow}. To keep their "
            "precision, compute with t first and cast the result with .to(y.dtype)."
        )
        return k

    def _pack(self, k: State) -> Tensor:
        """Return a checked copy of `func`'s result, in the solver's form."""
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
    """Return the less precise dtype. `second` counts only if it is real floating point."""
    if first is second or not second.is_floating_point:
        return first
    return second if torch.finfo(second).eps > torch.finfo(first).eps else first


class OwnField(Field):
    """A field without checks, for the library's own functions, such as the adjoint system."""

    def __call__(self, t: Tensor, y: Tensor, disposable: bool = False) -> Tensor:
        self.calls += 1
        return self.func(t, y)


def _reshaped(part: object, shape: torch.Size, layout: Layout) -> Tensor:
    """Return a part of `func`'s result in the state's `shape`, if torchdiffeq would accept it.

    torchdiffeq flattens the parts of a tuple, and broadcasts a single tensor against the state.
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
