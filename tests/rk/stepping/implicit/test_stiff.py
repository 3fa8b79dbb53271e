"""Stiff solves with every feature of the loop, against SciPy and closed forms."""

import math
import warnings

import numpy as np
import pytest
import torch
from fields import F64, MLP, ONE, Counted, gradients, linspace, oscillator, tensor
from harness import PeakMemory
from scipy.integrate import solve_ivp
from stiff import steps_to_end
from stiff_problems import stiff_problems
from torch.testing import assert_close

from torch_gmrk import (
    SolverError,
    estimate_error,
    odeint,
    odeint_adjoint,
    odeint_dense,
    odeint_event,
    odeint_posterior,
    tune,
)

PROBLEMS = {problem.name: problem for problem in stiff_problems()}
RATES, START = tensor([0.04, 1e4, 3e7]), tensor([1.0, 0.0, 0.0])
RADAU = {"method": "radau5", "rtol": 1e-6, "atol": 1e-10}


def robertson(t, y, rates=RATES):
    a, b, c = y.unbind(-1)
    first, second = rates[..., 0] * a - rates[..., 1] * b * c, rates[..., 2] * b**2
    return torch.stack([-first, first - second, second], -1)


def by_scipy(rates):
    """Robertson's kinetics at t = 40."""

    def field(t, y):
        return robertson(t, torch.from_numpy(y), rates).numpy()

    return tensor(
        solve_ivp(field, (0, 40), [1, 0, 0], "LSODA", rtol=1e-12, atol=1e-16).y[:, -1].tolist()
    )


AT_40 = by_scipy(RATES)
# The derivatives of the first species in the logarithms of the rates.
SENSITIVITIES = (
    torch.stack(
        [
            by_scipy(RATES * x.exp())[0] - by_scipy(RATES / x.exp())[0]
            for x in 1e-4 * torch.eye(3, dtype=F64)
        ]
    )
    / 2e-4
)


def robertson_jacobian(t, y, rates=RATES):
    return torch.stack(
        [torch.autograd.functional.jacobian(lambda x: robertson(t, x, rates), row) for row in y]
    )


def in_numpy(t, y):
    return torch.from_numpy(robertson(t, torch.from_numpy(y.detach().numpy())).numpy())


@pytest.mark.parametrize("name", ["Robertson", "van der Pol", "HIRES", "Kaps", "Prothero-Robinson"])
def test_radau5_is_level_with_scipy_and_knows_its_error(name):
    problem, rtol = PROBLEMS[name], 1e-4
    post = odeint_posterior(
        problem.func, problem.y0, problem.t, method="radau5", rtol=rtol, atol=rtol * problem.floor
    )
    theirs, steps = problem.by_scipy(rtol)
    truth = problem.reference(1e-9)
    scale = problem.floor + truth.abs()
    error, their_error = (((x - truth) / scale).norm() for x in (post.mean, theirs))
    assert steps_to_end(problem, rtol) <= 1.25 * steps and error < 4 * their_error
    assert 0.5 < (post.stddev / scale).norm() / error < 2
    assert post.stats.jacobians < post.stats.accepted < post.stats.iterations


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("jacobian", ["dense", "batched", "free", robertson_jacobian])
def test_every_jacobian_gives_the_solution_and_its_gradient(jacobian, per_sample):
    def end(rates, **options):
        kwargs = {**RADAU, "rtol": 1e-5, "options": options}
        return odeint(robertson, START.expand(2, 3), [0, 40], args=(rates,), **kwargs)[-1]

    rates = RATES.clone().requires_grad_()
    found = end(rates, jacobian=jacobian, per_sample=per_sample)
    assert_close(found, AT_40.expand(2, 3), rtol=1e-5, atol=0)
    assert_close(gradients(found[0, 0], rates)[0] * RATES, SENSITIVITIES, rtol=1e-3, atol=0)


@pytest.mark.parametrize("jacobian", ["dense", "batched", "free"])
@pytest.mark.parametrize("grad_mode", [torch.enable_grad, torch.inference_mode])
def test_a_func_that_autograd_cannot_differentiate_gets_differences(jacobian, grad_mode):
    with grad_mode():
        for func in (in_numpy, robertson):
            y = odeint(func, START.expand(2, 3), [0, 40], options={"jacobian": jacobian}, **RADAU)
            assert_close(y[-1], AT_40.expand(2, 3), rtol=1e-5, atol=0)


