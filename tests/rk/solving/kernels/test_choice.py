"""When `compile=True` runs a kernel, when it warns instead, and that it sees every change."""

import functools
import warnings

import pytest
import torch
import torchcde
from fields import F64, MLP, gradients, needs_torch, settings, tensor
from torch import nn
from torch.testing import assert_close

from torch_gmrk import estimate_error, odeint, odeint_adjoint, patch_torchdiffeq
from torch_gmrk.errors import CompileWarning

pytestmark = pytest.mark.usefixtures("fresh_compiler")


def both(func, y0, method="euler", **options):
    solves = [settings(method, compile=each, **options) for each in (True, False)]
    return [odeint(func, y0, [0, 1], **kwargs) for kwargs in solves]


class Counting(MLP):
    calls = 0

    def forward(self, t, y):
        self.calls += 1
        return super().forward(t, y)


class With(MLP):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer.double()

    def forward(self, t, y):
        return self.layer(super().forward(t, y))


@pytest.mark.filterwarnings("ignore::torch_gmrk.errors.CompileWarning")
@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        Counting,
        lambda: With(nn.BatchNorm1d(2)),
        lambda: With(nn.Dropout()),
        lambda: With(nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2))),
    ],
    ids=["counter", "batch norm", "dropout", "spectral norm"],
)
def test_a_func_with_side_effects_has_them_once_for_each_call(make, grad, launches):
    results = []
    for compile in (False, True):
        torch.manual_seed(0)
        func, y0 = make(), torch.randn(5, 2, dtype=F64)
        with torch.set_grad_enabled(grad):
            y = odeint(func, y0, [0, 1], **settings("midpoint", 0.25, compile=compile))
        results.append((y, getattr(func, "calls", 0), func.state_dict(), torch.rand(1)))
    assert_close(*results)
    assert not launches


def test_a_model_that_trains_with_dropout_is_evaluated_in_a_kernel(launches):
    func, y0 = MLP(dropout=0.5), torch.ones(3, 2, dtype=F64)
    with pytest.warns(CompileWarning, match=r"random numbers.*eval\(\)"):
        odeint(func, y0, [0, 1], **settings("euler", compile=True))
    assert not launches
    fused, eager = (
        odeint(func.eval(), y0, [0, 1], **settings("euler", compile=each)) for each in (True, False)
    )
    assert_close(fused, eager)
    assert len(launches) == 1


def test_a_lazy_layer_is_made_once(launches):
    func, y0 = With(nn.LazyLinear(2)), torch.ones(3, 2, dtype=F64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CompileWarning)  # older releases cannot trace its making
        assert_close(*both(func, y0))
    assert_close(*both(func, y0))
    assert launches


def test_a_changed_python_number_is_seen_and_ever_changing_ones_stop_compiling(launches):
    with pytest.warns(CompileWarning, match="keeps changing.*as a tensor") as caught:
        for rate in range(1, 10):
            kwargs = settings("euler", 0.1, compile=True)
            y = odeint(lambda t, y, k: -k * y, tensor(1.0), [0, 1], args=(float(rate),), **kwargs)
            assert y[-1].item() == pytest.approx((1 - rate / 10) ** 10)
    assert len(launches) == 6 and len(caught) == 1
    assert len({kernel.library._name for kernel in launches}) == 1


def branching(t, y, branch):
    return -y if branch and y.sum() > 0 else -2 * y


def test_an_untraceable_func_warns_once_and_affects_no_other(launches):
    kwargs = settings("euler", compile=True)
    with pytest.warns(CompileWarning, match="cannot be traced whole.*branches on values") as caught:
        for _ in range(2):
            odeint(functools.partial(branching, branch=True), tensor(1.0), [0, 1], **kwargs)
    assert len(caught) == 1 and not launches
    y = odeint(functools.partial(branching, branch=False), tensor(1.0), [0, 1], **kwargs)
    assert len(launches) == 1 and y[-1].item() == pytest.approx(0.8**10)


RATE = tensor(5.0)


def test_a_func_whose_globals_are_not_its_modules_reads_its_own(launches):
    scope = {"__name__": __name__, "RATE": tensor(1.0)}
    exec("def func(t, y): return -RATE * y", scope)
    with pytest.warns(CompileWarning, match="global RATE is not the one in the module"):
        y = odeint(scope["func"], tensor(1.0), [0, 1], **settings("euler", compile=True))
    assert not launches and y[-1].item() == pytest.approx(0.9**10)


