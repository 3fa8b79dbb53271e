"""func's precision is judged by what it does, and not by whether autocast is on."""

import pytest
import torch
from fields import MLP, Counted
from torch.autograd.graph import saved_tensors_hooks
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_filter

T = torch.linspace(0, 2, 5)


def van_der_pol(t, y):
    return torch.stack([y[1], 5 * (1 - y[0] ** 2) * y[1] - y[0]])


def bands(func, y0):
    return odeint_filter(func, y0, T, y0_std=0.1, process_std=0.1, rtol=1e-5).smoothed.stddev


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "solve",
    [
        lambda func, y0: odeint(func, y0, T, method="radau5", rtol=1e-6),
        lambda func, y0: odeint(func, y0, T, method="implicit_euler", options={"step_size": 0.05}),
        bands,
    ],
    ids=["radau5", "implicit_euler", "filter"],
)
def test_autocast_changes_nothing_for_a_func_that_it_does_not_affect(solve, dtype):
    y0 = torch.tensor([2.0, 0.0], dtype=dtype)
    with torch.autocast("cpu", torch.bfloat16):
        found = solve(van_der_pol, y0)
    assert_close(found, solve(van_der_pol, y0), rtol=0, atol=0)


def test_autocast_costs_the_filter_no_memory_for_a_func_that_it_does_not_affect():
    def saved_bytes():
        sizes, y0 = [], torch.randn(16, 2, generator=torch.manual_seed(0), requires_grad=True)
        with saved_tensors_hooks(lambda x: sizes.append(x.nbytes) or x.detach(), lambda x: x):
            bands(lambda t, y: y.flip(-1).sin() - y, y0)
        return sum(sizes)

    with torch.autocast("cpu", torch.bfloat16):
        found = saved_bytes()
    assert found == saved_bytes() > 0


@pytest.mark.parametrize("method", ["dopri5", "radau5"])
def test_a_tolerance_below_funcs_precision_is_warned_of_once(method):
    func, y0 = Counted(MLP(dtype=torch.float32)), torch.randn(4, 2)
    with torch.autocast("cpu", torch.bfloat16):
        odeint(func, y0, T / 20, rtol=1e-3, atol=1e-3, method=method)
        with pytest.warns(UserWarning, match="below the precision of func.*bfloat16") as caught:
            odeint(func, y0, T / 20, method=method)
    assert len(caught) == 1
