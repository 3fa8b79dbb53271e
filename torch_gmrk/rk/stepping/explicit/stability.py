"""Hairer's test for stiffness (Hairer and Wanner, section IV.2), which costs no calls of `func`.

A weighted sum of the stages is about the Jacobian times the same sum of their inputs, so the ratio
of the two estimates h times the largest eigenvalue. The functions take arrays or tensors.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....common.hints import Mask, Namespace, Numbers
from ....common.user_code import warn
from ....errors import StiffnessWarning
from ...methods.tableau import Tableau, weighted
from ...step import combine

# By order: weights of the stages that cancel their dependence on time, and the length of the
# stability region along the negative real axis.
_TESTS: dict[int, tuple[list[float], float]] = {
    3: ([-1 / 3, 2, -8 / 3, 1], 2.5),
    5: ([0, 0, 0, 0, 0, -1, 1], 3.3),
}
FIRST_TEST, TESTS_TO_WARN = 100.0, 6
_MANY_STEPS = 5000  # fewer are not worth a warning, however stiff the problem


def next_test(number: Numbers) -> Numbers:
    """Return the step at which to test again. Tests become rarer as the solve goes on."""
    return number + 3 + number // 30


def is_worth_testing(
    xp: Namespace, number: Numbers, t0: Numbers, t1: Numbers, end: Numbers
) -> Mask:
    """Return which members advanced in this step, and would need very many steps of its size.

    `number` is the step's number. If `end` is infinite, 4 times as many steps are assumed to
    remain.
    """
    expected = xp.where(end < math.inf, (end - t1) / xp.maximum(t1 - t0, 1e-300), 4 * number)
    return (t1 > t0) & (number + expected > _MANY_STEPS)


def compared_sums(tableau: Tableau, stages: Sequence[Tensor]) -> Tensor:
    """Return the two sides of the test, stacked. If the first has the larger norm, it says stiff.

    The first is the weighted sum of the stages. The second is the same sum of their inputs, divided
    by h and multiplied by 0.75 times the length of the stability region.
    """
    weights, boundary = _TESTS[tableau.order]
    of_stages, of_inputs = weighted(weights), weighted(_of_inputs(tableau, weights))
    first = combine(of_stages, stages) * of_stages.weight
    return torch.stack([first, combine(of_inputs, stages) * (0.75 * boundary * of_inputs.weight)])


def _of_inputs(tableau: Tableau, weights: list[float]) -> list[float]:
    """Return weights of the stages that give this weighted sum of their inputs, divided by h."""
    total = np.zeros(len(weights))
    for weight, row in zip(weights[1:], tableau.a, strict=True):
        total[: len(row)] += weight * np.array(row)
    return total.tolist()


def warn_of_stiffness(time: float, size: float) -> None:
    warn(
        f"The problem appears stiff at t={time:.4g}: stability, not accuracy, limits the steps to "
        f"about {size:.2g}. The solve goes on, but method='radau5' would probably be far faster.",
        StiffnessWarning,
    )
