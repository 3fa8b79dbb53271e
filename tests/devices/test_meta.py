"""Device discipline, as far as it can be checked without a GPU."""

import numpy as np
import pytest
import torch
from fields import MODES, linspace, settings
from meters import Traffic
from torch._subclasses import FakeTensorMode

from torch_gmrk import GMRKStep, losses, odeint, odeint_adjoint, odeint_posterior

SETUPS = [(mode, c, False) for mode in MODES for c in (None, 1.0)] + [
    ("chain", "local", False),
    ("chain", "global", True),
    ("chain", "local", True),
    ("restart", "local", True),
]
every_setup = pytest.mark.parametrize("setup", SETUPS, ids=str)


def solve(setup, y0, steps=4, method="heun3", dense=False, **options):
    mode, calibration, per_sample = setup
    t = np.array([0, 0.37, 0.5, 0.81, 1])
    if per_sample:
        t = t[:, None] * (1 + np.arange(len(y0)) % 2)
    kwargs = settings(method, 1 / steps, **options)
    return odeint_posterior(
        lambda t, y: -y.sin(), y0, t, mode=mode, calibration=calibration, dense=dense, **kwargs
    )


def everything(post):
    value = post.mean.detach()
    results = (
        post.mean,
        post.stddev,
        post.covariance(),
        post.rsample((2,)),
        post.log_prob(value, 0.1),
    )
    return [*results, losses.gaussian_nll(post, value, 0.1), losses.variance_penalty(post)]


@every_setup
@pytest.mark.parametrize("checkpoint", [False, True])
def test_forward_and_backward_stay_on_the_device_and_out_of_float64(setup, checkpoint):
    y0 = torch.ones(3, 2, device="meta", requires_grad=True)
    with Traffic() as traffic:
        post = solve(setup, y0, dense=not checkpoint, checkpoint=checkpoint)
        results = everything(post) + ([] if checkpoint else everything(post([0.6, 0.2])))
        sum(result.sum() for result in results).backward()
    assert all(result.is_meta for result in [*results, y0.grad])
    assert traffic.reads == 0 and torch.float64 not in traffic.dtypes


def test_a_step_and_the_adjoint_stay_on_the_device():
    layer, y0 = torch.nn.Linear(2, 2, device="meta"), torch.ones(3, 2, device="meta")
    func, t = lambda t, y: layer(y) * t, linspace(0, 1, 3)
    with Traffic() as traffic:
        post = GMRKStep(func)(0.0, y0, torch.ones((), device="meta"))
        y = odeint_adjoint(func, y0, t, adjoint_params=layer.parameters(), **settings("rk4", 0.3))
        (post.rsample().sum() + y.sum()).backward()
    assert layer.weight.grad.is_meta and traffic.reads == 0 and torch.float64 not in traffic.dtypes


@every_setup
@pytest.mark.parametrize("dense", [False, True])
def test_forward_on_fake_cuda_tensors(setup, dense):
    with FakeTensorMode(allow_non_fake_inputs=True):
        post = solve(setup, torch.ones(3, 2, device="cuda"), dense=dense)
        results = everything(post([0.6, 0.2]) if dense else post)
    assert all(result.device.type == "cuda" for result in results)


def test_a_step_and_the_adjoint_on_fake_cuda_tensors():
    # In a CPU build of PyTorch, autograd aborts the process on a fake CUDA tensor.
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        func, y0 = lambda t, y: -y * t, torch.ones(3, 2, device="cuda")
        results = everything(GMRKStep(func)(0.0, y0, 0.1)([0.05, -1]))
        results.append(odeint_adjoint(func, y0, [0, 0.3, 1], adjoint_params=(), **settings("rk4")))
        results.append(odeint(func, y0, torch.linspace(0, 1, 4), method="rk4"))
    assert all(result.device.type == "cuda" for result in results)


def measure(*args, batch=2, **kwargs):
    with Traffic() as traffic:
        stats = solve(args[0], torch.ones(batch, 3, device="meta"), *args[1:], **kwargs).stats
    return traffic, stats


@every_setup
def test_a_fixed_grid_makes_a_constant_number_of_copies(setup):
    few, many = (measure(setup, steps)[0] for steps in (16, 160))
    assert few.uploads == many.uploads > 0 and many.operations > 3 * few.operations


@pytest.mark.parametrize("setup", [s for s in SETUPS if s[0] in ("chain", "restart")], ids=str)
def test_an_adaptive_solve_reads_once_per_attempt_whatever_the_batch(setup):
    small, large = (measure(setup, method="dopri5", batch=b, first_step=0.1) for b in (2, 200))
    traffic, stats = large
    assert traffic.reads == (stats.calls - 1) / 6 > 5
    assert traffic.largest_read == (200 if setup[2] else 1)
    assert traffic.operations == small[0].operations and torch.float64 not in traffic.dtypes


def test_a_step_of_rk4_launches_one_kernel_per_weight_besides_func_and_its_copies():
    def operations(steps):
        with Traffic() as traffic:
            odeint(
                lambda t, y: -y, torch.ones(5, device="meta"), [0, 1], **settings("rk4", 1 / steps)
            )
        return traffic.operations

    copies = 4 + 4 + 1  # of each time, each result, and the state at the start
    assert operations(20) - operations(10) == 10 * (4 + 10 + copies)


def test_the_default_device_does_not_move_the_host_arithmetic():
    with torch.device("meta"):
        results = everything(solve(("continue", None, False), torch.ones(3, 2)))
    assert all(result.is_meta for result in results)
