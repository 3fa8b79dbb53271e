"""A plain continuous-discrete extended Kalman filter and smoother, in 50 digits.

It shares no code with the package. On a linear model it is the exact filter.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

Array = Any
Flow = Callable[[Array, float, float], tuple[Array, Array, Array]]  # mean, transition and noise


class Estimates(NamedTuple):
    log_likelihood: float
    filtered_mean: Array
    filtered_stddev: Array
    smoothed_mean: Array
    smoothed_stddev: Array


def jacobian(function: Callable[[Array], Array], y: Array) -> Array:
    """By the complex step, which is exact to rounding."""
    return np.stack([function(y + 1e-30j * axis).imag / 1e-30 for axis in np.eye(len(y))], 1)


def linear_flow(matrix: Array, offset: Array, process_std: Array) -> Flow:
    """That of dy = (matrix y + offset) dt + process_std dW, by Van Loan's method and doubling."""
    size = len(matrix) + 1
    drift, rate = np.zeros((size, size)), np.diag(np.append(process_std**2, 0.0))
    drift[:-1] = np.column_stack([matrix, offset])

    def flow(mean: Array, start: float, end: float) -> tuple[Array, Array, Array]:
        doublings = math.ceil(math.log2(max(np.abs(drift).sum() * (end - start), 1)))
        block = np.block([[-drift, rate], [0 * rate, drift.T]])
        both = expm(block * (end - start) / 2**doublings)
        step = both[size:, size:].T
        noise = step @ both[:size, size:]
        for _ in range(doublings):
            step, noise = step @ step, step @ noise @ step.T + noise
        return (step @ np.append(mean, 1.0))[:-1], step[:-1, :-1], noise[:-1, :-1]

    return flow


def linearised_flow(func: Callable[[float, Array], Array], process_std: Array) -> Flow:
    """The mean, its variational equation and the Lyapunov equation, solved together by SciPy."""
    size, rate = len(process_std), np.diag(process_std**2)

    def parts(x: Array) -> tuple[Array, Array, Array]:
        step, noise = x[size:].reshape(2, size, size)
        return x[:size], step, noise

    def slope(t: float, x: Array) -> Array:
        mean, step, noise = parts(x)
        linear = jacobian(lambda y: func(t, y), mean)
        growth = linear @ noise + noise @ linear.T + rate
        return np.concatenate([func(t, mean), (linear @ step).ravel(), growth.ravel()])

    def flow(mean: Array, start: float, end: float) -> tuple[Array, Array, Array]:
        first = np.concatenate([mean, np.eye(size).ravel(), np.zeros(size**2)])
        return parts(
            solve_ivp(slope, (start, end), first, "DOP853", rtol=1e-11, atol=1e-15).y[:, -1]
        )

    return flow


def _wide(array: Array) -> Any:
    return mpmath.matrix(np.asarray(array).tolist())


def _narrow(vector: Any) -> Array:
    return np.array([float(x) for x in vector])


def _stddev(covariance: Any) -> Array:
    return np.sqrt(_narrow(covariance[i, i] for i in range(covariance.rows)).clip(0))


@mpmath.workdps(50)
def estimate(
    flow: Flow,
    y0: Array,
    t: Array,
    data: Array,
    noise_std: Any,
    y0_std: Array,
    observe: Callable[[Array], Array] = lambda y: y,
) -> Estimates:
    """The smoother is Bryson and Frazier's, which inverts no covariance of the state.

    `noise_std` is an array (m,), or a function of the predicted measurement.
    """
    mean, covariance, identity = _wide(y0), _wide(np.diag(y0_std**2)), mpmath.eye(len(y0))
    total, rows = 0.0, []
    for i, values in enumerate(data):
        step, seen = identity, ~np.isnan(values)
        if i > 0:
            mean, step, noise = map(_wide, flow(_narrow(mean), t[i - 1], t[i]))
            covariance = step * covariance * step.T + (noise + noise.T) / 2
        kept, pull, information = identity, mpmath.zeros(len(y0), 1), 0 * identity
        if seen.any():
            prediction = observe(_narrow(mean))
            stddev = noise_std(prediction) if callable(noise_std) else noise_std
            design = _wide(jacobian(observe, _narrow(mean))[seen])
            innovation = _wide((values - prediction)[seen])
            spread = design * covariance * design.T + _wide(np.diag(stddev[seen] ** 2))
            inverse = spread**-1
            deviance = (innovation.T * inverse * innovation)[0]
            total -= float(deviance + mpmath.log(mpmath.det(2 * mpmath.pi * spread))) / 2
            pull, information = design.T * inverse * innovation, design.T * inverse * design
            kept = identity - covariance * information
            mean, covariance = mean + covariance * pull, kept * covariance
        rows.append((mean, covariance, step, kept, pull, information))

    found, later_pull, later_information = [], mpmath.zeros(len(y0), 1), 0 * identity
    for mean, covariance, step, kept, pull, information in reversed(rows):
        smoothed = covariance - covariance * later_information * covariance
        means = _narrow(mean), _narrow(mean + covariance * later_pull)
        found.append((means[0], _stddev(covariance), means[1], _stddev(smoothed)))
        later_pull = step.T * (pull + kept.T * later_pull)
        later_information = step.T * (information + kept.T * later_information * kept) * step
    return Estimates(total, *np.array(found[::-1]).transpose(1, 0, 2))
