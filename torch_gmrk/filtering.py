"""The entry point that conditions a solve on data. docs/filtering.md shows how to use it."""

from .common.hints import (
    Args,
    CalibrationLike,
    Func,
    OptionsLike,
    State,
    TimeLike,
    ToleranceLike,
    Tree,
)
from .gp.kalman.result import FilterResult
from .inference.filtering.settings import FilterSettings
from .inference.filtering.solve import solve_filter
from .rk.inputs.options import SolverSettings, as_mapping
from .rk.solving.drivers.entry import outside_graph


def odeint_filter(
    func: Func,
    y0: State,
    t: TimeLike,
    data: Tree = None,
    *,
    noise_std: Tree = None,
    process_std: Tree = 0.0,
    y0_std: Tree = 0.0,
    observe: Func | None = None,
    covariance: str = "full",
    calibration: CalibrationLike = None,
    rtol: ToleranceLike = 1e-7,
    atol: ToleranceLike = 1e-9,
    method: str | None = None,
    options: OptionsLike = None,
    args: Args = (),
) -> FilterResult:
    """Solve while conditioning on noisy data, and get the data's likelihood.

    The model is y(t[0]) ~ N(y0, y0_std^2), dy = func(t, y) dt + process_std dW, and
    data[i] ~ N(observe(t[i], y(t[i])), noise_std^2). The other arguments are those of `odeint`.

    Args:
        y0: Shape (*batch, d), or a structure of such tensors. The last axis is coupled, and the
            others count independent members.
        data: Shape (T, *batch, m), with NaN or a NumPy mask for what was not observed. With None,
            the uncertainty of `y0` is carried along the flow. The row at `t[0]` counts too. For a
            structure, give the same structure, or its parts side by side.
        noise_std: It broadcasts to `data`, or is a function `noise_std(t, mean)` of the predicted
            measurement. Like the other two scales, it may be trained.
        process_std: Per square root of time. It broadcasts to the state.
        y0_std: It broadcasts to the state.
        observe: Gives shape (*batch, m). The default is the state itself.
        covariance: "full" carries a d by d matrix along the linearised flow. "diagonal" only adds
            up each element's variance, at no further calls: it is for training, not for bands.
        calibration: The scale of each step's own variance: "local" (the default, without a
            gradient), or a number or tensor. 0 leaves it out.

    Returns:
        An object with `log_likelihood`, `filtered`, `smoothed`, `residuals` and `stats`.

    Raises:
        SolverError: If the last time cannot be reached, or an update leaves `func`'s domain.
    """
    model = FilterSettings(noise_std, process_std, y0_std, observe, covariance, calibration)
    settings = SolverSettings(rtol, atol, method, as_mapping(options))
    return outside_graph(solve_filter, func, y0, t, data, model, settings, args)
