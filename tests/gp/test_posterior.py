"""What a Posterior offers, in every mode."""

import copy
import math
import pickle

import pytest
import torch
from fields import F64, MLP, MODES, decay, gradients, linspace, riccati, settings, tensor
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close

from torch_gmrk import odeint, odeint_posterior

T = [0, 0.1, 0.22, 0.3, 0.6, 0.71, 1.63, 1.7]
SETUPS = [
    ("chain", "dopri5", "global"),
    ("chain", "bosh3", "local"),
    ("chain", "rk4", 2.0),
    ("chain", "euler", "local"),
    ("restart", "heun2", "local"),
    ("smooth", "heun3", "local"),
    ("smooth", "euler", 0.5),
    ("continue", "midpoint", "global"),
    ("continue", "heun2", "local"),
]
every_setup = pytest.mark.parametrize("setup", SETUPS, ids=lambda s: "-".join(map(str, s)))


def solve(setup, y0=None, t=T, func=riccati, **kwargs):
    mode, method, calibration = setup
    y0 = tensor([1.0, 2.0]) if y0 is None else y0
    kwargs = {**settings(method, 0.3, 1e-3), **kwargs}
    return odeint_posterior(func, y0, t, mode=mode, calibration=calibration, **kwargs)


def correlation(covariance):
    scale = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp_min(1e-300)
    return covariance / scale[..., None] / scale[..., None, :]


@every_setup
@pytest.mark.parametrize("shape", [(), (0,), (3, 1, 2)])
def test_shapes(setup, shape, device):
    post = solve(setup, torch.rand(shape, device=device))
    assert post.mean.shape == post.stddev.shape == post.variance.shape == (len(T), *shape)
    assert post.covariance().shape == (*shape, len(T), len(T))
    assert post.rsample().shape == post.mean.shape
    assert post.sample((4, 5)).shape == (4, 5, *post.mean.shape)
    assert post.log_prob(post.sample((4,)), 0.1).shape == (4, *shape)
    assert post.stddev.dtype == post.sample().dtype == post.covariance().dtype == torch.float32
    assert isinstance(post.marginal, Normal)
    assert torch.equal(post.marginal.scale, post.stddev)
    assert f"state={shape}" in repr(post)


@every_setup
def test_samples_follow_the_covariance_and_elements_are_independent(setup, device):
    post, count = solve(setup, tensor([1.0, 2.0], device=device)), 40_000
    covariance = post.covariance()
    assert_close(covariance.diagonal(dim1=1, dim2=2).T, post.variance, rtol=1e-12, atol=0)
    scaled = ((post.sample((count,)) - post.mean) / post.stddev.clamp_min(1e-300)).mT.flatten(1)
    expected = torch.block_diag(*correlation(covariance))
    assert (scaled.T @ scaled / count - expected).abs().max() < 6 / math.sqrt(count)


@every_setup
def test_the_joint_at_some_times_does_not_depend_on_the_others(setup):
    post, rows = solve(setup, dense=True), [6, 1, 4, 1, 7]
    few, plain = post([T[i] for i in rows]), solve(setup)
    assert_close(few.mean, plain.mean[rows], rtol=0, atol=1e-14)
    assert_close(few.stddev, plain.stddev[rows], rtol=1e-7, atol=0)
    expected = correlation(plain.covariance())[:, rows][:, :, rows]
    assert_close(correlation(few.covariance()), expected, rtol=0, atol=1e-8)
    draw = few.sample()
    assert torch.equal(draw[1], draw[3])
    order = [1, 3, 2, 0, 4]
    ordered = post(few.t[order]).log_prob(draw[order], 1e-3)
    assert_close(few.log_prob(draw, 1e-3), ordered)
    assert post(0.4).mean.shape == (1, 2)


def dense_log_prob(post, value, noise):
    covariance, result = post.covariance(), []
    for i, matrix in enumerate(covariance):
        matrix = matrix + torch.diag(noise.expand_as(value)[:, i] ** 2)
        seen = ~value[:, i].isnan() & (matrix.diag() > 0)
        normal = MultivariateNormal(post.mean[seen, i], matrix[seen][:, seen])
        result.append(normal.log_prob(value[seen, i]))
    return torch.stack(result)


