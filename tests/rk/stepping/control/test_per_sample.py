"""Members of a batch with their own steps and times."""

import math

import pytest
import torch
from fields import F64, Counted, gradients, linspace, settings, tensor
from torch.testing import assert_close

from torch_gmrk import SolverError, odeint, odeint_dense, odeint_posterior

TIMES = tensor(
    [[0, 0.4, 1, 1.3], [0, 2, 5, 5], [1, 0.7, 0.7, 0.2], [3, 3, 3, 3], [0, 0.2, 0.2, 0.2]]
).T


def van_der_pol(t, y, mu):
    x, v = y["x"], y["v"].squeeze(-1)
    return {"x": v, "v": (mu * (1 - x**2) * v - x + t.sin()).unsqueeze(-1)}


@pytest.mark.parametrize(
    ("mode", "calibration", "dense"),
    [
        ("chain", "global", False),
        ("chain", "global", True),
        ("chain", "local", False),
        ("chain", "local", True),
        ("chain", 2.0, False),
        ("restart", "local", False),
    ],
)
@pytest.mark.parametrize(
    "kwargs",
    [
        settings("dopri5", tolerance=1e-4),
        settings("bosh3", tolerance=1e-3, jump_t=[0.5], step_t=[4.0]),
        settings("rk4", 0.15),
        settings("heun2", 0.15, interp="cubic"),
        {"method": "euler", "options": {}},
    ],
    ids=lambda kwargs: kwargs["method"],
)
def test_each_member_equals_its_solo_solve(kwargs, mode, calibration, dense, device):
    kwargs = {"mode": mode, "calibration": calibration, "dense": dense, **kwargs}
    mu, t = (
        tensor([0.1, 2, 1, 1, 0.5], device=device).requires_grad_(),
        TIMES.clone().requires_grad_(),
    )
    x, v = torch.randn(5, dtype=F64, device=device), torch.randn(5, 1, dtype=F64, device=device)
    batch = odeint_posterior(van_der_pol, {"x": x, "v": v}, t, args=(mu,), **kwargs)["v"]
    together = gradients(batch.mean.sum() + batch.stddev.sum(), mu, t)
    value, middle = batch.sample().detach(), TIMES.mean(0, keepdim=True)
    for i in range(5):
        solo = odeint_posterior(
            van_der_pol, {"x": x[i], "v": v[i]}, t[:, i], args=(mu[i],), **kwargs
        )["v"]
        assert_close(batch.mean[:, i], solo.mean, rtol=1e-9, atol=1e-11)
        assert_close(batch.stddev[:, i], solo.stddev, rtol=1e-6, atol=1e-14)
        assert_close(batch.covariance()[i], solo.covariance(), rtol=1e-5, atol=1e-22)
        assert_close(batch.log_prob(value, 1e-3)[i], solo.log_prob(value[:, i], 1e-3))
        assert (batch.stats.accepted[i], batch.stats.rejected[i]) == (
            solo.stats.accepted,
            solo.stats.rejected,
        )
        if dense:
            assert_close(
                batch(middle).stddev[:, i], solo(middle[:, i]).stddev, rtol=1e-6, atol=1e-14
            )
        alone = gradients(solo.mean.sum() + solo.stddev.sum(), mu, t)
        assert_close(
            [g[..., i] for g in together], [g[..., i] for g in alone], rtol=1e-6, atol=1e-8
        )


@pytest.mark.parametrize(
    "kwargs", [settings("dopri5"), settings("euler"), settings("rk4")], ids=str
)
def test_a_finished_member_stays_in_its_interval_and_out_of_the_gradient(kwargs):
    t, rate = tensor([[0, 1], [0.5, 2], [0.5, 5]]), tensor(1.0, requires_grad=True)
    func = Counted(lambda now, y: -rate * y * ((t[-1] - now).sqrt() + (now - t[0]).sqrt()))
    post = odeint_posterior(func, tensor([1.0, 1.0]), t, **kwargs)
    seen = torch.stack(func.times)
    assert seen.shape[1:] == (2,) and ((seen >= t[0]) & (seen <= t[-1])).all()
    assert gradients(post.mean.sum() + post.stddev.sum(), rate)[0].isfinite()


