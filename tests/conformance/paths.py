"""The paths of the conformance suite: each way in which the package can solve and differentiate.

A path takes a field, and returns the solution at `SHARES` of the interval with the derivative of
`loss` in one parameter, on which both the field's rate and `y0` depend. A new path is one more row
of `PATHS`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.autograd import forward_ad

from torch_gmrk import (
    estimate_error,
    odeint,
    odeint_adjoint,
    odeint_dense,
    odeint_event,
    odeint_filter,
    odeint_posterior,
)

RATE = 0.75
SHARES = [0.0, 0.43, 0.8, 1.0]
FIXED = {"method": "rk4", "step_size": 0.05}
FEW_STEPS = {"method": "rk4", "step_size": 1 / 12}
IMPLICIT = {"method": "radauIIA5", "step_size": 0.05}
RADAU = {"method": "radau5"}


def loss(y):
    return (y * torch.linspace(0.5, 1.5, 6, dtype=y.dtype).view(3, 2)).mean()


def initial_state(field, rate):
    return field.y0 + (rate - RATE) / 4


def trained_rate(field):
    return torch.tensor(RATE, dtype=field.dtype, requires_grad=True)


def truth(field, shares):
    rate = torch.tensor(RATE, dtype=torch.float64, requires_grad=True)
    s = field.direction * torch.tensor(shares, dtype=torch.float64).view(-1, 1, 1)
    y = field.solution(s, initial_state(field, rate).double(), rate)
    return y.detach(), torch.autograd.grad(loss(y), rate)[0]


def solver(field, entry=odeint, method=None, **options):
    """The solution as a function of the rate and the times."""

    def solve(rate, t):
        return entry(
            lambda t, y: field.slope(t, y, rate),
            initial_state(field, rate),
            t,
            rtol=field.tolerance,
            atol=field.tolerance,
            method=method,
            options={**options, **field.options(rate)},
        )

    return solve


def differentiated(field, solve):
    rate = trained_rate(field)
    y = solve(rate, field.times(SHARES))
    loss(y).backward()
    return y.detach(), rate.grad


def backpropagation(field, **settings):
    return differentiated(field, solver(field, **settings))


def adjoint(field, **settings):
    def solve(rate, t):
        entry = functools.partial(odeint_adjoint, adjoint_params=[rate])
        return solver(field, entry, **settings)(rate, t)

    return differentiated(field, solve)


def forward_mode(field, **settings):
    with forward_ad.dual_level():
        rate = trained_rate(field).detach()
        rate = forward_ad.make_dual(rate, torch.ones_like(rate))
        y, tangent = forward_ad.unpack_dual(solver(field, **settings)(rate, field.times(SHARES)))
        return y, loss(tangent)


def transformed(field, **settings):
    t = field.times(SHARES)

    def with_solution(rate):
        y = solver(field, **settings)(rate, t)
        return loss(y), y

    gradient, y = torch.func.grad(with_solution, has_aux=True)(trained_rate(field).detach())
    return y, gradient


def in_one_graph(field, **settings):
    solve = solver(field, **settings)
    if "step_size" in settings:  # the steps must follow from Python numbers
        listed, given = field.times(SHARES).tolist(), solve
        solve = lambda rate, t: given(rate, listed)  # noqa: E731
    torch.compiler.reset()
    return differentiated(field, torch.compile(solve, fullgraph=True, backend="eager"))


def posterior(field, **settings):
    posts = []

    def entry(*args, **kwargs):
        posts.append(odeint_posterior(*args, **kwargs))
        return posts[0].mean

    result = backpropagation(field, entry=entry, **settings)
    assert (posts[0].stddev <= 5 * field.accuracy).all()
    return result


def filtered(field, covariance="full", **settings):
    """Very noisy data leaves the mean alone, but still replaces it at each time."""

    def entry(func, y0, t, **kwargs):
        data, scales = y0.new_zeros(len(t), *y0.shape), {"noise_std": 1e4, "process_std": 1e-3}
        out = odeint_filter(func, y0, t, data, covariance=covariance, **scales, **kwargs)
        assert out.log_likelihood.isfinite().all() and (out.smoothed.stddev < 1e-2).all()
        return out.smoothed.mean

    return backpropagation(field, entry=entry, **settings)


def dense(field, **settings):
    def entry(func, y0, t, **kwargs):
        return odeint_dense(func, y0, t[0], t[-1], **kwargs)(t)

    return backpropagation(field, entry=entry, **settings)


def events(field, **settings):
    def entry(func, y0, t, **kwargs):
        backwards = bool(t[1] < t[0])
        event_fn = lambda now, y: now - t[2]  # noqa: E731
        return odeint_event(func, y0, t[0], event_fn=event_fn, reverse_time=backwards, **kwargs)[1]

    return backpropagation(field, entry=entry, max_step=0.19, **settings)


def estimated(field, **settings):
    rate = trained_rate(field)

    def program():
        y = solver(field, **settings)(rate, field.times(SHARES))
        loss(y).backward()
        return y.detach(), rate.grad

    y, gradient = estimate_error(program)
    assert (y.stddev <= 5 * field.accuracy).all() and gradient.stddev <= 5 * field.accuracy
    return y.mean, rate.grad


class Path(NamedTuple):
    """`plain` names the path whose side effects this one must have."""

    run: Callable
    settings: dict
    plain: str | None = None
    shares: list = SHARES

    @property
    def implicit(self):
        return "radau" in self.settings.get("method", "")


PATHS = {
    "fixed": Path(backpropagation, FIXED),
    "few steps": Path(backpropagation, FEW_STEPS),
    "adaptive": Path(backpropagation, {}),
    "handed over": Path(
        backpropagation, {"method": "explicit_adams", "step_size": 0.01, "max_order": 4}
    ),
    "implicit": Path(backpropagation, IMPLICIT),
    "radau5": Path(backpropagation, RADAU),
    "per-sample": Path(backpropagation, {"per_sample": True}),
    "per-sample fixed": Path(backpropagation, {**FIXED, "per_sample": True}),
    "per-sample radau5": Path(backpropagation, {**RADAU, "per_sample": True}),
    "checkpointed": Path(backpropagation, {"checkpoint": True}, "adaptive"),
    "checkpointed fixed": Path(backpropagation, {**FIXED, "checkpoint": True}, "fixed"),
    "checkpointed radau5": Path(backpropagation, {**RADAU, "checkpoint": True}, "radau5"),
    "adjoint": Path(adjoint, {}),
    "forward mode": Path(forward_mode, {}),
    "forward mode radau5": Path(forward_mode, RADAU),
    "forward mode compiled": Path(forward_mode, {**FIXED, "compile": True}, "fixed"),
    "torch.func": Path(transformed, {}),
    "torch.func radau5": Path(transformed, RADAU),
    "compiled": Path(backpropagation, {"compile": True}, "adaptive"),
    "compiled fixed": Path(backpropagation, {**FIXED, "compile": True}, "fixed"),
    "compiled radau5": Path(backpropagation, {**RADAU, "compile": True}, "radau5"),
    "compiled filter": Path(filtered, {"compile": True}, "filter"),
    "compiled step": Path(backpropagation, {**FIXED, "compile": {"backend": "eager"}}, "fixed"),
    "traced": Path(in_one_graph, {}, "adaptive"),
    "traced fixed": Path(in_one_graph, FEW_STEPS, "few steps"),
    "posterior": Path(posterior, {}),
    "posterior radau5": Path(posterior, RADAU),
    "filter": Path(filtered, {}),
    "filter checkpointed": Path(filtered, {"checkpoint": True}, "filter"),
    "filter diagonal": Path(filtered, {**FIXED, "covariance": "diagonal"}),
    "filter radau5": Path(filtered, {**RADAU, "per_sample": True}),
    "dense": Path(dense, {}, "adaptive"),
    "events": Path(events, {}, shares=SHARES[:3:2]),
    "estimate_error": Path(estimated, {}, "adaptive"),
}
