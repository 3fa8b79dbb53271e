"""The part of `calibration.py` that scores error bars on derived quantities of trained models."""

import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from harness import table
from models import Model, trained_models
from torch import Tensor

from torch_gmrk import Estimate, estimate_error, odeint, odeint_adjoint, odeint_posterior, propagate

STEPS = {"euler": (8, 32), "midpoint": (4, 16), "heun3": (4, 12), "rk4": (3, 8)}
TOLERANCES = {"bosh3": (1e-3, 1e-5), "dopri5": (1e-3, 1e-5)}


class Score(NamedTuple):
    """One quantity of one solve. The errors and the stddev are norms over its elements."""

    tool: str
    quantity: str
    smooth: bool
    rounding: bool  # float32 at the default tolerances
    error: float
    stddev: float
    covered: float
    corrected: float  # the error that is left
    plain: float | None = None  # that of a plain solve with the posterior's number of calls


def solver_settings(model: Model) -> list[dict[str, Any]]:
    fixed = [
        {"method": method, "options": {"step_size": model.t[-1] / count}}
        for method, counts in STEPS.items()
        for count in counts
    ]
    adaptive = [
        {"method": method, "rtol": tolerance, "atol": tolerance / 10}
        for method, tolerances in TOLERANCES.items()
        for tolerance in tolerances
    ]
    return fixed + adaptive


def with_as_many_calls(model: Model, settings: dict[str, Any], calls: int) -> Any:
    """The same method with smaller steps, up to the first setting that makes `calls` calls."""
    while True:
        post = odeint_posterior(model.func, model.y0, model.t, calibration=1.0, **settings)
        made = (post[0] if isinstance(post, tuple) else post).stats.calls
        if made >= 0.95 * calls:
            return odeint(model.func, model.y0, model.t, **settings)
        if "options" in settings:
            size = settings["options"]["step_size"] * made / calls
            settings = {**settings, "options": {"step_size": size}}
        else:
            settings = {**settings, "rtol": settings["rtol"] / 2, "atol": settings["atol"] / 2}


def program(model: Model, y0: Any, solve: Any = odeint, **settings: Any) -> dict[str, Tensor]:
    y = solve(model.func, y0, model.t, **settings)
    values = {name: quantity(y) for name, quantity in model.quantities.items()}
    grads = torch.autograd.grad(
        values["loss"], list(model.func.parameters()), materialize_grads=True
    )
    values["gradient"] = torch.cat([grad.flatten() for grad in grads])
    return {name: value.detach() for name, value in values.items()}


def score(tool: str, name: str, model: Model, found: Estimate, truth: Tensor) -> Score:
    error = (found.mean - truth).abs()
    return Score(
        tool,
        name,
        model.smooth,
        found.mean.dtype == torch.float32,
        float(error.norm()),
        float(found.stddev.norm()),
        float((error <= 2 * found.stddev).double().mean()),
        float((found.corrected - truth).norm().nan_to_num(torch.inf)),
    )


def scores_of(
    model: Model, y0: Any, settings: dict[str, Any], truth: dict[str, Tensor]
) -> Iterator[Score]:
    for name, found in estimate_error(program, model, y0, **settings).items():
        yield score("estimate_error", name, model, found, truth[name])
    found = estimate_error(program, model, y0, odeint_adjoint, **settings)["gradient"]
    yield score("estimate_error", "adjoint gradient", model, found, truth["gradient"])
    with torch.no_grad():
        post = odeint_posterior(model.func, y0, model.t, **settings)
        stats = (post[0] if isinstance(post, tuple) else post).stats
        calls = stats.calls + stats.calibration_calls
        plain = with_as_many_calls(model, settings, calls) if settings else None
        for name, quantity in model.quantities.items():
            result = score("propagate", name, model, propagate(quantity, post), truth[name])
            if plain is not None:
                result = result._replace(plain=float((quantity(plain) - truth[name]).norm()))
            yield result


def convert(model: Model, dtype: torch.dtype) -> Any:
    model.func.to(dtype)
    model.readout.to(dtype)
    y0 = model.y0
    return tuple(x.float().to(dtype) for x in y0) if isinstance(y0, tuple) else y0.float().to(dtype)


def all_scores(seeds: int, quick: bool) -> Iterator[Score]:
    for seed in range(seeds):
        for model in trained_models(seed, 2)[::4] if quick else trained_models(seed):
            model.y0 = convert(model, torch.float64)
            # Kinks make a tight tolerance slow, and the gradient's truth comes from small steps.
            steps = 32 if quick else 128 if model.smooth else 1024
            tight = {"rtol": 1e-11, "atol": 1e-12, "options": {"max_step": model.t[-1] / steps}}
            if not model.smooth:
                tight = {"method": "rk4", "options": {"step_size": model.t[-1] / steps}}
            truth = program(model, model.y0, **tight)
            for settings in solver_settings(model)[:: 11 if quick else 1]:
                yield from scores_of(model, model.y0, settings, truth)
            if model.smooth:
                yield from scores_of(model, convert(model, torch.float32), {}, truth)


def summary(scores: list[Score]) -> list[Any]:
    close = statistics.mean(s.error / 2 <= s.stddev <= 2 * s.error for s in scores)
    against_plain = [s.plain / max(s.corrected, 1e-300) for s in scores if s.plain is not None]
    return [
        len(scores),
        f"{close:.1%}",
        f"{statistics.mean(s.covered for s in scores):.1%}",
        statistics.median(s.error / max(s.corrected, 1e-300) for s in scores),
        statistics.median(against_plain) if against_plain else None,
    ]


def report(seeds: int, quick: bool) -> None:
    scores = list(all_scores(seeds, quick))
    header = [
        "tool",
        "quantity",
        "cases",
        "within 2x",
        "inside 2 sd",
        "mean's error / corrected's",
        "equal calls' error / corrected's",
    ]
    groups = {
        "Derived quantities, smooth fields": [s for s in scores if s.smooth and not s.rounding],
        "Derived quantities, ReLU": [s for s in scores if not s.smooth],
        "Derived quantities, float32 at the default tolerances": [s for s in scores if s.rounding],
    }
    for title, group in groups.items():
        rows = []
        for tool in dict.fromkeys(s.tool for s in group):
            own = [s for s in group if s.tool == tool]
            rows.append([tool, "all", *summary(own)])
            for name in dict.fromkeys(s.quantity for s in own):
                rows.append([tool, name, *summary([s for s in own if s.quantity == name])])
        table(title, header, rows)