@every_setup
@pytest.mark.parametrize("share", [0.0, 0.01, 1.0])
def test_log_prob_equals_the_dense_normal(setup, share, device):
    post = solve(setup, tensor([1.0, 2.0], device=device))
    noise = share * post.stddev.mean(0) * (1 + torch.rand_like(post.mean))
    value = post.sample() + noise * torch.randn_like(noise)
    value[2, 0] = value[5, 1] = math.nan
    result = post.log_prob(value, noise if share else None)
    assert_close(result, dense_log_prob(post, value, noise), rtol=1e-7, atol=1e-7)


def test_log_prob_without_noise_leaves_out_repeated_times():
    once, twice = (solve(SETUPS[2], t=t) for t in ([0, 0.4, 1], [0, 0, 0.4, 0.4, 1, 1]))
    value = once.sample()
    doubled = value.repeat_interleave(2, 0)
    doubled[2, 0] = math.nan
    assert_close(twice.log_prob(doubled), once.log_prob(value))


@pytest.mark.parametrize("calibration", ["global", "local", 1.0])
def test_a_complex_element_is_two_real_ones_with_half_the_variance_each(calibration):
    post = solve(
        ("chain", "rk4", calibration), torch.tensor([1 + 0j]).cdouble(), func=lambda t, y: 1j * y
    )
    draws = post.sample((20_000,)) - post.mean
    assert_close(draws.abs().square().mean(0), post.variance, rtol=0.05, atol=0)
    normal = MultivariateNormal(
        torch.zeros(len(T) - 1, dtype=F64), post.covariance()[0, 1:, 1:] / 2
    )
    expected = normal.log_prob(draws[0, 1:, 0].real) + normal.log_prob(draws[0, 1:, 0].imag)
    assert_close(post.log_prob(post.mean + draws[0])[0], expected, rtol=1e-6, atol=0)
    assert post.marginal.mean.shape == (len(T), 1, 2)