def test_differences_carry_the_gradient_of_the_initial_state_too():
    y0, kwargs = tensor([0.9, 1e-5, 0.1], requires_grad=True), {**RADAU, "rtol": 1e-4}
    found, expected = (
        gradients(odeint(f, y0, [0, 5], **kwargs)[-1, 0], y0) for f in (in_numpy, robertson)
    )
    assert_close(found, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("method", ["implicit_euler", "radauIIA3", "radauIIA5"])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_large_fixed_steps_converge_from_a_start_that_hides_the_stiffness(method, dtype):
    post = odeint_posterior(
        robertson,
        START.to(dtype),
        [0, 40],
        method=method,
        options={"step_size": 2.0},
        args=(RATES.to(dtype),),
    )
    error = (post.mean[-1] - AT_40).abs()
    assert (error < 0.03 * AT_40).all() and (error < 3 * post.stddev[-1]).all()


def test_each_member_equals_its_solo_solve_and_a_broken_one_spares_the_rest():
    rates = RATES * tensor([[1.0], [30.0], [math.nan]])
    options = {"per_sample": True, "on_failure": "nan"}
    kwargs = {**RADAU, "rtol": 1e-3}
    post = odeint_posterior(
        robertson, START.expand(3, 3), [0, 1, 40], args=(rates,), options=options, **kwargs
    )
    assert post.stats.failures == {2: "non-finite"}
    for member in (0, 1):
        solo = odeint_posterior(robertson, START, [0, 1, 40], args=(rates[member],), **kwargs)
        assert post.stats.accepted[member] == solo.stats.accepted
        assert_close(post.mean[:, member], solo.mean, rtol=1e-7, atol=0)
        assert_close(post.stddev[:, member], solo.stddev, rtol=1e-2, atol=0)


def test_structured_and_complex_states_in_blocks():
    def func(t, y):
        return {"z": -1e4 * (y["z"] - y["w"].conj()), "w": 1j * y["w"]}

    y0 = {
        "z": torch.ones(3, 2, dtype=torch.complex128),
        "w": torch.ones(3, 1, dtype=torch.complex128),
    }
    for jacobian in ("dense", "batched"):
        y = odeint(func, y0, [0, 1], options={"jacobian": jacobian}, **RADAU)
        assert_close(y["z"][-1], y0["z"] * np.exp(-1j) / (1 - 1e-4j), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "kwargs", [RADAU, {"method": "gl4", "options": {"step_size": 0.02}}], ids=["radau5", "gl4"]
)
def test_dense_output_events_checkpoints_and_the_adjoint(kwargs):
    def func(t, y, rate):
        return rate * oscillator(t, y)

    rate, y0 = tensor(1.0, requires_grad=True), tensor([1.0, 0.0])
    saving = {**kwargs, "options": {**kwargs.get("options", {}), "checkpoint": True}}
    ends = [
        odeint_dense(func, y0, 0, 2, args=(rate,), **kwargs)(1),
        odeint(func, y0, [0, 1], args=(rate,), **saving)[-1],
        odeint_posterior(func, y0, [0, 1], args=(rate,), **saving).corrected[-1],
        odeint_adjoint(func, y0, [0, 1], args=(rate,), **kwargs)[-1],
    ]
    for end in ends:
        assert_close((end[0], *gradients(end[0], rate)), (ONE.cos(), -ONE.sin()), rtol=1e-4, atol=0)
    time, _ = odeint_event(func, y0, 0.0, event_fn=lambda t, y: y[0], args=(rate,), **saving)
    assert_close(
        (time, *gradients(time, rate)), (ONE * math.pi / 2, ONE * -math.pi / 2), rtol=1e-4, atol=0
    )


def test_checkpointing_gives_backpropagations_gradient():
    func, y0, results = MLP(), torch.randn(3, 2, dtype=F64), []
    for checkpoint in (False, True):
        options = {"checkpoint": checkpoint, "per_sample": True}
        results.append(gradients(odeint(func, y0, [0, 1, 5], options=options, **RADAU).sum(), func))
    assert_close(*results, rtol=1e-11, atol=1e-13)


def test_a_jump_and_its_gradient():
    jump = tensor([0.6], requires_grad=True)
    y = odeint(lambda t, y: -y * (t < 0.6), ONE, [0, 1], options={"jump_t": jump}, **RADAU)[-1]
    assert_close(
        (y, gradients(y, jump)[0][0]),
        (ONE * math.exp(-0.6), ONE * -math.exp(-0.6)),
        rtol=1e-5,
        atol=0,
    )


def test_accuracy_on_request_and_derived_bars():
    t = linspace(0, 10, 30)

    def func(t, y):
        return t.cos() - 1e6 * (y - t.sin())

    kwargs = {"method": "radau5", "rtol": 1e-4, "atol": 1e-4}
    plain = estimate_error(odeint, func, 0 * ONE, t, **kwargs)
    error = (plain.mean - t.sin()).abs()
    assert 0.8 < plain.stddev.norm() / error.norm() < 1.3
    assert (
        odeint(func, 0 * ONE, t, options={"global_tolerance": True}, **kwargs) - t.sin()
    ).abs().max() < 2e-4


def test_diffusion_solves_and_differentiates_in_memory_linear_in_the_state():
    def peak(size):
        mode = torch.cos(torch.arange(size, dtype=F64) * (math.pi / 2))
        y0 = (1 + mode).requires_grad_()
        with PeakMemory() as meter:
            y = odeint(
                lambda t, y: 300 * (y.roll(1) + y.roll(-1) - 2 * y) - y,
                y0,
                [0, 1],
                method="radau5",
                rtol=1e-3,
            )
            slope = gradients(y[-1].sum(), y0)[0]
        assert_close((y[-1], slope), (torch.full_like(y0, 1 / math.e),) * 2, rtol=1e-3, atol=0)
        return meter.peak

    assert peak(4000) < 4.5 * peak(1000)


@pytest.mark.parametrize(
    ("func", "y0", "options", "error", "message"),
    [
        (lambda t, y: y**2, ONE, {}, SolverError, "did not converge in the step from t=0"),
        (lambda t, y: y * math.nan, ONE, {}, SolverError, "func is finite"),
        (
            lambda t, y: y.mean(0) - y,
            tensor([[1.0], [2.0]]),
            {"jacobian": "batched"},
            ValueError,
            "couples the members",
        ),
        (
            lambda t, y: y.detach().flip(0),
            tensor([[1.0], [2.0]]),
            {"per_sample": True},
            ValueError,
            "couples the members",
        ),
        (
            lambda t, y: -y,
            torch.ones(100_000),
            {"jacobian": "dense"},
            ValueError,
            "GiB.*'free'.*'batched'",
        ),
        (lambda t, y: -y, ONE, {"jacobian": "fre"}, ValueError, "Did you mean 'free'"),
        (
            lambda t, y: -y,
            torch.ones(3),
            {"jacobian": lambda t, y: y[:2]},
            ValueError,
            r"expected \(3, 3\)",
        ),
    ],
)
def test_what_cannot_work_is_refused(func, y0, options, error, message):
    with pytest.raises(error, match=message):
        odeint(func, y0, [0, 1], method="implicit_euler", options=options)


def test_a_blow_up_is_refused_too():
    with pytest.raises(SolverError, match="blow up"):
        odeint(lambda t, y: y**2, ONE, [0, 2], method="radau5", rtol=1e-3)


@pytest.mark.parametrize("method", ["dopri5", "bosh3"])
@pytest.mark.parametrize("per_sample", [False, True])
def test_explicit_methods_notice_stiffness_early_and_only_then(method, per_sample):
    func, kwargs = (
        Counted(robertson),
        {"method": method, "rtol": 1e-4, "options": {"per_sample": per_sample}},
    )
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"appears stiff.*radau5"):
        warnings.simplefilter("error")
        odeint(func, START[None], [0, 1e4], **kwargs)
    assert func.calls < 3000
    with pytest.raises(SolverError) as caught:  # many steps, but for the sake of accuracy
        kwargs["options"]["max_num_steps"] = 600
        odeint(oscillator, tensor([[1.0, 0.0]]), [0, 1e4], **kwargs)
    assert caught.value.cause == "budget"


def test_tune_chooses_radau5_for_a_stiff_problem():
    found = tune(robertson, START, [0, 40], rtol=1e-3, atol=1e-8)
    assert found.settings["method"] == "radau5" and found.total_calls < 20_000
    assert_close(odeint(robertson, START, [0, 40], **found.settings)[-1], AT_40, rtol=2e-3, atol=0)
