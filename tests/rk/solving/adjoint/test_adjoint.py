"""The continuous adjoint, against backpropagation and closed forms."""

import pytest
import torch
from fields import (
    F64,
    MLP,
    ONE,
    gradients,
    settings,
    tensor,
)
from torch import nn
from torch.testing import assert_close

from torch_gmrk import SolverError, odeint, odeint_adjoint


def test_the_adjoint_warns_of_a_tensor_that_was_not_listed():
    rate = tensor(0.3, requires_grad=True)
    with pytest.warns(UserWarning, match="gives them none.*adjoint_params"):
        odeint_adjoint(lambda t, y: -(2 * rate) * y, ONE, [0, 1], adjoint_params=())
    with pytest.raises(ValueError, match="adjoint_params"):
        odeint_adjoint(lambda t, y: -rate * y, ONE, [0, 1])


def test_the_adjoint_handles_unused_frozen_shared_and_upstream_parameters(device):
    class Field(MLP):
        def forward(self, t, y, extra):
            return self.again(super().forward(t, y)) * extra["rate"] * extra["number"]

    func = Field()
    func.again, func.unused = func.net, nn.Parameter(tensor([1.0]))
    func.net[0].bias.requires_grad_(False)
    func.to(device)
    y0, t = (
        torch.randn(3, 2, dtype=F64, device=device, requires_grad=True),
        tensor([0.2, 0.5, 1], requires_grad=True),
    )
    sources, results = [y0, t, *(p for p in func.parameters() if p.requires_grad)], []
    for solve in (odeint, odeint_adjoint):
        extra = {"rate": func.net[0].weight.sum().cos(), "number": 2}
        y = solve(func, y0, t, rtol=1e-10, atol=tensor([1e-10, 1e-11]), args=(extra,))
        results.append(gradients(y.sin().sum(), *sources))
    assert_close(*results, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "kwargs", [{"rtol": tensor([1e-8, 1e-9])}, {**settings("rk4", 0.02), "rtol": None}]
)
def test_the_adjoint_takes_the_tolerances_that_the_forward_solve_takes(kwargs):
    rate, y0 = tensor(1.0, requires_grad=True), (torch.ones(3, dtype=F64), tensor(1.0))
    y = odeint_adjoint(lambda t, y, k: (-k * y[0], -y[1]), y0, [0, 1], args=(rate,), **kwargs)
    assert_close(gradients(y[0][-1].sum(), rate)[0], -3 * (-rate).exp(), rtol=1e-6, atol=0)


def test_the_adjoint_of_a_complex_state_with_a_real_parameter():
    inputs = torch.tensor([1 + 2j], dtype=torch.complex128), tensor([0.0, 1.0]), tensor(0.7)
    y0, t, rate = (x.requires_grad_() for x in inputs)
    y = odeint_adjoint(lambda t, y, w: (1j * w - t) * y, y0, t, args=(rate,))[-1]
    exact = y0 * (1j * rate * (t[1] - t[0]) - (t[1] ** 2 - t[0] ** 2) / 2).exp()
    assert_close(
        *(gradients((x.real + 2 * x.imag).sum(), *inputs) for x in (y, exact)), rtol=1e-5, atol=1e-6
    )


def test_the_adjoint_warns_of_a_tensor_that_is_used_only_late():
    func, rate = MLP(), tensor(1.0, requires_grad=True)
    late = lambda t, y: func(t, y) * (rate if t > 0.5 else 1)  # noqa: E731
    y = odeint_adjoint(late, tensor([1.0, 0.0]), [0, 1], adjoint_params=func.parameters())
    with pytest.warns(UserWarning, match="gives them none"):
        y.sum().backward()


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"options": {"per_sample": True}}, "does not support per-sample"),
        ({"options": {"checkpoint": True}}, "two ways"),
        ({"adjoint_method": "rk5"}, "Did you mean 'rk4'"),
        ({"adjoint_method": "rk4", "options": {"first_step": 0.1}}, "Pass adjoint_options"),
        ({"adjoint_options": {"norm": "semi"}}, "Did you mean 'seminorm'"),
    ],
)
def test_bad_adjoint_settings_fail_before_the_solve(kwargs, message):
    with pytest.raises(ValueError, match=message):
        odeint_adjoint(MLP(), tensor([[1.0, 0.0]]), [0, 1], **kwargs)


@pytest.mark.parametrize("method", ["dopri5", "adaptive_heun"])
def test_a_failure_of_the_backward_solve_says_that_it_is_one(method):
    y0, kwargs = tensor(1.0, requires_grad=True), {"rtol": 1e-2, "atol": 1e-2, "method": method}
    y = odeint_adjoint(lambda t, y: -500 * (y - t.cos()), y0, [0, 2], adjoint_params=(), **kwargs)
    with pytest.raises(SolverError, match=r"backward solve failed.*checkpoint"):
        y[-1].backward()


def test_it_warns_once_the_reconstruction_has_drifted():
    def slope(solve, t):
        rate = tensor(30.0, requires_grad=True)
        y = solve(lambda t, y, k: k * (t.cos() - y).sin(), ONE, t, args=(rate,), rtol=1e-6)
        return gradients(y[-1], rate)[0]

    exact = slope(odeint, [0, 3])
    assert abs(slope(odeint_adjoint, torch.linspace(0, 3, 31)) / exact - 1) < 1e-2
    with pytest.warns(UserWarning, match=r"gradient may be wrong.*checkpoint"):
        assert abs(slope(odeint_adjoint, [0, 3]) / exact - 1) > 0.1


def test_sparse_tensors_work_or_are_refused():
    table, matrix = nn.Embedding(3, 2, sparse=True).double(), torch.eye(2, dtype=F64).to_sparse()

    def func(t, y, matrix, table):
        return -(matrix @ y) * table(torch.tensor([1])).T

    y0 = torch.ones(2, 1, dtype=F64)
    results = [
        gradients(solve(func, y0, [0, 1], args=(matrix, table)).sum(), table)[0].to_dense()
        for solve in (odeint, odeint_adjoint)
    ]
    assert_close(*results, rtol=1e-5, atol=0)
    with pytest.raises(TypeError, match=r"sparse_coo.*checkpoint"):
        odeint_adjoint(func, y0, [0, 1], args=(matrix.requires_grad_(), table))
