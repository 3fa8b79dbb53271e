"""The posterior of one step, in operations that torch.compile and torch.export can trace."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..common.hints import CalibrationLike, Func, Numbers, State, TimeLike
from ..common.tensors import cast_and_move, host_tensor, same_kind, upload
from ..gp.kernel import Nodes, step_stddev
from ..gp.markov import Chain
from ..gp.posterior import Marginals
from ..gp.stepwise import Stepwise
from ..rerun.program_run import current_run, is_refined
from ..rk.inputs.field import Field
from ..rk.inputs.state import Layout
from ..rk.inputs.times import as_time_tensor, in_forward_time, read_queries, read_values
from ..rk.methods.interpolant import polynomial_weights
from ..rk.methods.tableau import Tableau
from ..rk.solving.drivers.single_step import SingleSteps, traced_time_dtype
from ..rk.solving.loop.dense import read_table
from ..rk.stepping.grid.grid import locate_between
from ..stats import Stats
from .infer import posteriors
from .local import step_error
from .solution import HOST

# The dtype of a step's times is chosen as if it were the first of this many steps.
_STEPS_AHEAD = 256


@dataclass
class _Ends:
    """The correlation between the two ends of a step."""

    nodes: Nodes

    def chain(self) -> Chain:
        ends = np.array([[0.0], [1.0]])
        return Stepwise(self.nodes, np.zeros((2, 1), dtype=int), ends, ends).chain()


@dataclass
class _OneStep:
    """A step as the source of posteriors at any time, also outside it.

    Attributes:
        stages: Shape (1, 1, stages, size).
        scale: sigma * |h|^(q + 1/2), of shape (size,).
    """

    tableau: Tableau
    t0: float | Tensor = field(metadata=HOST)
    h: float | Tensor = field(metadata=HOST)
    y0: Tensor
    stages: Tensor
    scale: Tensor
    refined: bool

    def read(self, t: TimeLike) -> Marginals:
        """Return the posterior at the times `t`."""
        if self.refined:
            raise ValueError(
                "estimate_error can refine the end of a GMRKStep, but not its posterior at other "
                "times. Use odeint_posterior(..., dense=True) for those."
            )
        tableau, like = self.tableau, self.scale
        (t0, t0_tangent, _), (h, h_tangent, _) = (
            read_values(self.t0, "t0"),
            read_values(self.h, "h"),
        )
        if h == 0:
            raise ValueError("A step with h = 0 says nothing about other times.")
        sign = np.sign([h])
        tangents: list[Tensor | None] = [None, None]
        if t0_tangent is not None or h_tangent is not None:
            moved = [host_tensor(0.0) if x is None else x for x in (t0_tangent, h_tangent)]
            tangents = [moved[0], moved[0] + moved[1]]
        start, end = (
            in_forward_time(np.array([time]), tangent, sign, torch.float64)
            for time, tangent in zip((t0, t0 + h), tangents, strict=True)
        )
        times = read_queries(t, sign, None)
        where = locate_between(start, end, times, np.zeros(times.values.shape, dtype=int))
        # The continuous extension is a better mean inside the step only.
        inside = same_kind(
            ((where.position > 0) & (where.position < 1))[..., None] * 1.0, where.theta
        )
        weights = inside * polynomial_weights(np.transpose(tableau.dense), where.theta, where.h)
        weights = weights + (1 - inside) * polynomial_weights(
            np.transpose(tableau.polynomial), where.theta, where.h
        )
        mean = read_table(self.y0, self.stages, where.step, weights)
        unit = step_stddev(tableau.nodes, where.position, where.theta).unsqueeze(-1)
        stddev = like * upload(unit, like.device, like.dtype)
        correlation = Stepwise(tableau.nodes, where.step, where.position, where.theta)
        return Marginals(torch.atleast_1d(as_time_tensor(t)), mean, stddev, correlation)


def _scalar(value: Numbers, name: str) -> float | Tensor:
    """Check that `value` is one real number, and return it as a float or a 0-d tensor."""
    if isinstance(value, Tensor):
        if value.numel() != 1 or value.is_complex():
            raise ValueError(
                f"{name} must be one real number, got {value.dtype} of shape {tuple(value.shape)}. "
                "For times that differ within a batch, use odeint_posterior with t of shape (2, B)."
            )
        return value.reshape(()) if value.is_floating_point() else value.reshape(()).float()
    number = float(value)
    if not -np.inf < number < np.inf:
        raise ValueError(f"{name} must be finite, got {value!r}.")
    return number


def step_posterior(
    func: Func,
    tableau: Tableau,
    unit: float,
    sigma: CalibrationLike,
    t0: TimeLike,
    y0: State,
    h: Numbers,
    jacobian: str | Func | None,
) -> State:
    """Take one step, and return the posterior at [t0, t0 + h] in the structure of `y0`.

    `unit` is the stddev at the end of a step with h = 1 and sigma = 1. If `sigma` is None, the
    local calibration estimates it.
    """
    layout, t0, h = Layout(y0), _scalar(t0, "t0"), _scalar(h, "h")
    y = layout.pack(y0)
    end = t0 + h
    if isinstance(end, Tensor):
        t = torch.stack([t0 + torch.zeros_like(end), end])
    else:
        t = torch.tensor([t0, end], dtype=torch.float64, device="cpu")
    step = t[0] if isinstance(end, Tensor) else t0, end, h, y
    field, dtype = Field(func, layout), traced_time_dtype(layout, step[0], _STEPS_AHEAD * abs(h))
    steps = SingleSteps(field, tableau, dtype, jacobian)
    y1, stages = steps.take(*step)
    newton = steps.implicit
    stats = Stats(len(stages), 0, 1, 0)
    if newton is not None:
        stats = Stats(field.calls, 0, 1, 0, {}, *newton.newton_counts())
    refined = current_run() is not None and is_refined(layout.func_precision())
    if refined:
        y1 = steps.refined_end(*step)
    size = cast_and_move(h, layout.device, layout.real_dtype) if isinstance(h, Tensor) else h
    if sigma is None:
        scale = step_error(tableau, stages, size, 1.0)
    else:
        scale = layout.broadcast(sigma, "calibration") * abs(size) ** (len(tableau.nodes) + 0.5)
    scale = scale.abs().reshape(layout.size)

    mean = torch.stack([y, y1]).reshape(2, 1, layout.size)
    stddev = torch.stack([torch.zeros_like(scale), scale * unit]).unsqueeze(1)
    table = torch.stack(list(stages)).reshape(1, 1, len(stages), layout.size)
    dense_solution = _OneStep(tableau, t0, h, y.reshape(layout.size), table, scale, refined)
    marginals = Marginals(t, mean, stddev, _Ends(tableau.nodes))
    return posteriors(layout, marginals, stats, dense_solution)
