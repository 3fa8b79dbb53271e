"""Modules: one probabilistic step, and a field with its solver's settings."""

from typing import TYPE_CHECKING, Any, Literal, overload

from torch import Tensor, nn

from .common.hints import (
    Args,
    CalibrationLike,
    Func,
    OptionsLike,
    State,
    StateT,
    TimeLike,
    ToleranceLike,
    Tree,
)
from .errors import unknown
from .filtering import odeint_filter
from .gp.kalman.result import FilterResult
from .gp.kernel import end_stddev
from .gp.posterior import Posterior
from .inference.settings import calibration_rule, check_mode
from .inference.single import step_posterior
from .rerun.program_run import current_run
from .rk.inputs.jumps import Jumps
from .rk.inputs.options import as_mapping
from .rk.methods.names import PARAMETERS, is_handed_over, select
from .rk.methods.tableau import third_order
from .rk.solving.drivers.entry import outside_graph
from .solve import odeint, odeint_adjoint, odeint_posterior


def _set_or_register(module: nn.Module, name: str, value: object) -> None:
    """Set an attribute so that a tensor follows `.to()` and enters the state dict."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


class GMRKStep(nn.Module):
    """One Gauss-Markov Runge-Kutta step: a Gaussian process whose mean is Runge-Kutta's.

    Args:
        func: dy/dt as `func(t, y)`. If it is a module, its parameters are this module's.
        method: "gmrk1", "gmrk2", "gmrk3", "euler", "midpoint", "heun2", "heun3", "rk4", "bosh3",
            "dopri5", or an implicit one such as "radauIIA5".
        calibration: "local" for the paper's rule, or the scale sigma as a number, a tensor or a
            parameter.
        **parameters: `alpha` for "gmrk2"; `u` and `v` for "gmrk3"; `jacobian` for an implicit
            method.

    Examples:
        >>> step = GMRKStep(lambda t, y: -y, "gmrk2", alpha=0.5)
        >>> post = step(0.0, torch.ones(3), 0.1)
        >>> post.mean[-1], post.stddev[-1], post([0.05, 0.2]).mean
    """

    calibration: CalibrationLike

    def __init__(
        self,
        func: Func,
        method: str = "gmrk3",
        *,
        calibration: CalibrationLike = "local",
        **parameters: Any,
    ) -> None:
        super().__init__()
        self.method, self._given = method, parameters
        self._derive()
        valid = ("jacobian",) if self._tableau.implicit else PARAMETERS.get(method, ())
        for name in parameters:
            if name not in valid:
                takes = unknown("parameter", name, valid) if valid else f"Got {name!r}."
                raise TypeError(
                    f"{takes} method {method!r} takes {' and '.join(valid) or 'no parameters'}; "
                    "'gmrk2' takes alpha, and 'gmrk3' u and v."
                )
        calibration = "local" if calibration is None else calibration
        if calibration_rule(calibration) == "global":
            raise ValueError(
                "GMRKStep has no global calibration. Use odeint_posterior(func, y0, [t0, t0 + h], "
                "method=..., dense=True) for that."
            )
        self.func = func
        _set_or_register(self, "calibration", calibration)

    def _derive(self) -> None:
        """Set the tableau and its unit-scale stddev, which follow from the method's name."""
        self._tableau = select(self.method, self._given)
        if self.method == "bosh3":  # its fourth stage serves step size control only
            self._tableau = third_order(1 / 2, 3 / 4)
        self._unit = end_stddev(self._tableau.nodes)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the derived attributes out of a pickle, so that later releases can open it."""
        return {k: v for k, v in super().__getstate__().items() if k not in ("_tableau", "_unit")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._derive()

    if TYPE_CHECKING:  # `nn.Module.__call__` would hide the result's type

        @overload
        def __call__(self, t0: float | Tensor, y0: Tensor, h: float | Tensor) -> Posterior: ...
        @overload
        def __call__(self, t0: float | Tensor, y0: State, h: float | Tensor) -> State: ...
        def __call__(self, *args: Any, **kwargs: Any) -> Any: ...

    def forward(self, t0: float | Tensor, y0: State, h: float | Tensor) -> State:
        """Take a step of size `h` from `y0`, and return the `Posterior` at `[t0, t0 + h]`.

        The posterior can be called at other times, inside or outside the step.
        """
        sigma = None if isinstance(self.calibration, str) else self.calibration
        arguments = (
            self.func,
            self._tableau,
            self._unit,
            sigma,
            t0,
            y0,
            h,
            self._given.get("jacobian"),
        )
        if current_run() is None and not self._tableau.implicit:
            return step_posterior(*arguments)
        return outside_graph(step_posterior, *arguments)

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in {"method": self.method, **self._given}.items())


class NeuralODE(nn.Module):
    """A module that holds a vector field and the settings to solve it with.

    `model(y0, t)` returns states and `model.posterior(y0, t)` returns error bars too. The second
    is also `model(y0, t, posterior=True)`, which is the form that hooks and
    `DistributedDataParallel` see. With keywords of `odeint_filter`, as in
    `model(y0, t, data=data, noise_std=0.1)`, it filters.

    Args:
        func: dy/dt as `func(t, y, *args)`.
        adjoint: Differentiate states by `odeint_adjoint`. A posterior and the filter have no
            adjoint; to save memory there, use `options={"checkpoint": True}`.
        adjoint_options: As in `odeint_adjoint`.

    The other arguments are those of `odeint_posterior`, and stay as attributes of the same names.
    """

    calibration: CalibrationLike

    def __init__(
        self,
        func: Func,
        *,
        rtol: ToleranceLike = 1e-7,
        atol: ToleranceLike = 1e-9,
        method: str | None = None,
        options: OptionsLike = None,
        mode: str = "chain",
        calibration: CalibrationLike = None,
        detach_stddev: bool = False,
        adjoint: bool = False,
        adjoint_options: OptionsLike = None,
    ) -> None:
        super().__init__()
        self.options = dict(as_mapping(options))
        if not is_handed_over(method):
            select(method, self.options)
        check_mode(mode, calibration)
        if isinstance(self.options.get("jumps"), Jumps):  # so that its parameters are the model's
            self.jumps = self.options["jumps"]
        self.func, self.rtol, self.atol, self.method = func, rtol, atol, method
        self.mode, self.detach_stddev = mode, detach_stddev
        self.adjoint, self.adjoint_options = adjoint, adjoint_options
        _set_or_register(self, "calibration", calibration)

    if TYPE_CHECKING:

        @overload
        def __call__(
            self,
            y0: StateT,
            t: TimeLike = ...,
            *,
            args: Args = ...,
            jumps: Jumps | None = ...,
            posterior: Literal[False] = ...,
        ) -> StateT: ...
        @overload
        def __call__(
            self,
            y0: Tensor,
            t: TimeLike = ...,
            *,
            args: Args = ...,
            jumps: Jumps | None = ...,
            posterior: Literal[True],
        ) -> Posterior: ...
        @overload
        def __call__(
            self,
            y0: State,
            t: TimeLike = ...,
            *,
            args: Args = ...,
            jumps: Jumps | None = ...,
            posterior: bool,
        ) -> State: ...
        @overload
        def __call__(
            self, y0: State, t: TimeLike = ..., *, args: Args = ..., data: Tree, **filtering: Any
        ) -> FilterResult: ...
        def __call__(self, *arguments: Any, **kwargs: Any) -> Any: ...

    def forward(
        self,
        y0: State,
        t: TimeLike = (0.0, 1.0),
        *,
        args: Args = (),
        jumps: Jumps | None = None,
        posterior: bool = False,
        **filtering: Any,
    ) -> State:
        """Return the states at the times `t`, of shape (T, *state).

        With `posterior=True`, return their `Posterior`. With keyword arguments of `odeint_filter`,
        return its `FilterResult`. `jumps` apply to this call only, and replace any in the model's
        options.
        """
        settings = self._settings(args, jumps)
        if filtering:
            return self._filter(y0, t, settings, posterior, filtering)
        if posterior:
            return self.posterior(y0, t, args=args, **({} if jumps is None else {"jumps": jumps}))
        if self.adjoint:
            return odeint_adjoint(
                self.func, y0, t, adjoint_options=self.adjoint_options, **settings
            )
        return odeint(self.func, y0, t, **settings)

    @overload
    def posterior(
        self, y0: Tensor, t: TimeLike = ..., *, args: Args = ..., **overrides: Any
    ) -> Posterior: ...
    @overload
    def posterior(
        self, y0: State, t: TimeLike = ..., *, args: Args = ..., **overrides: Any
    ) -> State: ...
    def posterior(
        self, y0: State, t: TimeLike = (0.0, 1.0), *, args: Args = (), **overrides: Any
    ) -> State:
        """Return the result of `odeint_posterior` with this module's settings.

        Keyword arguments override those settings for this call. They may include `jumps`.
        """
        settings = self._settings(args, overrides.pop("jumps", None))
        own = {name: getattr(self, name) for name in ("mode", "calibration", "detach_stddev")}
        return odeint_posterior(self.func, y0, t, **{**settings, **own, **overrides})

    def _filter(
        self,
        y0: State,
        t: TimeLike,
        settings: dict[str, Any],
        posterior: bool,
        given: dict[str, Any],
    ) -> FilterResult:
        if posterior or given.keys().isdisjoint({"data", "y0_std", "process_std"}):
            raise TypeError(
                f"Got the keywords {', '.join(given)}. To filter, pass data, y0_std or "
                "process_std, and no posterior. The solver's settings are the model's attributes."
            )
        # The global calibration is for posteriors; the filter has its default instead.
        calibration = None if isinstance(self.calibration, str) else self.calibration
        own = {**settings, "calibration": calibration}
        return odeint_filter(self.func, y0, t, **{**own, **given})

    def _settings(self, args: Args, jumps: Jumps | None = None) -> dict[str, Any]:
        options = self.options if jumps is None else {**as_mapping(self.options), "jumps": jumps}
        tolerances = {"rtol": self.rtol, "atol": self.atol}
        return {"args": args, **tolerances, "method": self.method, "options": options}

    def extra_repr(self) -> str:
        settings = {name: value for name, value in self._settings(()).items() if name != "args"}
        return ", ".join(f"{k}={v!r}" for k, v in {**settings, "mode": self.mode}.items())
