"""The filter in a kernel against the eager one, which other files test against exact filters."""

import functools
import math
import warnings

import lightning
import pytest
import torch
from fields import F64, MLP, gradients, linspace, settings, tensor
from kernel_checks import compare_with_eager
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_gmrk import Jumps, NeuralODE, Signal, SolverError, odeint_filter
from torch_gmrk.errors import CompileWarning
from torch_gmrk.lightning import TrajectoryModule
from torch_gmrk.rk.inputs.state import leaves

BATCH, T = 11, tensor([0, 0, 0.3, 0.7, 0.7, 1.2, 2])


def trained(*values):
    return [torch.as_tensor(x, dtype=F64).clone().requires_grad_() for x in values]


def with_gaps(*shape):
    data = torch.randn(len(T), *shape, dtype=F64)
    data[torch.rand(data.shape) < 0.2], data[3] = math.nan, math.nan
    return data


def everything(out, *sources):
    """Return all results, the likelihood's gradients, and those of a loss on the other results."""
    parts = [out.filtered.mean, out.filtered.stddev, out.smoothed.mean, out.smoothed.stddev]
    parts = leaves(parts + [out.residuals] * (out.residuals is not None))
    losses = [sum(x.nan_to_num().sin().sum() for x in parts), out.log_likelihood.sum()]
    inputs = [p for x in sources for p in (x.parameters() if hasattr(x, "parameters") else [x])]
    found = [
        torch.autograd.grad(loss, inputs, retain_graph=True, materialize_grads=True)
        for loss in losses[: 1 + (out.residuals is not None)]
    ]
    return out.log_likelihood, parts, found, out.stats.accepted, out.stats.rejected


compare = functools.partial(compare_with_eager, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("covariance", "method", "own_times"),
    [
        ("full", "rk4", False),
        ("full", "dopri5", False),
        ("full", "bosh3", True),
        ("full", "radau5", True),
        ("full", "gl4", False),
        ("diagonal", "midpoint", True),
        ("diagonal", "bosh3", False),
        ("diagonal", "radau5", False),
    ],
)
def test_results_and_gradients_are_the_eager_ones(covariance, method, own_times, launches):
    func, t = MLP(), T[:, None] * linspace(-0.55, 1, BATCH) if own_times else T
    given = trained(
        torch.randn(BATCH, 2),
        with_gaps(BATCH, 2),
        0.2 + torch.rand(len(T), BATCH, 1),
        [0.1, 0.4],
        0.5,
    )
    y0, data, noise_std, process_std, y0_std = given

    def solve(compile):
        kwargs = settings("dopri5" if method == "radau5" else method, 0.25, 1e-4, compile=compile)
        scales = {"noise_std": noise_std, "process_std": process_std, "y0_std": y0_std}
        out = odeint_filter(
            func, y0, t, data, covariance=covariance, **scales, **kwargs | {"method": method}
        )
        return everything(out, func, *given)

    compare(solve, launches)


@pytest.mark.parametrize(
    ("covariance", "columns"), [("full", 1), ("full", 5), ("diagonal", 2), ("diagonal", 4)]
)
def test_observe_and_a_function_for_the_noise(covariance, columns, launches):
    func, decoder = MLP(), torch.nn.Linear(2, columns, dtype=F64)
    y0, share, scale = trained(torch.randn(BATCH, 2), 0.1, 0.7)
    data = with_gaps(BATCH, columns)

    def solve(compile):
        out = odeint_filter(
            func,
            y0,
            T,
            data,
            noise_std=lambda t, mean: (0.1 + (share * mean * (1 + t)) ** 2).sqrt(),
            process_std=0.2,
            y0_std=0.3,
            observe=lambda t, y: decoder(y).tanh() * t.cos(),
            covariance=covariance,
            calibration=scale,
            **settings("heun2", 0.25, compile=compile),
        )
        return everything(out, func, decoder, y0, share, scale)

    compare(solve, launches)


