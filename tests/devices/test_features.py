"""Every feature, forward and backward, on the device and against the CPU.

On the simulated device they run with the faults of MPS, and again with TF32.
"""

import contextlib

import pytest
import simulated_device
import torch
from fields import MODES, settings
from torch.testing import assert_close

import torch_gmrk as gmrk

pytestmark = pytest.mark.float32
T = [0, 0.3, 0.35, 1]
LOOSE = {"rtol": 1e-3, "atol": 1e-4}
FEATURES = {}


def func(t, y, rate):
    return -rate * y.sin() * (1 + t.reshape(-1, 1) / 2)


def feature(function):
    FEATURES[function.__name__] = function
    return function


def everything(post):
    target = post.mean.detach() + 0.1
    draws = post.rsample((2,), generator=torch.Generator().manual_seed(0))
    scale = post.stddev.detach().amax()
    nll = gmrk.losses.gaussian_nll(post, target, 0.1)
    return post.mean, post.stddev, draws, post.covariance() / scale, post.log_prob(target, 0.1), nll


for method in ("euler", "rk4", "bosh3", "dopri5"):
    for option in ("plain", "checkpoint", "per_sample"):
        kwargs = settings(method, 0.25, 1e-3, **{} if option == "plain" else {option: True})
        FEATURES[f"{method}, {option}"] = lambda y0, args, kwargs=kwargs: gmrk.odeint(
            func, y0, T, args=args, **kwargs
        )

for mode, calibration in [*((mode, None) for mode in MODES), ("chain", "local"), ("chain", 0.5)]:
    kwargs = {"mode": mode, "calibration": calibration, **settings("midpoint", 0.25)}
    FEATURES[f"{mode}, {calibration}"] = lambda y0, args, kwargs=kwargs: everything(
        gmrk.odeint_posterior(func, y0, T, args=args, **kwargs)
    )


@feature
def dense_posterior_per_sample(y0, args):
    options = {"per_sample": True}
    post = gmrk.odeint_posterior(
        func, y0, T, args=args, method="bosh3", options=options, dense=True, **LOOSE
    )
    return *everything(post([0.7, 0.2])), post.corrected, post.to("cpu", torch.float64).mean.float()


@feature
def structure_and_trainable_times(y0, args):
    t = torch.tensor(T).to(y0.device) * args[0]
    options = {"jump_t": t[1:2]}
    y = gmrk.odeint(
        lambda t, y: {"a": func(t, y["a"], *args), "b": -y["b"]},
        {"a": y0, "b": y0[0]},
        t,
        options=options,
        **LOOSE,
    )
    return y["a"], y["b"]


@feature
def adjoint(y0, args):
    return [
        gmrk.odeint_adjoint(func, y0, T, args=args, **settings(m, 0.25, 1e-4))
        for m in ("rk4", "dopri5")
    ]


@feature
def events(y0, args):
    results = []
    for interface, per_sample in (
        (gmrk.odeint, False),
        (gmrk.odeint, True),
        (gmrk.odeint_adjoint, False),
    ):
        options = {"per_sample": per_sample, "event_direction": -1}
        time, y = gmrk.odeint_event(
            func,
            y0,
            0.0,
            event_fn=lambda t, y: y - 0.2,
            odeint_interface=interface,
            args=args,
            options=options,
            **LOOSE,
        )
        results += [time.float(), y]
    return results


@feature
def dense_output(y0, args):
    return gmrk.odeint_dense(func, y0, 0.0, 1.0, args=args, **LOOSE)([0.7, 0.2])


@feature
def handed_over(y0, args):
    # torchdiffeq itself casts and moves its tableau in one copy.
    with (
        simulated_device.quirks(no_float64=True)
        if y0.device.type == "sim"
        else contextlib.nullcontext()
    ):
        kwargs = {"args": args, "method": "fehlberg2", "options": {"first_step": 0.1}, **LOOSE}
        return gmrk.odeint(func, y0, T, **kwargs), gmrk.odeint_dense(func, y0, 0.0, 1.0, **kwargs)(
            0.5
        )


@feature
def one_step(y0, args):
    step = gmrk.GMRKStep(lambda t, y: func(t, y, *args), "gmrk2")
    return everything(step(0.0, y0, args[0])([-0.2, 0.4, 1.0]))


