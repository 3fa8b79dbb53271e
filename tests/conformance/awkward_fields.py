"""The fields of the conformance suite. Each has a closed form, which gives its gradient too.

A new field is one more subclass of `Field` with a `name`. The state is three members of two
elements, and `t` may be one time or one for each member.
"""

import random

import numpy as np
import torch
from torch import nn

from torch_gmrk import Jumps, Signal

FIELDS = {}


class Field:
    """y' = cos(s) - rate y over one unit of time, where s is the time since the start."""

    name = "plain"
    dtype, start, direction = torch.float64, 0.0, 1
    initial = ((1.0, -0.5), (0.3, 2.0), (-1.0, 0.7))
    tolerance = 1e-6  # asked of adaptive steps
    accuracy = 2e-4  # required of values and gradients
    warning = None  # what the solve must warn of

    def __init_subclass__(cls):
        FIELDS[cls.name] = cls

    def __init__(self, stiff=False, tame=False):
        """`stiff` is for implicit methods. A `tame` field has the side effects but no bad habit."""
        self.stiff, self.tame = stiff, tame
        self.y0 = torch.tensor(self.initial, dtype=self.dtype)

    def times(self, shares):
        return self.start + self.direction * torch.tensor(shares, dtype=torch.float64)

    def elapsed(self, t, y):
        return (t - self.start).to(y.dtype).reshape(-1, 1)

    def slope(self, t, y, rate):
        return self.elapsed(t, y).cos() - rate * y

    def solution(self, s, y0, rate):
        forced = (rate * s.cos() + s.sin()) / (1 + rate**2)
        return forced + (y0 - rate / (1 + rate**2)) * torch.exp(-rate * s)

    def options(self, rate):
        """What the field adds to the solver's options."""
        return {}

    def prepare(self, solve):
        """What the program does before the solve that is checked."""

    def effects(self):
        """What the solve may change, besides the random generators."""
        return {}


FIELDS[Field.name] = Field


def through(layer, y):
    """Zeros that have been through `layer`."""
    return 0 * layer(y.detach())


class Stateful(Field):
    name = "stateful"

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.norm = nn.BatchNorm1d(2, affine=False).double()

    def slope(self, t, y, rate):
        return super().slope(t, y, rate) + through(self.norm, y)

    def effects(self):
        return self.norm.state_dict()


class Global:
    """A class attribute is in no closure, and in no instance."""

    net = None


class ReachedThroughGlobals(Field):
    name = "globals"

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        Global.net = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)).double()
        Global.net.requires_grad_(False)

    def slope(self, t, y, rate):
        return super().slope(t, y, rate) + through(Global.net, y)

    def effects(self):
        return Global.net.state_dict()


class Random(Field):
    name = "random"
    tolerance, accuracy = 1e-5, 1e-3

    def slope(self, t, y, rate):
        return super().slope(t, y, rate) + 1e-6 * torch.randn_like(y)


class RandomInPython(Random):
    name = "random in Python"

    def slope(self, t, y, rate):
        return Field.slope(self, t, y, rate) + random.uniform(-1e-5, 1e-5)


class Hooked(Field):
    """A hook that is added after a first solve turns growth into decay."""

    name = "hooked"

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.layer = nn.Identity()

    def slope(self, t, y, rate):
        return super().slope(t, -self.layer(y), rate)

    def prepare(self, solve):
        solve()
        self.layer.register_forward_hook(lambda layer, inputs, output: -output)


class WritesIntoY(Stateful):
    """It starts to write halfway, and has side effects that a second start would repeat."""

    name = "writes into y"
    warning = "writes to y are not kept"

    def slope(self, t, y, rate):
        k = super().slope(t, y + 0, rate) + through(nn.functional.dropout, y)
        if not self.tame and (self.elapsed(t, y) > 0.5).any():
            y.zero_()
        return k


class WritesIntoT(Field):
    name = "writes into t"

    def slope(self, t, y, rate):
        t *= 2
        return super().slope(t / 2, y, rate)


class ReusesABuffer(Field):
    name = "reuses a buffer"

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.buffer = torch.empty_like(self.y0)

    def slope(self, t, y, rate):
        return self.buffer.detach_().copy_(super().slope(t, y, rate))


class InNumPy(Field):
    name = "NumPy"

    def slope(self, t, y, rate):
        forcing = np.cos(self.elapsed(t, y).detach().numpy())
        return torch.from_numpy(forcing) - rate * y