@pytest.mark.parametrize(
    ("covariance", "outputs", "updates"),
    [("full", "before", True), ("diagonal", "after", True), ("full", "after", False)],
)
def test_jumps_and_a_signal(covariance, outputs, updates, launches):
    func, data = MLP(), with_gaps(BATCH, 2)
    y0, doses, inflow = trained(torch.randn(BATCH, 2), torch.randn(5, 2), [0, 1, -1])
    update = (lambda t, y, dose: y.flip(-1).sin() + y * dose + t) if updates else None
    jumps, signal = (
        Jumps([0, 0.5, 0.5, 0.7, 2], doses, update, outputs=outputs),
        Signal([0, 0.9, 2], inflow, "hold"),
    )

    def solve(compile):
        out = odeint_filter(
            lambda t, y: func(t, y) + signal(t),
            y0,
            T,
            data,
            noise_std=0.3,
            process_std=0.2,
            covariance=covariance,
            **settings(
                "midpoint" if updates else "bosh3", 0.25, 1e-3, compile=compile, jumps=jumps
            ),
        )
        return everything(out, func, y0, doses, inflow)

    compare(solve, launches)


@pytest.mark.parametrize("batch", [(), (3, 2)])
def test_a_structure_in_float32_with_no_batch_axis_or_with_two(batch, launches):
    y0 = {"x": torch.randn(*batch, 1, requires_grad=True), "v": torch.randn(*batch, 1)}
    data, rate = with_gaps(*batch, 2).float(), torch.tensor(2.0, requires_grad=True)

    def func(t, y):
        return {"x": y["v"], "v": -rate * y["x"].sin()}

    def solve(compile):
        kwargs = settings("bosh3", tolerance=1e-3, compile=compile)
        out = odeint_filter(
            func, y0, T, data, noise_std=0.5, process_std={"x": 0, "v": 0.3}, **kwargs
        )
        return everything(out, y0["x"], rate)

    compare(solve, launches, rtol=2e-3, atol=2e-3)


def test_without_data_it_carries_a_covariance_past_a_steady_state(launches):
    (rate,) = trained(5)
    kwargs = {"process_std": 1.0, "y0_std": 1.0, "options": {"compile": True}}
    out = odeint_filter(lambda t, y: -rate * (y - 1), tensor(2.0), [0, 10, 20], **kwargs)
    stddev = out.filtered.stddev[-1]
    assert_close(
        (stddev, *gradients(stddev, rate)),
        (tensor(0.1**0.5), tensor(-(0.1**1.5))),
        rtol=1e-5,
        atol=0,
    )
    assert len(launches) == 2 and out.log_likelihood == 0


def test_a_wide_prior_gives_the_likelihood_of_bayesian_regression(launches):
    t, (y0_std,) = linspace(0, 5, 12), trained(1e6)
    data, design = (2 + t + 0.1 * torch.randn(12, dtype=F64))[:, None], torch.stack([t**0, t], 1)
    out = odeint_filter(
        lambda t, y: torch.stack([y[1], 0 * y[1]]),
        tensor([0, 0]),
        t,
        data,
        noise_std=0.1,
        y0_std=y0_std,
        observe=lambda t, y: y[:1],
        calibration=0,
        **settings("euler", 1.0, compile=True),
    )
    precision = design.T @ design / 0.01 + torch.eye(2) / y0_std**2
    mean = torch.linalg.solve(precision, design.T @ data / 0.01)
    deviance = (data - design @ mean).square().sum() / 0.01 + (mean / y0_std).square().sum()
    exact = -(deviance + (precision * y0_std**2).logdet() + 12 * math.log(2 * math.pi * 0.01)) / 2
    found = (
        out.log_likelihood,
        gradients(out.log_likelihood, y0_std)[0] * y0_std,
        out.smoothed.stddev[0],
    )
    expected = exact, gradients(exact, y0_std)[0] * y0_std, precision.inverse().diagonal().sqrt()
    assert_close(found, expected, rtol=1e-6, atol=0)
    assert launches


def test_six_elements_whose_products_are_loops(launches):
    func, (y0,), data = MLP(6), trained(torch.randn(3, 6)), with_gaps(3, 6)

    def solve(compile):
        kwargs = settings("midpoint", 0.5, compile=compile)
        return everything(
            odeint_filter(func, y0, T, data, noise_std=0.3, process_std=0.2, **kwargs), func, y0
        )

    compare(solve, launches)


def test_gaps_have_no_part_in_the_gradient_where_observe_is_not_defined(launches):
    (gain, y0), data = trained(2.0, [[1.0, 0.0]] * 3), torch.rand(len(T), 3, 2, dtype=F64)
    data[..., 1] = math.nan

    def solve(compile):
        kwargs = settings("euler", compile=compile) | {"observe": lambda t, y: (gain * y).log()}
        out = odeint_filter(lambda t, y: -y, y0, T, data, noise_std=0.5, process_std=0.05, **kwargs)
        return out.log_likelihood, gradients(out.log_likelihood.sum(), gain, y0)

    assert all(x.isfinite().all() for x in compare(solve, launches)[1])


