"""GMRKStep as a module."""

import copy
import pickle

import pytest
import torch
from fields import METHODS, MLP, riccati, tensor
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torch_gmrk import GMRKStep, odeint_posterior


@pytest.mark.parametrize("h", [0.4, -0.4])
@pytest.mark.parametrize("method", METHODS)
def test_a_step_is_differentiable_in_its_start_state_size_and_query_times(method, h):
    def outputs(t0, y0, h, t):
        post = GMRKStep(riccati, method)(t0, y0, h)
        return post.mean, post.stddev * 1e3, post(t).mean, post(t).stddev * 1e3

    inputs = [tensor(x, requires_grad=True) for x in (0.3, [0.7, 1.2], h, [-0.3, 0.17, 0.41, 0.9])]
    assert gradcheck(outputs, inputs)
    assert gradgradcheck(lambda *x: outputs(*x)[2], inputs, fast_mode=True)


def test_floats_and_tensors_give_the_same_step(device):
    step, y0 = GMRKStep(MLP().to(device)), torch.randn(3, 2, dtype=torch.float64, device=device)
    a, b = step(1, y0, 0.25), step(tensor(1.0), y0, tensor(0.25, device=device))
    assert_close((a.t, a.mean, a.stddev), (b.t.cpu(), b.mean, b.stddev))
    assert a.t.tolist() == [1, 1.25]


@pytest.mark.parametrize("method", ["gmrk2", "rk4"])
def test_a_step_equals_a_solve_of_one_step(method):
    y0, t = {"a": tensor([1.0, 2.0]), "b": tensor(0.5)}, [0, 0.2, 0.5]
    func = lambda t, y: {"a": -y["a"] * y["b"], "b": t - y["b"]}  # noqa: E731
    step = GMRKStep(func, method)(0.0, y0, 0.5)
    solve = odeint_posterior(func, y0, t, method=method, options={"step_size": 1}, mode="restart")
    for key in y0:
        assert_close(step[key](t).mean, solve[key].mean)
        assert_close(step[key](t).covariance(), solve[key].covariance(), rtol=1e-9, atol=0)


def test_a_trainable_scale_is_a_parameter_and_a_fixed_one_a_buffer():
    step = GMRKStep(MLP(), calibration=torch.nn.Parameter(tensor([1.0, 2.0])))
    stddev = step(0.0, tensor([1.0, 0.0]), 0.5).stddev
    stddev.sum().backward()
    assert_close(step.calibration.grad * step.calibration, stddev[1])
    assert (
        GMRKStep(MLP(), calibration=tensor(2.0)).float().state_dict()["calibration"].dtype
        == torch.float32
    )


def test_a_step_survives_copying():
    step, y0 = GMRKStep(MLP(), "gmrk3", u=0.2, v=0.9), tensor([1.0, 0.0])
    for twin in (copy.deepcopy(step), pickle.loads(pickle.dumps(step))):
        assert torch.equal(twin(0.0, y0, 0.5).stddev, step(0.0, y0, 0.5).stddev)
    assert "u=0.2" in repr(step)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("gmrk2", {"alpha": 0}, r"alpha must lie in \(0, 1\]"),
        ("gmrk2", {"alpha": 1.5}, "alpha must lie"),
        ("gmrk2", {"alpha": float("nan")}, "alpha must lie"),
        ("gmrk2", {"alpha": tensor(0.5, requires_grad=True)}, "takes no gradient"),
        ("gmrk2", {"alpah": 0.5}, "Did you mean 'alpha'"),
        ("gmrk3", {"u": 0.5, "v": 0.5}, "must differ"),
        ("gmrk3", {"u": 2 / 3, "v": 0.5}, "u must not be 2/3"),
        ("gmrk3", {"v": -1}, "v must lie"),
        ("rk4", {"alpha": 0.5}, "takes no parameters"),
        ("gmkr3", {}, "Did you mean 'gmrk3'"),
        ("dopri8", {}, "has no posterior"),
        ("rk4", {"calibration": "global"}, "odeint_posterior"),
        ("rk4", {"calibration": -1.0}, "not negative"),
    ],
)
def test_invalid_arguments_are_named(method, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GMRKStep(riccati, method, **arguments)
