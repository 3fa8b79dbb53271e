"""What func is given, and what it may do and return."""

import pytest
import torch
from fields import (
    F64,
    linspace,
    settings,
)
from torch.testing import assert_close

from torch_gmrk import odeint


@pytest.mark.parametrize(("dtype", "start"), [(torch.float32, 1e6), (torch.bfloat16, 0.0)])
def test_a_func_that_needs_time_in_its_own_dtype_gets_it_with_a_warning(dtype, start):
    layer = torch.nn.Linear(3, 2).to(dtype)
    with pytest.warns(UserWarning, match="gets times rounded"):
        y = odeint(
            lambda t, y: layer(torch.cat([y, 0 * t[None]])),
            torch.ones(2, dtype=dtype),
            [start, start + 1],
            **settings("rk4"),
        )
    assert y.dtype == dtype and y.isfinite().all()


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.parametrize("inference", [False, True])
def test_a_func_may_return_or_overwrite_its_input_or_reuse_a_buffer(method, inference):
    buffer, t = torch.empty(2, dtype=F64), linspace(0, 1, 4)
    reusing = [lambda t, y: buffer.copy_(y), lambda t, y: buffer.copy_(y)[:]]
    for func in (lambda t, y: y, lambda t, y: -y.neg_(), *reusing):
        with torch.inference_mode(inference):
            y = odeint(func, torch.ones(2, dtype=F64), t, **settings(method))
        assert_close(y[:, 0], t.exp(), rtol=1e-5, atol=0)
