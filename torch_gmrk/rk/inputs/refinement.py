"""Settings for a solve that is at least some 16 times as accurate, as `estimate_error` needs."""

import torch
from torch import Tensor

from ...common.hints import Func, ToleranceLike
from .options import SolverSettings
from .state import leaves, rebuild

_SIZES = ("step_size", "first_step", "min_step", "max_step")


def subdivisions(order: int) -> int:
    """Into how many parts to cut each step: at least 4, since kinks cost a method its order."""
    return 16 if order == 1 else 4


def subdivided(constructor: Func | None, parts: int) -> Func:
    """A `grid_constructor` that cuts the steps of another, or those between the outputs."""

    def finer(func: Func, y0: Tensor, t: Tensor) -> Tensor:
        grid = t if constructor is None else constructor(func, y0, t)
        shares = torch.arange(parts, device=grid.device).to(grid.dtype) / parts
        return torch.cat([(grid[:-1, None] + grid.diff()[:, None] * shares).flatten(), grid[-1:]])

    return finer


def scale_tolerance(tolerance: ToleranceLike, factor: float | torch.Tensor) -> ToleranceLike:
    return rebuild(tolerance, (None if x is None else x * factor for x in leaves(tolerance)))


def refined_settings(
    settings: SolverSettings, precision: torch.dtype, parts: int
) -> SolverSettings:
    """Step sizes over `parts`, and tolerances up to a thousand times as tight."""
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
