"""`odeint_dense`."""

import pytest
from fields import (
    METHODS,
    linspace,
    oscillator,
    riccati,
    settings,
    tensor,
)
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_dense


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("end", [2.0, -2.0])
def test_dense_output_equals_a_solve_through_the_same_times(method, end, device):
    y0, t = (tensor([1.0, 0.0], device=device), tensor(2.0, device=device)), linspace(0, end, 13)
    func = lambda t, y, rate: (oscillator(t, y[0]), -rate * y[1])  # noqa: E731
    kwargs = {"args": (0.5,), **settings(method, 0.3)}
    solution, expected = odeint_dense(func, y0, 0, end, **kwargs), odeint(func, y0, t, **kwargs)
    assert_close(solution(t.flip(0)), tuple(x.flip(0) for x in expected), rtol=0, atol=1e-14)
    assert_close(solution(float(t[5])), tuple(x[5] for x in expected), rtol=0, atol=1e-14)
    with pytest.raises(ValueError, match="outside the solved interval"):
        solution(-end)


def test_dense_output_and_the_step_size_are_differentiable():
    def states(y0, t0, t, size):
        return odeint_dense(riccati, y0, t0, 1.0, method="rk4", options={"step_size": size})(t)

    assert gradcheck(states, [tensor(x, requires_grad=True) for x in (1.0, 0.05, [0.5, 0.2], 0.3)])
