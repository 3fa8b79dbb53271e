"""diffrax and probdiffeq, which need the [jax] extra."""

import os
from collections.abc import Callable
from typing import Any, ClassVar

from stiff_problems import StiffProblem

os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
)

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from probdiffeq import ivpsolve, probdiffeq
from problems import Problem
from workloads import ATOL, RTOL, Sweep, Workload

PROBDIFFEQ_SETTINGS = [(ts, scale) for ts in ("ts0", "ts1") for scale in ("mle", "dynamic")]


class ThreeEighths(diffrax.AbstractERK):
    """torchdiffeq's rk4, which diffrax does not ship."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.array([1 / 3, 2 / 3, 1.0]),
        b_sol=np.array([1, 3, 3, 1]) / 8,
        b_error=np.zeros(4),
        a_lower=(np.array([1 / 3]), np.array([-1 / 3, 1.0]), np.array([1.0, -1.0, 1.0])),
    )
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


def _array(tensor: torch.Tensor) -> jax.Array:
    device = jax.devices("gpu" if tensor.is_cuda else "cpu")[0]
    return jax.device_put(tensor.detach().cpu().numpy(), device)


def _field(t: Any, y: jax.Array, weights: list[jax.Array]) -> jax.Array:
    if len(weights) == 1:
        return weights[0] * y
    w1, b1, w2, b2 = weights
    return jnp.tanh(y @ w1.T + b1) @ w2.T + b2


def _runner(work: Workload, solve: Callable[..., Any], train: bool) -> Callable[[], Any]:
    weights, y0 = [_array(p) for p in work.func.parameters()], _array(work.y0)

    def trained(weights: Any, y0: Any, cotangent: Any) -> Any:
        y, pullback = jax.vjp(lambda w: solve(w, y0), weights)
        return y, pullback(cotangent)

    compiled = jax.jit(trained if train else lambda w, y, _: (solve(w, y),))
    cotangent = _array(work.cotangent)
    return lambda: jax.block_until_ready(compiled(weights, y0, cotangent))[0]


def diffrax_runner(
    work: Workload, method: str, train: bool, max_step: float | None = None
) -> Callable[[], Any]:
    t = _array(work.t)
    solver, control = diffrax.Dopri5(), diffrax.PIDController(RTOL, ATOL, dtmax=max_step)
    budget = 64 if max_step is None else 16 + int(work.t[-1] / max_step)
    if method == "rk4":
        solver, control, budget = ThreeEighths(), diffrax.StepTo(t), len(t)

    def solve(weights: Any, y0: Any) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(_field),
            solver,
            t[0],
            t[-1],
            None,
            y0,
            weights,
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=control,
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=budget),
            max_steps=budget,
        ).ys

    return _runner(work, solve, train)


def kvaerno(
    problem: StiffProblem, y0: torch.Tensor, paces: torch.Tensor, train: bool
) -> Callable[[float], Any]:
    """The final states of a batch under jit and vmap, as a function of rtol, in float64."""

    def one(y0: Any, pace: Any, rtol: Any) -> jax.Array:
        term = diffrax.ODETerm(lambda t, y, pace: pace * problem.field(jnp, t, y))
        control = diffrax.PIDController(rtol, rtol * problem.floor)
        return diffrax.diffeqsolve(
            term,
            diffrax.Kvaerno5(),
            0.0,
            problem.end,
            None,
            y0,
            pace,
            stepsize_controller=control,
            max_steps=16384,
            throw=False,
        ).ys[-1]

    def batch(y0: Any, paces: Any, rtol: Any) -> Any:
        if not train:
            return (jax.vmap(one, (0, 0, None))(y0, paces, rtol),)
        y, pullback = jax.vjp(lambda paces: jax.vmap(one, (0, 0, None))(y0, paces, rtol), paces)
        return y, pullback(jnp.ones_like(y))

    compiled = jax.jit(batch)

    def solve(rtol: float) -> Any:
        with jax.enable_x64():
            return jax.block_until_ready(compiled(_array(y0), _array(paces), jnp.float64(rtol)))[0]

    return solve


def sweep_runner(sweep: Sweep, rtol: float, atol: float) -> Callable[[], Any]:
    """Each member's own dopri5 steps under jit and vmap, in float64."""

    def one(y0: Any, parameter: Any, t: Any) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, parameter: sweep.field(jnp, y, parameter)),
            diffrax.Dopri5(),
            t[0],
            t[-1],
            None,
            y0,
            parameter,
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(rtol, atol),
        ).ys

    compiled = jax.jit(jax.vmap(one, (0, 0, None), 1))
    with jax.enable_x64():
        given = _array(sweep.y0), _array(sweep.parameter), _array(sweep.t)

    def solve() -> Any:
        with jax.enable_x64():
            return jax.block_until_ready(compiled(*given))

    return solve


def _probdiffeq(
    field: Callable[..., Any],
    y0: Any,
    t: Any,
    model: Any,
    setting: tuple[str, str],
    rtol: Any,
    atol: Any,
) -> tuple[jax.Array, jax.Array]:
    """The mean and stddev of a fifth-order filter."""
    ode = probdiffeq.ode(lambda y, *, t: field(t, y), jacobian=probdiffeq.jacobian_materialize())
    coefficients = probdiffeq.jetexpand_ode_via_jvp(num=4)(ode, (y0,), t=t[0])[0]
    constraint = getattr(model, f"constraint_ode_{setting[0]}")(ode)
    solver = getattr(probdiffeq, f"solver_{setting[1]}")(
        strategy=probdiffeq.strategy_filter(), constraint=constraint
    )
    error = probdiffeq.error_residual_std(constraint=constraint)
    solve = ivpsolve.solve_adaptive_save_at(solver=solver, error=error)
    solution = solve(model.prior_wiener_integrated(coefficients), t, atol, rtol)
    return solution.u.mean[0], solution.u.std[0]


def probdiffeq_runner(work: Workload) -> Callable[[], Any]:
    """Its cheapest posterior, forward only: its adaptive loop has no reverse mode by default."""
    t, model = _array(work.t), probdiffeq.state_space_model_isotropic()

    def solve(weights: Any, y0: Any) -> Any:
        field = lambda t, y: _field(t, y, weights)  # noqa: E731
        return _probdiffeq(field, y0, t, model, ("ts0", "mle"), RTOL, ATOL)

    run = _runner(work, solve, train=False)
    return lambda: run()[0]


def probdiffeq_posteriors(
    problem: Problem, setting: tuple[str, str], tolerances: list[float]
) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """The mean and stddev at each relative tolerance, with full covariances, in float64."""
    with jax.enable_x64():
        y0, t, model = _array(problem.y0), _array(problem.t), probdiffeq.state_space_model_dense()
        field = lambda t, y: problem.field(jnp, t, y)  # noqa: E731
        solve = jax.jit(lambda rtol: _probdiffeq(field, y0, t, model, setting, rtol, rtol / 100))
        results = [solve(rtol) for rtol in tolerances]
        return [
            (torch.from_numpy(np.array(mean)), torch.from_numpy(np.array(std)))
            for mean, std in results
        ]
