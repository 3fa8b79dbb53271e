"""The baseline of the paper's last figure: an ODE solver with a square-exponential kernel.

At long length scales its Gram matrix is singular to float64, so it works in 80 digits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import mpmath
import torch
from torch import Tensor

Point = tuple[Any, int]  # a time, and the order of the derivative there: 0 or 1


def _kernel(rows: Sequence[Point], columns: Sequence[Point], length: float) -> Any:
    def entry(a: Any, i: int, b: Any, j: int) -> Any:
        r = (mpmath.mpf(a) - b) / length
        factor = (1, (j - i) * r, 1 - r**2)[i + j]
        return factor * mpmath.exp(-(r**2) / 2) / mpmath.mpf(length) ** (i + j)

    return mpmath.matrix([[entry(*row, *column) for column in columns] for row in rows])


def solve(
    func: Callable[[Any, Any], Any], x0: float, nodes: Sequence[float], t: Tensor, length: float
) -> tuple[Tensor, Tensor]:
    """Evaluate `func` at each node in turn, at the current mean; return the mean and stddev."""
    with mpmath.workdps(80):
        observed, data = [(nodes[0], 0)], [x0]
        for node in nodes:
            weights = mpmath.lu_solve(_kernel(observed, observed, length), data)
            data.append(func(node, (_kernel([(node, 0)], observed, length) * weights)[0]))
            observed.append((node, 1))
        precision = _kernel(observed, observed, length) ** -1
        weights = precision * mpmath.matrix(data)
        scale = mpmath.fdot(data, weights) / len(data)  # the output scale of greatest likelihood
        moments = []
        for time in t.tolist():
            cross = _kernel([(time, 0)], observed, length)
            variance = scale * max(1 - (cross * precision * cross.T)[0], 0)
            moments.append([float((cross * weights)[0]), float(mpmath.sqrt(variance))])
    mean, stddev = torch.tensor(moments, dtype=torch.float64).T
    return mean, stddev
