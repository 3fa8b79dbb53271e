"""From the arguments of `fit` to a likelihood, with the checks that need several of them."""

from collections.abc import Mapping

import numpy as np
import torch

from ..common.hints import Func
from ..common.tensors import Array, has_float64
from ..rk.inputs.options import SolverSettings
from ..rk.inputs.state import leaves
from .inputs.arrays import Values, as_array, as_times
from .inputs.data import Data, Timeline, count_series, read_times
from .inputs.functions import Batched, Names
from .inputs.parameters import NOISE, Param, Parameters, read_params
from .likelihood import FilterLikelihood, Noise, PlainLikelihood
from .model import Model
from .noise import DistributionNoise, GaussianNoise
from .solver import Solver


def define(
    func: Func,
    y0: Values | Func,
    t: Values,
    data: Values,
    params: Mapping[str, object],
    *,
    observe: Func | None,
    noise: Values | Func | None,
    censor_below: Values | None,
    process_std: Values | Func,
    t0: Values | None,
    settings: SolverSettings,
) -> tuple[PlainLikelihood | FilterLikelihood, Parameters, Solver]:
    """Check the arguments of `fit`, and return its likelihood, its unknowns and its solver."""
    numbers, unknowns, objects = read_params(params)
    for name, value in {"y0": y0, "noise": noise, "process_std": process_std, "t0": t0}.items():
        if any(isinstance(x, Param) for x in leaves(value)):
            raise TypeError(
                f"{name} holds a Param. Unknowns belong in params; y0, noise and process_std may "
                "be functions that read them from p."
            )
    if noise is None and NOISE in params:
        raise ValueError(
            "The name 'noise_std' is taken by the stddev that fit estimates. To use your own, pass "
            "noise=lambda mean, p: torch.distributions.Normal(mean, p['noise_std'])."
        )
    device = _device_of([y0, data, t, *(getattr(x, "value", x) for x in params.values())])
    times, values = read_times(t), as_array(data, "data")
    y0 = y0 if callable(y0) else np.atleast_1d(as_array(y0, "y0"))
    listed = [len(x) for x in numbers.values() if x.ndim == 1]
    listed += [len(y0)] if not callable(y0) and y0.ndim == 2 else []
    count = count_series(times, values, listed)
    if not callable(y0):
        _check_y0(y0, count)
    timeline = Timeline(times, None if t0 is None else as_times(t0, "t0"), count)
    measured, parameters = (
        Data(values, timeline, censor_below),
        Parameters(numbers, unknowns, count),
    )
    solver = Solver.of(settings, len(times))

    names = Names(tuple(params), tuple(numbers), objects, set(), set())
    table = parameters.table(parameters.start[parameters.index])
    with solver.evaluating():
        model = Model(func, y0, observe, settings.options, names, table, timeline.t0[0], device)
        _check_columns(model, measured)
        likelihood = _likelihood(model, measured, noise, process_std)
    if not names.unbatched:
        check_all_used(model, parameters)
    exact = int((measured.is_seen & ~measured.is_censored).sum())
    if noise is None and exact <= parameters.size:
        raise ValueError(
            f"{exact} measurements cannot determine {parameters.size} unknowns and the noise's "
            "stddev as well. Give that stddev as noise, or fix some of the unknowns."
        )
    if solver.shared.compiles and (cause := model.obstacle()):
        solver.warn_of_eager_solves(cause)
        solver.shared.compiles = False
    return likelihood, parameters, solver


def check_all_used(model: Model, parameters: Parameters) -> None:
    """Raise a `ValueError` if no function has read one of the unknowns from `p`."""
    unused = [x.name for x in parameters.unknowns if x.column is None]
    if unused := [repr(name) for name in unused if name not in model.names.used]:
        raise ValueError(
            f"Nothing uses the unknown {', '.join(unused)}: no function reads it from p. Check its "
            "spelling, or remove it from params."
        )


def _device_of(values: list[object]) -> torch.device:
    """Return the accelerator that holds any of the tensors, if it has float64, or else the CPU."""
    devices = (x.device for x in values if isinstance(x, torch.Tensor))
    return next((x for x in devices if x.type != "cpu" and has_float64(x)), torch.device("cpu"))


def _check_y0(y0: Array, count: int) -> None:
    if y0.shape[:-1] not in ((), (1,), (count,)) or not y0.size:
        raise ValueError(
            f"y0 has shape {y0.shape}, but must have shape (d,) or (B, d), and data has "
            f"B = {count} series. For several series, data has shape (T, B, m)."
        )
    if not np.isfinite(y0).all():
        raise ValueError("y0 must be finite. For an unknown element, make y0 a function of p.")


def _check_columns(model: Model, data: Data) -> None:
    count, _, columns = data.values.shape
    if columns != model.columns:
        source = "y0 has" if model.observe is None else "observe returns"
        raise ValueError(
            f"data of shape {data.shape} holds {count} series of {columns} columns, but {source} "
            f"{model.columns} elements. Let observe(t, y, p) return what was measured, or write "
            "NaN for the rest. For B series, data has shape (T, B, m), even if m is 1."
        )


def _noise(model: Model, data: Data, noise: Values | Func | None) -> Noise:
    if isinstance(noise, torch.distributions.Distribution):
        raise TypeError("noise must be a function noise(mean, p) that returns the distribution.")
    if callable(noise):
        return DistributionNoise(data, model, noise)
    known = None if noise is None else data.like_data(noise, "noise")
    if known is not None and not (np.isfinite(known) & (known > 0))[data.is_seen].all():
        raise ValueError(f"A stddev as noise must be positive and finite, got {noise}.")
    return GaussianNoise(data, model, known)


def _likelihood(
    model: Model, data: Data, noise: Values | Func | None, process_std: Values | Func
) -> PlainLikelihood | FilterLikelihood:
    errors = _noise(model, data, noise)
    if callable(process_std):
        function = Batched(process_std, "process_std", model.names, model.example[2:])
        if len(function.first) not in (1, model.size):
            raise ValueError(
                f"process_std returns {len(function.first)} elements, but y0 has {model.size}. "
                "Return one number, or one for each element."
            )
        return FilterLikelihood(model, data, errors, function)
    scale, shape = as_array(process_std, "process_std"), (model.count, model.size)
    if (
        scale.shape not in ((), (1,), shape[1:], shape)
        or not (np.isfinite(scale) & (scale >= 0)).all()
    ):
        raise ValueError(
            f"process_std must be 0 or more: one number, or one for each of the {model.size} "
            f"elements of y0. Got {process_std}."
        )
    if not scale.any():
        return PlainLikelihood(model, data, errors)
    return FilterLikelihood(model, data, errors, np.broadcast_to(scale, shape))
