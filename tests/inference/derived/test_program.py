"""`estimate_error`, against closed forms and tight solves."""

import math
import random
import threading

import numpy as np
import pytest
import torch
from fields import F64, MLP, ONE, decay, gradients, settings, tensor, wobble, wobble_solution
from torch.testing import assert_close

from torch_gmrk import (
    GMRKStep,
    estimate_error,
    odeint,
    odeint_adjoint,
    odeint_dense,
    odeint_event,
    odeint_posterior,
)

TIGHT = {"rtol": 1e-12, "atol": 1e-12}
SOLVERS = [
    settings("euler", 0.125),
    settings("midpoint", 0.25),
    settings("rk4", 0.5),
    settings("bosh3", tolerance=1e-3),
    settings("dopri5", tolerance=1e-4),
    settings("dopri5", tolerance=1, max_step=0.5),
    {"method": "adaptive_heun", "rtol": 1e-2, "atol": 1e-2},
    settings("explicit_adams", 0.125),
]
every_solver = pytest.mark.parametrize("kwargs", SOLVERS, ids=lambda kwargs: kwargs["method"])


def assert_matches(estimate, exact):
    true = (estimate.mean - exact).norm()
    assert 0.7 < estimate.stddev.norm() / true < 1.4
    assert (estimate.corrected - exact).norm() < true / 5


@every_solver
@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
def test_a_loss_and_its_gradient_through_two_solves(solve, kwargs):
    func, y0 = MLP(), 2 * torch.randn(8, 2, dtype=F64)

    def program(**kwargs):
        middle = solve(func, y0, [0, 2], **kwargs)[-1]
        loss = solve(func, 2 * middle, [1, -1], **kwargs)[-1].square().sum(1)
        return {
            "loss": loss,
            "gradient": torch.cat([x.flatten() for x in gradients(loss.sum(), func)]),
        }

    found, plain, exact = estimate_error(program, **kwargs), program(**kwargs), program(**TIGHT)
    for name in found:
        assert torch.equal(found[name].mean, plain[name])
        assert_matches(found[name], exact[name])


@every_solver
def test_an_event_time(kwargs):
    def program():
        return odeint_event(decay, 8 * ONE, 0.0, event_fn=lambda t, y: y - 1, **kwargs)[0]

    assert_matches(estimate_error(program), math.log(8))


@pytest.mark.parametrize(
    "program",
    [
        lambda: odeint(wobble, ONE, [0, 1], method="heun3")[-1],
        lambda: odeint(wobble, ONE, [0, 0.5, 1], method="explicit_adams")[-1],
        lambda: odeint(wobble, ONE[None], [[0], [1]], rtol=1e-3)[-1, 0],
        lambda: odeint(wobble, ONE, [0, 1], **settings("euler", checkpoint=True))[-1],
        lambda: odeint_dense(wobble, ONE, 0, 2, **settings("euler"))(1),
        lambda: odeint_posterior(wobble, ONE, [0, 1], rtol=1e-3).mean[-1],
        lambda: odeint_posterior(wobble, ONE, [0, 1], mode="continue", **settings("gmrk1")).mean[
            -1
        ],
        lambda: GMRKStep(wobble)(0, ONE, 1).mean[-1],
        lambda: torch.vmap(lambda t: odeint(wobble, ONE, t, method="rk4"))(tensor([[0, 1]]))[0, -1],
        lambda: torch.compile(lambda y: odeint(wobble, y, [0, 1], method="rk4"), backend="eager")(
            ONE
        )[-1],
    ],
)
def test_every_way_to_solve_is_refined(program):
    program()  # what was compiled outside must not be reused
    assert_matches(estimate_error(program), wobble_solution(ONE))


def test_draws_outside_func_are_the_same_and_the_generators_end_as_after_one_run():
    own, rate, draws = torch.Generator(), tensor(1.0, requires_grad=True), []

    def draw():
        return (
            torch.rand(1).item(),
            random.random(),
            np.random.rand(),
            torch.rand(1, generator=own).item(),
        )

    def noisy(t, y, rate):
        return -rate * y + 0 * sum(draw())

    def program():
        draws.append(draw())
        y = odeint_adjoint(noisy, ONE, [0, 1], args=(rate,), **settings("euler"))[-1]
        draws.append(draw())
        slope = gradients(y, rate)[0]
        draws.append(draw())
        return slope

    ends = []
    for run in (program, lambda: estimate_error(program)):
        for seed in (torch.manual_seed, random.seed, np.random.seed, own.manual_seed):
            seed(3)
        run()
        ends.append(draw())
    assert draws[:3] == draws[3:6] == draws[6:] and ends[0] == ends[1]


def test_other_threads_and_later_solves_are_untouched_even_after_an_exception():
    def solve():
        return odeint(decay, ONE, [0, 1], method="euler")[-1]

    seen = []

    def program():
        other = threading.Thread(target=lambda: seen.append(solve()))
        other.start()
        other.join()
        if solve() != 0:
            raise KeyError("second run")
        return ONE

    with pytest.raises(KeyError):
        estimate_error(program)
    assert seen == [0, 0] and solve() == 0


def test_the_adjoint_is_refined_when_backward_runs_on_another_thread():
    rate = tensor(2.0, requires_grad=True)

    def program():
        y = odeint_adjoint(
            lambda t, y, k: -k * y,
            ONE,
            [0, 1],
            args=(rate,),
            adjoint_method="euler",
            adjoint_options={"step_size": 0.05},
        )
        found = []
        other = threading.Thread(target=lambda: found.extend(gradients(y[-1], rate)))
        other.start()
        other.join()
        return found[0]

    assert_matches(estimate_error(program), -math.exp(-2))


def test_rounding_is_covered_in_float32():
    func, y0 = MLP(dtype=torch.float32), torch.randn(200, 2)
    estimate = estimate_error(lambda: odeint(func, y0, [0, 3])[-1])
    exact = odeint(func.double(), y0.double(), [0, 3], **TIGHT)[-1]
    assert ((estimate.mean - exact).abs() <= 2 * estimate.stddev).double().mean() > 0.97
    assert_close(estimate.stddev, torch.zeros_like(y0), rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (lambda: ONE, "made no solve.*patch_torchdiffeq"),
        (lambda: odeint(decay, ONE, [0, 1]).argmax(), "classes or counts"),
        (lambda: odeint_posterior(decay, ONE, [0, 1]), "Return its mean"),
        (lambda: GMRKStep(decay)(0, ONE, 1)(0.5).mean, "dense=True"),
    ],
)
def test_misuse_is_explained(program, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate_error(program)
