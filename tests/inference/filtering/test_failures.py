"""What the filter says when a member leaves func's domain, or diverges."""

import pytest
import torch
from fields import F64, gradients, linspace, tensor
from torch.testing import assert_close

from torch_gmrk import SolverError, odeint, odeint_filter

T = linspace(0, 3, 13)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("method", ["rk4", "dopri5", "radau5"])
def test_the_error_names_an_update_that_pushes_a_tank_below_zero(method, covariance):
    data = ((1 - T / 4) ** 2).unsqueeze(1)
    data[8] = -0.3
    given = {"noise_std": 0.05, "process_std": 0.5, "method": method, "covariance": covariance}
    with pytest.raises(
        SolverError, match=r"t=2 the measurement update.*transformed state"
    ) as caught:
        odeint_filter(lambda t, y: -y.sqrt() / 2, tensor([1.0]), T, data, **given)
    assert caught.value.outputs[:8].isfinite().all()


@pytest.mark.parametrize("solve", ["full", "diagonal", "odeint"])
@pytest.mark.parametrize("method", ["rk4", "midpoint"])
def test_a_member_that_diverges_under_fixed_steps_stays_out_of_the_gradients(solve, method, device):
    rate, scale = (tensor(x).to(device).requires_grad_() for x in (1.0, 0.01))
    y0, found = tensor([[0.2], [30.0], [-1.0]]).to(device), []
    solver = {"method": method, "options": {"per_sample": True, "on_failure": "nan"}}
    for rows in ([0, 1, 2], [0, 2]):
        given = lambda t, y: rate * y**2, y0[rows], T
        if solve == "odeint":
            loss = scale * odeint(*given, **solver)[-1, :, 0]
        else:
            data = torch.zeros(len(T), len(rows), 1, dtype=F64)
            scales = {"noise_std": 100 * scale, "process_std": scale, "calibration": 0}
            data[1:6] = torch.nan
            out = odeint_filter(*given, data, covariance=solve, **scales, **solver)
            assert list(out.stats.failures) == [1] * (len(rows) - 2)
            loss = out.log_likelihood
        found.append((loss, gradients(loss.nansum(), rate)))
    assert found[0][0][1].isnan()
    assert_close((found[0][0][::2], found[0][1]), found[1])


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_without_on_failure_a_diverging_member_gives_a_warning(covariance):
    y0, given = tensor([[0.2], [30.0]]), {"method": "rk4", "covariance": covariance}
    with pytest.warns(UserWarning, match="1 of 2 members, first for member 1.*on_failure"):
        out = odeint_filter(lambda t, y: y**2, y0, T, process_std=0.1, **given)
    assert out.stats.failures == {1: "non-finite"} and out.smoothed.stddev[:, 0].isfinite().all()