class ConstantBranch(Field):
    name = "constant branch"

    def slope(self, t, y, rate):
        s = self.elapsed(t, y)
        if (s <= 0.5).all():
            return torch.zeros_like(y)
        return -32 * rate * (s - 0.5).relu() ** 3 * y

    def solution(self, s, y0, rate):
        return y0 * torch.exp(-8 * rate * (s - 0.5).relu() ** 4)


class Switch(Field):
    """The state is pulled towards 2 until a switch opens. Fixed steps are of first order there."""

    name = "switch"
    accuracy = 4e-2

    def slope(self, t, y, rate):
        pull = 1e9 if self.stiff else 1.0
        return pull * (self.elapsed(t, y) < 0.5) * (2 - y) - rate * y

    def solution(self, s, y0, rate):
        pull = 1e9 if self.stiff else 1.0
        level = 2 * pull / (pull + rate)
        closed = level + (y0 - level) * torch.exp(-(pull + rate) * s.clamp(max=0.5))
        return closed * torch.exp(-rate * (s - 0.5).relu())


class SteadyState(Field):
    name = "steady state"
    initial = ((0.75, 0.75),) * 3  # the rate at which the suite solves
    accuracy = 1e-2

    def slope(self, t, y, rate):
        return 14 * (rate - y)

    def solution(self, s, y0, rate):
        return rate + (y0 - rate) * torch.exp(-14 * s)


class ExactZeros(Field):
    name = "exact zeros"
    initial = ((0.0, 0.0),) * 3


class Backwards(Field):
    name = "backwards"
    start, direction = 1.0, -1


class Float32(Field):
    name = "float32"
    dtype, tolerance = torch.float32, 1e-5
    accuracy = 1e-3


class FarFromZero(Float32):
    name = "far from zero"
    start = 1.7e9


class UndefinedOutside(Field):
    """It looks up a table, which has no row for a time outside the interval."""

    name = "undefined outside"
    start = 2000.0

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.table = torch.ones(1, 1, dtype=self.dtype)

    def slope(self, t, y, rate):
        s = self.elapsed(t, y).flatten()
        row = (s < 0).long() + (s > 1).long()
        return super().slope(t, y, rate) * self.table.index_select(0, row)


class Dosed(Field):
    """Doses that depend on the rate: at the start, two at once, on an output, and too late."""

    name = "jumps"
    doses = ((0.0, 0.5), (0.27, 1.0), (0.27, -0.4), (0.43, 2.0), (1.5, 9.0))

    def options(self, rate):
        times, sizes = zip(*self.doses, strict=True)
        return {"jumps": Jumps(times, rate * torch.tensor(sizes, dtype=self.dtype))}

    def solution(self, s, y0, rate):
        doses = (size * rate * (s > at) * torch.exp(-rate * (s - at)) for at, size in self.doses)
        return super().solution(s, y0, rate) + sum(doses)


class Updated(Field):
    """The state is scaled and shifted at a time that depends on the rate, and on an output."""

    name = "updates"

    def options(self, rate):
        times = torch.stack([0.3 + (rate - 0.75) / 2, 0 * rate + 0.43])
        return {"jumps": Jumps(times, None, lambda t, y, _: y.mul_(rate) + 1, outputs="after")}

    def solution(self, s, y0, rate):
        def flow(start, end, y):
            return Field.solution(self, end, 0, rate) + torch.exp(-rate * (end - start)) * (
                y - Field.solution(self, start, 0, rate)
            )

        first, second = 0.3 + (rate - 0.75) / 2, 0 * rate + 0.43
        y1 = flow(0 * rate, first, y0) * rate + 1
        y2 = flow(first, second, y1) * rate + 1
        return torch.where(s < first, flow(0 * rate, s, y0), flow(second, s, y2))


class Held(Field):
    """A pulse that no step would see without its knots."""

    name = "held signal"
    pulse = (0.611, 0.612)

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        heights = torch.tensor([0.0, 1e3, 0.0], dtype=self.dtype)
        self.signal = Signal([0, *self.pulse], heights, "hold")

    def slope(self, t, y, rate):
        return super().slope(t, y, rate) + self.signal(t).reshape(-1, 1)

    def solution(self, s, y0, rate):
        on, off = (-torch.expm1(-rate * (s - at).relu()) for at in self.pulse)
        return super().solution(s, y0, rate) + 1e3 / rate * (on - off)


class Splined(Field):
    """The forcing is a spline through its own values."""

    name = "cubic signal"

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        knots = torch.linspace(0, 1, 30, dtype=self.dtype)
        self.signal = Signal(knots, knots.cos(), "cubic")

    def slope(self, t, y, rate):
        return self.signal(t).reshape(-1, 1) - rate * y