def test_an_easy_member_is_untouched_by_a_hard_or_a_broken_one():
    def solve(rates, **options):
        options = {"per_sample": True, **options}
        y0 = torch.ones(len(rates), dtype=F64)
        return odeint_posterior(lambda t, y: -tensor(rates) * y, y0, [0, 0.3, 1], options=options)

    alone, mixed, broken = solve([1]), solve([1, 1000]), solve([1, math.nan], on_failure="nan")
    for post in (mixed, broken):
        assert_close(
            (post.mean[:, :1], post.stddev[:, :1]), (alone.mean, alone.stddev), rtol=1e-6, atol=0
        )
        assert post.stats.accepted[0] == alone.stats.accepted[0]
    assert mixed.stats.accepted[1] > 20 * mixed.stats.accepted[0]
    assert broken.stats.failures == {1: "non-finite"} and broken.mean[1:, 1].isnan().all()
    with pytest.raises(SolverError, match="Batch member 1 stopped") as caught:
        solve([1, math.nan])
    assert caught.value.members == (1,)


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("calibration", ["global", "local"])
def test_failed_members_yield_nan_from_there_on_and_leave_the_gradient_alone(
    calibration, checkpoint
):
    def solve(y0):
        options = {"per_sample": True, "on_failure": "nan", "checkpoint": checkpoint}
        return odeint_posterior(
            lambda t, y: rate * y**2,
            torch.tensor(y0),
            [0, 0.5, 2],
            rtol=1e-3,
            options=options,
            calibration=calibration,
        )

    rate = torch.tensor(1.0, requires_grad=True)
    post, alone = solve([1.0, math.nan, -1.0]), solve([-1.0])
    assert post.stats.failures == {0: "blow-up", 1: "non-finite"}
    assert (
        post.mean[:, 0].isnan().tolist()
        == post.stddev[:, 0].isnan().tolist()
        == [False, False, True]
    )
    assert_close(post.mean[1, 0], torch.tensor(2.0), rtol=1e-2, atol=0)
    losses = (p.mean[:, -1].sum() + p.stddev[:, -1].sum() for p in (post, alone))
    assert_close(*(gradients(loss, rate) for loss in losses), rtol=1e-4, atol=0)


def test_a_batch_in_which_every_member_fails():
    options = {"per_sample": True, "on_failure": "nan"}
    post = odeint_posterior(lambda t, y: y * math.nan, torch.ones(2), [0, 1], options=options)
    assert (
        post.mean[1].isnan().all()
        and post.stddev[1].isnan().all()
        and len(post.stats.failures) == 2
    )


def test_dense_output_a_custom_norm_and_callbacks_per_member():
    func, sizes, rates = Counted(lambda t, y: -rates * y), [], tensor([[1.0], [5.0]])
    func.callback_accept_step = lambda t0, y0, dt: sizes.append(dt)
    options = {"norm": lambda x: x.abs().amax(1)}
    solution = odeint_dense(
        func, torch.ones(2, 3, dtype=F64), 0, tensor([1.0, 2.0]), options=options
    )
    t = linspace(0, 1, 4)[:, None] * tensor([1.0, 2.0])
    assert_close(solution(t), (-rates * t[..., None]).exp().expand(4, 2, 3), rtol=0, atol=1e-6)
    assert_close(sum(sizes), tensor([1.0, 2.0]))


@pytest.mark.parametrize(
    ("y0", "t", "kwargs", "message"),
    [
        (torch.ones(3), torch.zeros(2, 4), {}, r"\(T, 3\)"),
        (torch.ones(()), [0, 1], {"options": {"per_sample": True}}, "axis 0"),
        ((torch.ones(2), torch.ones(3)), torch.zeros(2, 2), {}, "axis 0"),
        (torch.ones(2), [[0, 0], [1, 2], [2, 1]], {}, "of member 1"),
        (
            torch.ones(2),
            [[0, 0], [1, 2]],
            {"options": {"norm": torch.norm}},
            "one value per member",
        ),
        (torch.ones(2), [[0, 0], [1, 2]], {"method": "dopri8"}, "does not support t of shape"),
        (torch.ones(2), [[0, 0], [1, 2]], {"method": "euler", "mode": "smooth"}, "per-sample"),
    ],
)
def test_what_is_not_supported_is_explained(y0, t, kwargs, message):
    with pytest.raises(ValueError, match=message):
        (odeint_posterior if "mode" in kwargs else odeint)(lambda t, y: -y, y0, t, **kwargs)