@pytest.mark.parametrize("method", ["midpoint", "bosh3"])
def test_a_member_that_fails_stays_out_of_the_others_gradient(method, launches):
    y0, (rate,) = tensor([[0.1], [30.0], [0.2]]), trained(1.0)
    data = torch.full((len(T), 3, 1), 0.1, dtype=F64)

    def solve(compile, **options):
        kwargs = settings(method, 0.05, 1e-3, compile=compile, per_sample=True, **options)
        return odeint_filter(
            lambda t, y: rate * y**2, y0, T, data, noise_std=100.0, process_std=0.01, **kwargs
        )

    def survivors(compile):
        out = solve(compile, on_failure="nan")
        assert list(out.stats.failures) == [1]
        return out.log_likelihood, out.filtered.mean, gradients(out.log_likelihood.nansum(), rate)

    assert compare(survivors, launches)[2][0].isfinite()
    expected = (
        pytest.raises(SolverError) if method == "bosh3" else pytest.warns(match="not finite after")
    )
    with expected:
        solve(True)


def test_the_eager_errors_name_a_bad_noise_and_an_update_that_leaves_the_domain(launches):
    y0, data, kwargs = (
        tensor([1.0]),
        tensor([[1.0], [-3.0], [1.0]]),
        settings("midpoint", compile=True),
    )
    with pytest.raises(SolverError, match="out of func's domain"):
        odeint_filter(
            lambda t, y: -y.sqrt(), y0, [0, 0.5, 1], data, noise_std=0.1, process_std=1, **kwargs
        )
    with pytest.raises(ValueError, match="must return positive"):
        odeint_filter(
            lambda t, y: -y, y0, [0, 0.5, 1], data, noise_std=lambda t, y: y - 0.9, **kwargs
        )
    assert len(launches) == 2


@pytest.mark.parametrize(
    ("func", "shape", "cause"),
    [
        (lambda t, y: 1 - y.abs().sqrt(), (1,), "Jacobian is not finite"),
        (lambda t, y: 1 - y - y.detach(), (1,), "hides a part"),
        (lambda t, y: 1 - y, (13,), "too large"),
    ],
)
def test_what_a_kernel_cannot_do_safely_runs_eagerly(func, shape, cause, fresh_compiler):
    y0, data = torch.zeros(shape, dtype=F64, requires_grad=True), torch.ones(2, *shape, dtype=F64)

    def solve(compile):
        kwargs = settings("euler", 0.5, compile=compile)
        return odeint_filter(
            func, y0, [0, 1], data, noise_std=1.0, process_std=1.0, **kwargs
        ).log_likelihood

    with pytest.warns(CompileWarning, match=cause):
        assert solve(True) == solve(False)


def test_coupled_members_are_refused_as_they_are_eagerly(fresh_compiler):
    y0, kwargs = torch.randn(3, 2, dtype=F64), settings("euler", compile=True)
    with (
        pytest.warns(CompileWarning, match="may couple"),
        pytest.raises(ValueError, match="couples members"),
    ):
        odeint_filter(lambda t, y: y.mean(0) - y, y0, [0, 1], process_std=1.0, **kwargs)


def test_a_trajectory_module_filters_in_a_kernel_if_its_model_asks(launches):
    t, y = torch.arange(6) / 4, torch.randn(8, 6, 2)
    loader = DataLoader(TensorDataset(y[:, 0], t.expand(8, 6), y), batch_size=8)

    def fit(compile):
        torch.manual_seed(0)
        model = NeuralODE(MLP(dtype=torch.float32), method="midpoint", options={"compile": compile})
        module, quiet = (
            TrajectoryModule(model, filter="full", lr=0.01),
            dict.fromkeys(
                ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"],
                False,
            ),
        )
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", category=lightning.fabric.utilities.warnings.PossibleUserWarning
            )
            lightning.Trainer(max_epochs=3, accelerator="cpu", **quiet).fit(module, loader)
        assert len(launches) >= 6 * compile
        return list(module.parameters())

    compare(fit, launches, rtol=1e-3, atol=1e-4)