def test_a_helper_whose_globals_are_not_its_modules_reads_its_own(launches):
    scope = {"__name__": __name__, "RATE": tensor(1.0)}
    exec("def rate(): return RATE", scope)
    rate = scope["rate"]
    with pytest.warns(CompileWarning, match="global RATE is not the one in the module"):
        y = odeint(lambda t, y: -rate() * y, tensor(1.0), [0, 1], **settings("euler", compile=True))
    assert not launches and y[-1].item() == pytest.approx(0.9**10)


def test_globals_that_differ_only_after_the_trace_are_noticed(launches):
    scope = {"__name__": __name__, "RATE": RATE, "F64": "not read by func"}
    exec("def func(t, y): return -y * RATE", scope)
    kwargs = settings("euler", compile=True)
    assert odeint(scope["func"], tensor(1.0), [0, 1], **kwargs)[-1] == pytest.approx(0.5**10)
    assert len(launches) == 1
    scope["RATE"] = tensor(1.0)
    with pytest.warns(CompileWarning, match="global RATE is not the one in the module"):
        y = odeint(scope["func"], tensor(1.0), [0, 1], **kwargs)
    assert len(launches) == 1 and y[-1].item() == pytest.approx(0.9**10)


def test_a_torchcde_model_is_compiled_or_warns_once_and_gives_the_eager_result(launches):
    control = torchcde.CubicSpline(
        torchcde.hermite_cubic_coefficients_with_backward_differences(
            torch.randn(2, 5, 3, dtype=F64)
        )
    )
    layer, z0 = nn.Linear(2, 6).double(), torch.randn(2, 2, dtype=F64)

    def solve(**options):
        func = lambda t, z: layer(z).tanh().view(2, 2, 3)  # noqa: E731
        return torchcde.cdeint(
            control, func, z0, control.interval, False, **settings("rk4", 1, **options)
        )

    with patch_torchdiffeq(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CompileWarning)
        for _ in range(5):
            assert_close(solve(compile=True), solve())
    assert len(caught) == (0 if launches else 1)


@pytest.mark.parametrize(
    ("solve", "options", "cause"),
    [
        (odeint, {"checkpoint": True}, "checkpoint acts between steps"),
        (odeint, {"norm": torch.norm}, "norm"),
        (functools.partial(odeint, event_fn=lambda t, y: y - 0.5), {}, "an event"),
    ],
)
def test_settings_that_rule_a_kernel_out_are_named(solve, options, cause, launches):
    arguments = lambda t, y: -y, tensor(1.0, requires_grad=True), [0, 1]
    with pytest.warns(CompileWarning, match=f"{cause}.*A dict"):
        found = solve(*arguments, options={**options, "compile": True})
    assert_close(found, solve(*arguments, options=options), rtol=0, atol=0)


@pytest.mark.parametrize("compile", [True, {"backend": "eager"}], ids=["kernel", "step"])
def test_hooks_on_the_field_on_a_new_instance_and_on_all_modules_count(compile, launches):
    def check(func):
        solves = [settings("midpoint", compile=each) for each in (compile, False)]
        assert_close(*[odeint(func, torch.ones(3, 2, dtype=F64), [0, 1], **x) for x in solves])

    first, second = MLP(), MLP()
    check(first)
    with first.register_forward_hook(lambda module, inputs, k: 2 * k):
        check(first)
    second.net[0].register_forward_pre_hook(lambda module, inputs: -inputs[0])
    check(second)
    with (
        nn.modules.module.register_module_forward_hook(lambda module, inputs, k: k / 2),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".*hooks on all modules")
        check(first)
    check(first)
    assert len(launches) == (4 if compile is True else 0)


def test_the_adjoints_forward_solve_and_estimate_error_use_kernels(launches):
    func, y0, kwargs = MLP(), torch.randn(3, 2, dtype=F64), settings("midpoint", compile=True)
    y = odeint_adjoint(func, y0, [0, 1], **kwargs)
    eager = odeint_adjoint(func, y0, [0, 1], **settings("midpoint"))
    assert_close(*[(x, gradients(x.sum(), func)) for x in (y, eager)])
    with torch.no_grad():
        for _ in range(6):
            assert_close(estimate_error(lambda: odeint(func, y0, [0, 1], **kwargs)).mean, eager)
    assert len(launches) >= 13


