"""Settings for a solve that is about 16 or more times as accurate, as `estimate_error` needs."""

import torch
from torch import Tensor

from ...common.hints import Func, ToleranceLike
from .options import SolverSettings
from .state import leaves, rebuild

_SIZES = ("step_size", "first_step", "min_step", "max_step")


def subdivisions(order: int) -> int:
    """Return how many parts to cut each step into: at least 4, as kinks lower a method's order."""
    return 16 if order == 1 else 4


def subdivided(constructor: Func | None, parts: int) -> Func:
    """Return a `grid_constructor` that cuts each step of `constructor` into `parts` equal steps.

    Without a `constructor`, it cuts the intervals between the output times.
    """

    def finer(func: Func, y0: Tensor, t: Tensor) -> Tensor:
        grid = t if constructor is None else constructor(func, y0, t)
        shares = torch.arange(parts, device=grid.device).to(grid.dtype) / parts
        return torch.cat([(grid[:-1, None] + grid.diff()[:, None] * shares).flatten(), grid[-1:]])

    return finer


def scale_tolerance(tolerance: ToleranceLike, factor: float | torch.Tensor) -> ToleranceLike:
    """Return `rtol` or `atol` times `factor`, in the same structure."""
    return rebuild(tolerance, (None if x is None else x * factor for x in leaves(tolerance)))


def refined_settings(
    settings: SolverSettings, precision: torch.dtype, parts: int
) -> SolverSettings:
    """Return settings with step sizes divided by `parts`, and tolerances by 2 to 1000."""
    rtol, atol, method, options = settings
    tolerances = [float(torch.as_tensor(x).max()) for x in leaves((rtol, atol)) if x is not None]
    # Far below rounding, a tolerance costs steps without gaining accuracy.
    rounding = torch.finfo(precision).eps / 10
    factor = min(max(1e-3, rounding / max([*tolerances, 1e-300])), 0.5)

    given = {name: value for name, value in options.items() if value is not None}
    scaled = {name: value / parts if name in _SIZES else value for name, value in given.items()}
    if "max_num_steps" in scaled:
        scaled["max_num_steps"] = min(scaled["max_num_steps"] * 4 * parts, 2**31 - 1)
    return SolverSettings(
        scale_tolerance(rtol, factor), scale_tolerance(atol, factor), method, scaled
    )
