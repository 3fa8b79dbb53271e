"""What a solve accepts as times, options and tolerances, and how it refuses the rest."""

import math

import numpy as np
import pytest
import torch
from fields import (
    ONE,
    decay,
    settings,
    tensor,
)
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_posterior


@pytest.mark.parametrize("solve", [odeint, odeint_posterior])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"func": lambda t, y: y[:1]}, r"func returned shape \(1,\) for a state of shape \(2,\)"),
        ({"func": lambda t, y: None}, "func returned NoneType"),
        ({"func": lambda t, y: 1j * y}, "make y0 complex"),
        ({"func": 3}, "func must be callable"),
        ({"t": []}, "t is empty"),
        ({"t": [0, 2, 1, 3]}, r"t must be sorted.*t\[1\] is 2 and t\[2\] is 1"),
        ({"t": [0, math.nan]}, "t must be finite"),
        ({"t": 1.0}, "t must have shape"),
        ({"t": "later"}, "t must be a tensor"),
        ({"method": "dorpi5"}, "Unknown method 'dorpi5'. Did you mean 'dopri5'"),
        ({"y0": torch.ones(2, dtype=torch.int64)}, "y0 must be floating"),
        ({"y0": 1.0}, "y0 must be a tensor"),
        ({"y0": (ONE, ONE), "func": lambda t, y: (y[0],)}, "func must have 2 parts"),
        ({"y0": {"a": ONE}, "func": lambda t, y: {"b": ONE}}, r"keys \['a'\]"),
        ({"args": ONE}, "args must be a tuple"),
        ({"rtol": -1}, "rtol must not be negative"),
        ({"atol": torch.ones(3)}, "atol has shape"),
        ({"options": {"first_step": 0}}, "first_step must be positive"),
        ({"options": {"interp": "cubik"}}, "Did you mean 'cubic'"),
        ({"options": {"on_failure": "nan"}}, "needs per_sample"),
        ({"method": "rk4", "options": {"step_size": -0.1}}, "step_size must be positive"),
        ({"method": "rk4", "options": {"grid_constructor": lambda *_: [0, 0.5]}}, r"to t\[-1\]"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_named(solve, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**{"func": decay, "y0": torch.ones(2), "t": [0, 1], **changes})


def test_an_unknown_or_unused_option_warns():
    with pytest.warns(UserWarning, match="'stepsize'. Did you mean 'step_size'"):
        odeint(decay, ONE, [0, 1], method="rk4", options={"stepsize": 0.1})
    with pytest.warns(UserWarning, match="'step_size' is ignored by 'dopri5'"):
        odeint(decay, ONE, [0, 1], options={"step_size": 0.1})


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.parametrize(
    "t",
    [[0, 1, 2], (0.0, 1, 2), range(3), np.arange(3), np.arange(3.0)[::-1][::-1], torch.arange(3)],
    ids=type,
)
@pytest.mark.parametrize("shape", [(), (0, 3), (2,)])
def test_times_and_states_of_any_kind(t, shape, method, device):
    y = odeint(decay, torch.ones(shape, device=device), t, **settings(method))
    assert_close(y.cpu(), (-torch.arange(3.0)).exp().view(3, *[1] * len(shape)).expand(3, *shape))


def test_the_callers_tensors_and_options_are_never_changed():
    y0, t, options = (
        tensor([1.0, 2.0]),
        tensor([1.0, 0.0]),
        {"step_t": tensor([0.5]), "first_step": 0.1},
    )
    y = odeint(lambda t, y: -y.requires_grad_(), y0, t, options=options)
    y.detach().zero_()
    assert y0.tolist() == [1, 2] and not y0.requires_grad and t.tolist() == [1, 0]
    assert options == {"step_t": 0.5, "first_step": 0.1}