def test_changed_parameters_modes_and_indices_are_seen(launches):
    class Field(nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = nn.Parameter(tensor([0.1, 0.2, 0.3]))
            self.register_buffer("order", torch.tensor([1, 2, 0]))

        def forward(self, t, y):
            return self.rate.exp() * y[:, self.order] * (1 if self.training else -1)

    func, y0 = Field(), torch.randn(4, 3, dtype=F64)
    changes = [
        lambda: func.rate.data.mul_(2),
        lambda: setattr(func, "rate", nn.Parameter(tensor([0.5, 0.0, -1.0]))),
        func.eval,
        lambda: func.order.copy_(torch.tensor([2, 2, 1])),
    ]
    with torch.no_grad():
        for change in [lambda: None, *changes]:
            change()
            assert_close(*both(func, y0))
    assert len(launches) == 5


def test_new_batch_sizes_times_and_tolerances_need_no_new_kernel(launches):
    for batch, end, tolerance in [(5, 1, 1e-3), (40, -2, 1e-6), (17, 3, 1e-4), (2, 1, 1e-5)]:
        rate, y0 = torch.rand(2, batch, dtype=F64), torch.ones(batch, 2, dtype=F64)
        results = [
            odeint(
                lambda t, y, rate: -rate.t() * y,
                y0,
                torch.linspace(0, end, batch),
                args=(rate,),
                **settings("bosh3", 0.1, tolerance, per_sample=True, compile=each),
            )
            for each in (True, False)
        ]
        assert_close(*results)
    assert len(launches) == 4 and len({kernel.library._name for kernel in launches}) == 1


WIDE = nn.Sequential(nn.Linear(4, 256), nn.Linear(256, 256), nn.Linear(256, 4)).double()


@pytest.mark.parametrize(
    ("func", "shape", "options", "cause"),
    [
        (lambda t, y: -y.lgamma(), (3, 2), {}, "func uses lgamma.*simpler"),
        (lambda t, y: y.mean() - y, (100, 2), {}, "coupled"),
        (lambda t, y: y.roll(1, 0) - y, (3, 2), {"per_sample": True}, "coupled"),
        (lambda t, y: y[:1] - y, (3, 2), {"per_sample": True}, "coupled"),
        (lambda t, y: y.t().reshape(4, 4), (4, 4), {"per_sample": True}, "coupled"),
        (lambda t, y: t[0] * y, (3, 2), {"per_sample": True}, "coupled"),
        (lambda t, y: WIDE(y), (100, 4), {}, "too large.*A dict"),
        (lambda t, y: y.roll(1, 1), (3, 100), {"per_sample": True}, "too large"),
        (lambda t, y: y.half().double(), (3, 2), {}, "float16"),
    ],
)
def test_a_field_that_cannot_be_fused_warns_once_and_is_solved_eagerly(
    func, shape, options, cause, launches
):
    y0 = torch.rand(shape, dtype=F64) + 1
    with pytest.warns(CompileWarning, match=cause) as caught:
        for _ in range(2):
            assert_close(*both(func, y0, **options), rtol=0, atol=0)
    assert [x.category for x in caught].count(CompileWarning) == 1 and not launches


def test_without_a_compiler_the_solve_is_eager(monkeypatch, launches):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(CompileWarning, match="no C compiler.*Install"):
        assert_close(*both(lambda t, y: -y, tensor([1.0, 2.0])), rtol=0, atol=0)
    assert not launches


@needs_torch("2.6", "torch.compiler.set_stance")
def test_while_torch_compile_is_switched_off_the_solve_is_eager(launches):
    func, y0 = MLP(), torch.ones(3, 2, dtype=F64)
    with (
        torch.compiler.set_stance("force_eager"),
        pytest.warns(CompileWarning, match="switched off"),
    ):
        assert_close(*both(func, y0), rtol=0, atol=0)
    assert_close(*both(func, y0))
    assert len(launches) == 1


def test_an_index_out_of_range_is_the_eager_error(launches):
    table = tensor([1.0, 2.0, 3.0])
    with pytest.warns(CompileWarning, match="out of range"), pytest.raises(IndexError):
        kwargs = settings("euler", compile=True)
        odeint(lambda t, y: table[y.long()], tensor([0.0, 1.0]), [0, 5], **kwargs)


def test_a_write_into_y_is_warned_of_in_each_solve(launches):
    for _ in range(2):
        with pytest.warns(UserWarning, match="func writes into y"):
            y = odeint(
                lambda t, y: y.neg_(), tensor(1.0), [0, 1], **settings("euler", compile=True)
            )
        assert y[-1].item() == pytest.approx(0.9**10)
    assert len(launches) == 2


def test_unroll_has_no_effect(launches):
    y0 = tensor([1.0, 2.0])
    for method in ("euler", "bosh3"):
        assert_close(*both(lambda t, y: -y, y0, method, unroll=4))
    assert len(launches) == 2
    handed_over = [
        odeint(lambda t, y: -y, y0, [0, 1], method="dopri8", options=x) for x in ({"unroll": 4}, {})
    ]
    assert torch.equal(*handed_over)
