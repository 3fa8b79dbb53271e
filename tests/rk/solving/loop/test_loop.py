"""What the loop keeps, counts and shows."""

import dataclasses
import gc
import itertools
import tracemalloc

import numpy as np
import pytest
import torch
from fields import (
    F64,
    MLP,
    ONE,
    Counted,
    decay,
    oscillator,
    settings,
    tensor,
)
from harness import PeakMemory

from torch_gmrk import odeint, odeint_adjoint, odeint_posterior
from torch_gmrk.rk.inputs.options import SolverSettings
from torch_gmrk.rk.inputs.problem import define
from torch_gmrk.rk.stepping.control import fixed
from torch_gmrk.rk.stepping.control.controlled import ControlledStepper


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_the_same_solve_twice_has_equal_counts_that_match_a_counter(method):
    func = Counted(oscillator)
    a, b = (
        odeint_posterior(func, tensor([1.0, 0.0]), [0, 5], **settings(method)).stats for _ in "ab"
    )
    assert a == b and func.calls == 2 * (a.calls + a.calibration_calls)
    assert a.calls == (4 * a.accepted if method == "rk4" else 2 + 6 * (a.accepted + a.rejected))


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_progress_shows_a_bar_over_time(method, capsys):
    odeint(decay, ONE, [3, 1], **settings(method, progress=True))
    assert "100%" in (bar := capsys.readouterr().err) and "2/2" in bar


@pytest.mark.parametrize(
    "solve",
    [
        odeint,
        odeint_adjoint,
        lambda *a: odeint_posterior(*a, dense=True)(0.5).stddev,
        lambda *a: odeint_posterior(*a, options={"checkpoint": True}).stddev,
        lambda *a: (
            odeint_posterior(
                *a, options={"checkpoint": True, "per_sample": True}, calibration="local"
            ).stddev
        ),
        lambda *a: (
            odeint_posterior(*a, mode="continue", **settings("heun3", checkpoint=True)).stddev
        ),
    ],
)
@pytest.mark.parametrize("backward", [False, True])
def test_repeated_solves_leak_nothing_even_without_the_collector(solve, backward):
    def train():
        loss = solve(func, torch.ones(3, 2, dtype=F64), [0, 1]).sum()
        if backward:
            loss.backward()

    def alive():
        return sum(type(each) is torch.Tensor for each in gc.get_objects())

    func = MLP()
    train()
    gc.collect()
    gc.disable()
    try:
        before = alive()
        train()
        assert alive() == before
    finally:
        gc.enable()


def stddev(*args, **kwargs):
    return odeint_posterior(*args, **kwargs).stddev


def local_stddev(*args, **kwargs):
    return stddev(*args, calibration="local", **kwargs)


def peak(solve, steps, train=True, **options):
    func, y0 = MLP(), torch.randn(500, 2, dtype=F64)
    with PeakMemory() as meter, torch.set_grad_enabled(train):
        y = solve(func, y0, [0, 1], **settings("midpoint", 1 / steps, **options))
        if train:
            y.sum().backward()
    return meter.peak


@pytest.mark.parametrize("solve", [odeint, stddev, local_stddev])
def test_checkpointed_memory_grows_as_the_root_of_the_steps(solve):
    few, many = (peak(solve, steps, checkpoint=True) for steps in (25, 225))
    assert many < 3.3 * few and many < peak(solve, 225) / 5


@pytest.mark.parametrize(
    ("solve", "train"),
    [(odeint_adjoint, True), (odeint, False), (stddev, False), (local_stddev, False)],
)
def test_memory_is_flat_in_the_steps(solve, train):
    assert peak(solve, 400, train) < 1.25 * peak(solve, 40, train)


@pytest.mark.parametrize("solve", [stddev, local_stddev])
def test_per_sample_error_bars_keep_only_the_grid_of_each_step(solve, monkeypatch):
    def peaks(steps):
        options = {"per_sample": True, "max_step": 1 / steps}
        tracemalloc.start()  # which sees NumPy's arrays, but no tensors
        try:
            with PeakMemory() as meter, torch.no_grad():
                solve(decay, torch.ones(batch, 2), [0, 1], rtol=1e-3, options=options)
            return meter.peak, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    batch = 4000
    monkeypatch.setattr(fixed, "_MOST_TIMES", 1)
    peaks(1)  # fills the caches
    (tensors, arrays), (more_tensors, more_arrays) = peaks(10), peaks(30)
    assert more_tensors < 1.1 * tensors
    assert more_arrays - arrays < 100 * batch * 20


@pytest.mark.parametrize("checkpoint", [False, True])
def test_planning_a_few_steps_at_a_time_changes_nothing(checkpoint, monkeypatch):
    def results():
        y0 = tensor([[1.0], [2.0]], requires_grad=True)
        options = settings("rk4", 0.1, checkpoint=checkpoint, perturb=True)
        post = odeint_posterior(
            lambda t, y: (t[:, None] * y).cos(), y0, [[0, 1], [2, 0]], **options
        )
        return post.mean, post.stddev, torch.autograd.grad((post.mean + post.stddev).sum(), y0)

    expected = results()
    monkeypatch.setattr(fixed, "_MOST_TIMES", 24)
    torch.testing.assert_close(results(), expected, rtol=0, atol=0)


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("method", ["dopri5", "radau5"])
def test_an_attempt_leaves_its_carry_unchanged_and_can_be_repeated(method, per_sample):
    rate = tensor([[0.0, 3.0], [9.0, 1.0]], requires_grad=True)
    given = SolverSettings(1e-6, 1e-6, method, {"per_sample": per_sample, "jump_t": [0.3]})
    y0 = tensor([[2.0, 1.0], [1.0, -1.0]])  # some of it rests
    problem = define(lambda t, y: rate * (1 - y), y0, [0, 0.2, 1], given, ())
    stepper = ControlledStepper(problem)
    attempt, carries = stepper._attempter.attempt, [stepper.carry]
    while np.any(carries[-1].control.active):
        carries.append(attempt(carries[-1]))
    assert len(carries) > 10
    for before, after in reversed(list(itertools.pairwise(carries))):
        again = attempt(before)
        np.testing.assert_equal(again.control, after.control)
        assert torch.equal(again.y, after.y)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.y0 = y0
