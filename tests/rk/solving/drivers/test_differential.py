"""Random programs, run with torchdiffeq's functions and with ours.

The differences that are avoided here on purpose are rows of docs/migrating.md.
"""

import warnings
from dataclasses import dataclass

import pytest
import torch
import torchdiffeq
from fields import F64
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torch_gmrk

FIXED = ["euler", "midpoint", "heun2", "heun3", "rk4"]
HABITS = ["buffer", "reshape", "autograd", "cache", "returns y", "generator", "time"]
GRAD_MODES = {
    "grad": torch.enable_grad,
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
}


@dataclass
class Case:
    entry: str
    method: str
    options: dict
    parts: int  # 0 for a tensor, else the length of a tuple
    dtype: torch.dtype
    time_dtype: torch.dtype
    memory: str
    grad_mode: str
    needs_grad: set
    times: list
    habits: set


@st.composite
def cases(draw):
    method = draw(st.sampled_from([*FIXED, "dopri5", "dopri5", "bosh3", "dopri8", "adaptive_heun"]))
    sign, start = draw(st.sampled_from([1, -1])), draw(st.sampled_from([0.0, -0.5, 2.0]))
    offsets = draw(st.sampled_from([[0, 1], [0, 0.25, 0.5, 1], [0, 0.1, 0.83, 0.9], [0]]))
    if method in FIXED:
        choices = {"step_size": st.sampled_from([0.125, 0.07]), "perturb": st.booleans()}
        required = {"interp": st.sampled_from(["linear", "cubic"])}
    else:
        inside = st.just([start + sign * 0.37])
        choices = {"first_step": st.just(0.01), "max_step": st.just(0.3), "safety": st.just(0.8)}
        choices[draw(st.sampled_from(["step_t", "jump_t"]))] = inside
        required = {}
    return Case(
        draw(st.sampled_from(["odeint", "odeint_adjoint", "odeint_event"])),
        method,
        draw(st.fixed_dictionaries(required, optional=choices)),
        draw(st.integers(0, 2)),
        draw(st.sampled_from([F64, F64, torch.float32, torch.complex128])),
        draw(st.sampled_from([F64, torch.float32])),
        draw(st.sampled_from(["contiguous", "channels last", "transposed", "expanded"])),
        draw(st.sampled_from(["grad", "grad", "no_grad", "inference"])),
        # torchdiffeq's interpolant for bosh3 has a poor slope.
        draw(st.sets(st.sampled_from(["y0", "weight", *["t"] * (method != "bosh3")]))),
        [start + sign * x for x in offsets],
        draw(st.sets(st.sampled_from(HABITS), max_size=3)),
    )


class Field(nn.Module):
    def __init__(self, case):
        super().__init__()
        self.case, self.cache, self.buffer, self.seen = case, None, None, set()
        weight = torch.linspace(0.2, 0.6, 3).to(case.dtype).view(3, 1, 1)
        self.weight = nn.Parameter(weight, "weight" in case.needs_grad)

    def forward(self, t, state):
        habits, y = self.case.habits, state[0] if self.case.parts else state
        strides = None if self.case.memory == "expanded" else y.stride()[1:]
        self.seen.add((torch.is_grad_enabled(), y.dtype, t.dtype, t.shape, strides))
        weight = self.weight
        if "cache" in habits:
            self.cache = weight = 1 * weight if self.cache is None else self.cache
        k = weight * (0.5 * y.roll(1, -1)).sin() - 0.2 * y
        if "time" in habits:
            k = k * (1 + t.cos() / 2)
        if "autograd" in habits:
            with torch.enable_grad():
                z = y if y.requires_grad else y.detach().requires_grad_()
                k = k + torch.autograd.grad(z.cos().real.sum() / 9, z, create_graph=True)[0]
        if "returns y" in habits:
            k = y
        if "buffer" in habits and self.reuses:
            self.buffer = torch.empty_like(k) if self.buffer is None else self.buffer
            k = self.buffer.detach_().copy_(k)
        if "reshape" in habits:
            k = k.flatten() if self.case.parts else k[0]
        if not self.case.parts:
            return k
        parts = [k, *(y.mean() - other for other in state[1:])]
        return (part for part in parts) if "generator" in habits else tuple(parts)


def initial_state(case):
    y0 = torch.linspace(0.5, 2, 24).to(case.dtype).view(1, 3, 2, 4)
    y0 = {
        "contiguous": y0,
        "channels last": y0.contiguous(memory_format=torch.channels_last),
        "transposed": y0.mT.contiguous().mT,
        "expanded": y0[..., :1].expand_as(y0),
    }[case.memory]
    parts = [y0, torch.ones((), dtype=case.dtype)][: max(case.parts, 1)]
    return [part.detach().requires_grad_("y0" in case.needs_grad) for part in parts]


def run(case, library):
    func, parts = Field(case), initial_state(case)
    func.reuses = library is torch_gmrk  # torchdiffeq's fixed steps are wrong with a reused buffer
    y0 = tuple(parts) if case.parts else parts[0]
    t = torch.tensor(case.times, dtype=case.time_dtype, requires_grad="t" in case.needs_grad)
    options = {
        k: torch.tensor(v, dtype=F64) if k.endswith("_t") else v for k, v in case.options.items()
    }
    single = torch.float32 in (case.dtype, case.time_dtype)
    tolerance = 1e-6 if single or case.method in ("adaptive_heun", "bosh3") else 1e-10
    kwargs = {"method": case.method, "options": options, "rtol": tolerance, "atol": tolerance}
    with GRAD_MODES[case.grad_mode]():
        if case.entry == "odeint_event":
            start, forwards = case.times[0], case.times[-1] > case.times[0]

            def event_fn(t, y):
                return 0.43 + 0.1 * (y[0] if case.parts else y).real.mean() - (t - start).abs()

            time, y = library.odeint_event(
                func, y0, t[0], event_fn=event_fn, reverse_time=not forwards, **kwargs
            )
            values = [time, *(y if case.parts else [y])]
        else:
            y = getattr(library, case.entry)(func, y0, t, **kwargs)
            values = list(y) if case.parts else [y]
        seen = set(func.seen)
        loss = sum(value.real.sin().sum() for value in values)
    inputs = [x for x in (*parts, t, func.weight) if x.requires_grad]
    grads = [torch.zeros_like(x) for x in inputs]
    if loss.requires_grad and inputs:
        grads = torch.autograd.grad(loss, inputs, materialize_grads=True)
    return values, list(grads), seen


@pytest.mark.filterwarnings("ignore:The adjoint's reconstruction")
@settings(max_examples=250)
@given(cases())
@example(
    Case("odeint", "dopri8", {}, 0, F64, F64, "contiguous", "grad", {"y0"}, [0.0, 1.0], {"buffer"})
)
def test_values_gradients_and_what_func_sees_agree(case):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            *theirs, seen_by_theirs = run(case, torchdiffeq)
    except (AssertionError, RuntimeError, ValueError):
        assume(False)  # a program that never ran has nothing to agree with
    *ours, seen = run(case, torch_gmrk)

    exact = case.method in FIXED and torch.float32 not in (case.dtype, case.time_dtype)
    tolerance = 1e-8 if exact else 3e-3
    assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    assert seen <= seen_by_theirs