@pytest.mark.parametrize("setup", [s for s in SETUPS if s[1] not in ("dopri5", "bosh3")], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_everything_is_differentiable_in_y0_t_and_parameters(setup, sign):
    value = torch.randn(4, 2, dtype=F64) / 10

    def outputs(y0, t, rate):
        post = solve(setup, y0, t, func=lambda t, y: rate * riccati(t, y))
        draw = post.rsample(generator=torch.Generator().manual_seed(0))
        density = post.log_prob(post.mean + value * post.stddev, 0.01)
        return post.mean, 100 * post.stddev, 1e4 * post.covariance(), draw, density

    t = [sign * x for x in (0.05, 0.23, 0.31, 0.79)]
    inputs = [tensor(x, requires_grad=True) for x in ([0.4, 0.9], t, 0.8)]
    assert gradcheck(outputs, inputs, atol=1e-4, fast_mode=True)
    assert gradcheck(lambda *x: outputs(*x)[:2], inputs)
    assert gradgradcheck(lambda *x: outputs(*x)[0], inputs, fast_mode=True)


@pytest.mark.parametrize("calibration", ["global", "local"])
@pytest.mark.parametrize("method", ["bosh3", "dopri5"])
def test_adaptive_solves_are_differentiable_with_their_steps_held_fixed(method, calibration):
    options = {"first_step": 0.3, "min_step": 0.3, "max_step": 0.3}

    def outputs(y0, t):
        t = torch.cat([tensor([0.05]), t])
        post = solve(("chain", method, calibration), y0, t, options=options)
        return post.mean, 1e3 * post.stddev[:-1]

    # The mean's derivative in a time is func's value there, not the slope of these long steps.
    y0, t = (tensor(x, requires_grad=True) for x in ([0.4, 0.9], [0.23, 0.52, 0.79]))
    assert gradcheck(lambda y0: outputs(y0, t.detach()), y0)
    assert gradcheck(lambda t: outputs(y0, torch.cat([t, tensor([0.79])]))[1], t[:2])


@every_setup
def test_gradients_are_finite_where_the_variance_is_zero(setup):
    y0, t = tensor([0.0, 1.0], requires_grad=True), tensor([0, 0, 0.3, 0.7], requires_grad=True)
    post = solve(setup, y0, t, func=decay)
    assert (post.stddev[:2] == 0).all()
    losses = post.stddev.sum(), post.rsample().sum(), post.covariance().sum()
    loss = sum(losses) + post.log_prob(post.mean + 1e-4, 0.1).sum()
    assert all(gradient.isfinite().all() for gradient in gradients(loss, y0, t))


@every_setup
def test_detach_to_and_pickle_keep_the_whole_process(setup):
    y0 = tensor([1.0, 2.0], requires_grad=True)
    post = solve(setup, y0, tensor(T, requires_grad=True), dense=True)
    detached = post.detach()
    for twin in (detached, copy.deepcopy(detached), pickle.loads(pickle.dumps(detached))):
        results = twin.mean, twin.covariance(), twin.rsample(), twin([0.5]).stddev
        assert not any(result.requires_grad for result in results)
        assert torch.equal(twin([0.5]).stddev, post([0.5]).stddev)
    single = post.to(torch.float32)
    assert_close(single.covariance(), post.covariance().float(), rtol=1e-4, atol=1e-12)
    assert single([0.5]).mean.dtype == single.sample().dtype == torch.float32
    assert detached.to("meta")([0.5]).sample().is_meta


def test_a_generator_repeats_a_draw_and_only_rsample_has_a_gradient():
    post = solve(SETUPS[0], func=MLP())
    draws = [f(3, generator=torch.Generator().manual_seed(1)) for f in (post.rsample, post.sample)]
    assert torch.equal(*draws)
    assert [draw.requires_grad for draw in draws] == [True, False]


@pytest.mark.parametrize("mode", ["chain", "restart"])
@pytest.mark.parametrize("method", ["euler", "heun3", "rk4", "bosh3", "dopri5"])
@pytest.mark.parametrize("dense", [False, True])
def test_the_mean_is_odeints_bit_for_bit_even_with_dropout(mode, method, dense, device):
    func = MLP(dtype=torch.float32, dropout=0.05).to(device)
    y0, t, kwargs = (
        torch.randn(5, 2, device=device),
        linspace(1, 0, 14),
        settings(method, 0.3, 1e-2),
    )
    torch.manual_seed(1)
    expected = odeint(func, y0, t, **kwargs)
    torch.manual_seed(1)
    assert torch.equal(
        odeint_posterior(func, y0, t, mode=mode, dense=dense, **kwargs).mean, expected
    )


@pytest.mark.parametrize("mode", MODES)
def test_the_leaves_of_a_structure_equal_their_own_solves(mode):
    y0 = {"a": tensor([[1.0, 2.0]]), "b": (tensor(0.5),)}
    func = lambda t, y: {"b": [riccati(t, y["b"][0])], "a": riccati(t, y["a"])}  # noqa: E731
    posts = solve((mode, "heun3", None), y0, func=func, dense=True)
    for post, start in ((posts["a"], y0["a"]), (posts["b"][0], y0["b"][0])):
        alone = solve((mode, "heun3", None), start, dense=True)
        assert_close(post.covariance(), alone.covariance(), rtol=1e-6, atol=1e-25)
        assert_close(post([0.4, 1]).mean, alone([0.4, 1]).mean)


@every_setup
@pytest.mark.parametrize("t", [[0.5], [0.5, 0.5]])
def test_a_solve_of_no_length_is_certain(setup, t):
    post = solve(setup, t=t, dense=True)
    assert torch.equal(post.sample(), tensor([[1.0, 2.0]] * len(t)))
    assert not post.covariance().any() and not post(0.5).stddev.any()


def test_misuse_is_explained():
    post = solve(SETUPS[0])
    with pytest.raises(ValueError, match="dense=True"):
        post([0.5])
    with pytest.raises(ValueError, match=r"t=2 is outside the solved interval from 0 to 1\.7"):
        solve(SETUPS[0], dense=True)([0.5, 2])
    with pytest.raises(ValueError, match="time first"):
        post.log_prob(post.mean.T)
    with pytest.raises(ValueError, match="noise_std"):
        post.log_prob(post.mean, -1.0)
    for setup, message in [
        (("chian", "rk4", None), "Did you mean 'chain'"),
        (("chain", "rk4", "globl"), "Did you mean 'global'"),
        (("restart", "rk4", "global"), "'chain' or 'continue'"),
        (("chain", "rk4", torch.ones(3)), "calibration has shape"),
        (("chain", "dopri8", None), "has no posterior.*dopri5"),
        (("smooth", "rk4", None), "order at most 3.*gmrk3"),
        (("continue", "bosh3", None), "fixed-step"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(setup)


@pytest.mark.parametrize("calibration", ["global", "local"])
def test_log_prob_stays_finite_for_many_close_times_without_noise(calibration):
    post = solve(("chain", "dopri5", calibration), torch.rand(20), t=linspace(0, 1.7, 1000))
    assert post.log_prob(post.sample()).isfinite().all()
