"""`post.error` and `post.corrected`, against closed forms."""

import pytest
import torch
from fields import (
    F64,
    MLP,
    ONE,
    circle,
    decay,
    linspace,
    oscillator,
    settings,
    tensor,
    wobble,
    wobble_solution,
)
from torch.testing import assert_close

from torch_gmrk import GMRKStep, odeint_posterior


def assert_corrects(post, exact):
    true = post.mean - exact
    assert post.error.shape == true.shape and post.error.dtype == true.dtype
    assert (post.error - true).norm() < 0.1 * true.norm()
    assert torch.equal(post.corrected, post.mean - post.error)


@pytest.mark.parametrize("end", [3, -3])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("method", "mode"),
    [("euler", "chain"), ("rk4", "chain"), ("bosh3", "chain"), ("gmrk1", "continue")],
)
def test_the_corrected_value_is_ten_times_as_accurate(method, mode, dense, end, device):
    t, kwargs = linspace(0, end, 16), settings(method, 0.05, 1e-8)
    post = odeint_posterior(
        wobble, ONE.to(device), t[[0, -1]] if dense else t, mode=mode, dense=dense, **kwargs
    )
    assert_corrects((post(t) if dense else post).to("cpu"), wobble_solution(t))


def test_structured_and_complex_states_with_their_own_steps():
    t = torch.stack([linspace(0, 1, 5), linspace(0, -3, 5)], 1)
    y0 = {"z": torch.ones(2, dtype=torch.complex128), "w": torch.ones(2, 3, dtype=torch.complex128)}
    post = odeint_posterior(
        lambda t, y: {"z": 1j * y["z"], "w": -y["w"] / 2}, y0, t, **settings("midpoint", 0.125)
    )
    assert_corrects(post["z"], (1j * t).exp())
    assert_corrects(post["w"], (-t / 2).exp()[..., None])


def test_they_follow_to_and_detach_and_are_differentiable_unless_detached():
    def solve(y0, **kwargs):
        return odeint_posterior(wobble, y0, [0, 0.4, 1], **settings("midpoint", 0.25), **kwargs)

    y0 = tensor([1.0, 0.5], requires_grad=True)
    assert torch.autograd.gradcheck(lambda y0: (solve(y0).error, solve(y0).corrected), y0)
    post = solve(y0)
    assert_close(post.to(torch.float32).error, post.error.float())
    assert not post.detach().corrected.requires_grad
    assert not solve(y0, detach_stddev=True).error.requires_grad


@pytest.mark.parametrize("name", ["error", "corrected"])
def test_other_calibrations_say_what_is_needed(name):
    for post in (
        odeint_posterior(decay, ONE, [0, 1], calibration="local"),
        GMRKStep(decay)(0, ONE, 1),
    ):
        with pytest.raises(ValueError, match="calibration='global'"):
            getattr(post, name)


def test_a_lost_solution_has_no_corrected_value_even_where_the_solves_agree_again():
    t = tensor([0, 1, 2500])
    post = odeint_posterior(oscillator, tensor([1.0, 0.0]), t, **settings("rk4", 2.5))
    assert post.error[-1].abs().max() < 0.1 and post.corrected[-1].isnan().all()
    assert torch.equal(post.corrected[0], circle(t[0]))


def test_one_lost_row_of_a_batch_spares_the_others():
    rates = tensor([0.1] * 9 + [9.0])[:, None]
    y0 = tensor([[1.0, 0.0]] * 10)
    post = odeint_posterior(
        lambda t, y: rates * oscillator(t, y), y0, [0, 10], **settings("rk4", 0.25)
    )
    assert post.corrected[-1].isnan().any(1).tolist() == [False] * 9 + [True]


def test_elements_that_stay_near_zero_are_not_lost():
    y0 = torch.randn(500, 8, dtype=F64).relu()
    assert odeint_posterior(MLP(8), y0, [0, 2], **settings("euler", 0.5)).corrected.isfinite().all()


def test_a_failed_member_has_no_error():
    options = {"per_sample": True, "on_failure": "nan"}
    post = odeint_posterior(lambda t, y: y**2, tensor([0.1, 1.0]), [0, 2], options=options)
    assert post.corrected[-1].isnan().tolist() == post.error[-1].isnan().tolist() == [False, True]