@feature
def derived(y0, args):
    kwargs = {"args": args, **settings("euler", 0.25)}
    pushed = gmrk.propagate(
        lambda y: y.square().mean(), gmrk.odeint_posterior(func, y0, T, **kwargs)
    )
    rerun = gmrk.estimate_error(lambda: gmrk.odeint_adjoint(func, y0, T, **kwargs)[-1])
    return pushed.stddev, pushed.corrected, rerun.stddev, rerun.corrected


@feature
def implicit(y0, args):
    cases = [
        ("radau5", {"per_sample": True}),
        ("radau5", {"jacobian": "free"}),
        ("gl4", {"checkpoint": True}),
    ]
    posts = [
        gmrk.odeint_posterior(func, y0, T, args=args, method=m, options=x, **LOOSE)
        for m, x in cases
    ]
    return [post.corrected for post in posts]


@feature
def filter_with_a_wide_prior_and_an_implicit_method(y0, args):
    data = torch.linspace(0.5, 2, 6 * len(T)).view(len(T), 3, 2).to(y0.device)
    scales = {"noise_std": 0.1, "process_std": 0.3, "y0_std": 100.0}
    out = gmrk.odeint_filter(func, y0, T, data, args=args, method="gl4", **scales)
    return out.log_likelihood, out.smoothed.stddev


@feature
def accuracy_on_request(y0, args):
    settings = gmrk.tune(func, y0, T, args=args, methods=["rk4", "midpoint"], **LOOSE).settings
    options = {"global_tolerance": True, "per_sample": True}
    return [
        gmrk.odeint(func, y0, T, args=args, **x)
        for x in (settings, {"method": "bosh3", "options": options, **LOOSE})
    ]


@pytest.fixture
def reduced_matmul_precision():
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


def results_on(device, name):
    y0 = torch.linspace(0.5, 2, 6).view(3, 2).to(device).requires_grad_()
    rate = torch.tensor(0.8).to(device).requires_grad_()
    values = FEATURES[name](y0, (rate,))
    values = [values] if isinstance(values, torch.Tensor) else list(values)
    grads = torch.autograd.grad(sum(value.cpu().mean() for value in values), (y0, rate))
    return [x.detach().cpu() for x in (*values, *grads)]


@pytest.mark.parametrize("faults", ["MPS", "TF32"])
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_gives_the_cpus_values_and_gradients(name, faults, device, request):
    if device.type == "cpu":
        pytest.skip("it needs --device")
    expected = results_on("cpu", name)
    if faults == "TF32":
        request.getfixturevalue("reduced_matmul_precision")
    with simulated_device.like_mps() if faults == "MPS" else simulated_device.quirks(tf32=True):
        found = results_on(device, name)
    assert all(x.isfinite().all() for x in expected)
    assert_close(found, expected, rtol=2e-3, atol=2e-5)


@pytest.mark.parametrize("start", [0.0, 1000.0])
def test_outputs_between_steps_keep_their_accuracy_under_reduced_matmul_precision(
    start, device, reduced_matmul_precision
):
    t = start + torch.linspace(0, 3, 200, dtype=torch.float64)
    with simulated_device.quirks(tf32=True):
        y = gmrk.odeint(lambda t, y: -y, torch.ones(4096, device=device), t, rtol=1e-6)
    assert (y.cpu() - (start - t).exp()[:, None]).abs().max() < 1e-6


@pytest.mark.parametrize("calibration", ["global", "local"])
def test_the_bars_keep_their_range_where_hypot_squares(calibration, device):
    y0 = torch.tensor([0, 1e-27, 1, 1e27]).to(device).requires_grad_()
    with simulated_device.like_mps():
        post = gmrk.odeint_posterior(
            lambda t, y: -y, y0, T, calibration=calibration, **settings("midpoint", 0.25)
        )
        slope = torch.autograd.grad(post.stddev[-1].sum(), y0)[0].cpu()
        assert post.sample().isfinite().all() and not post.covariance()[:3].isnan().any()
    relative = (post.stddev[-1] / y0).detach().cpu()[1:]
    assert_close((relative, slope[1:]), (relative[1].expand(3),) * 2, rtol=1e-2, atol=0)
    assert slope[0].isfinite()
