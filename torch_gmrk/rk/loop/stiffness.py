"""Hairer's test for stiffness (Hairer and Wanner, section IV.2), which costs no calls of `func`."""

import warnings

import numpy as np
import torch

from ...common.tensors import download, has_values
from ...errors import StiffnessWarning
from ..graph.steppers import Run, steps_of
from ..inputs.problem import Problem
from ..methods.step import Step, combine
from ..methods.tableau import Tableau, weighted

# By order: weights of the stages that cancel their dependence on time, and the length of the
# stability region along the negative real axis.
_TESTS: dict[int, tuple[list[float], float]] = {
    3: ([-1 / 3, 2, -8 / 3, 1], 2.5),
    5: ([0, 0, 0, 0, 0, -1, 1], 3.3),
}
_FIRST_TEST, _TESTS_TO_WARN, _STEPS_PER_RUN = 100, 6, 12
_MANY_STEPS = 5000  # fewer are not worth a warning, however stiff the problem


class StiffnessDetector:
    """A listener that warns once if stability limits the steps, and very many are to come.

    A weighted sum of the stages is about the Jacobian times the same sum of their inputs, so the
    ratio of the two estimates h times the largest eigenvalue. Each test reads the device, so they
    become rarer as the solve goes on.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._due = problem, float(_FIRST_TEST)
        self._positives = np.zeros(problem.layout.batch)

    def __call__(self, step: Step) -> None:
        if step.number < self._due:
            return
        self._due = step.number + 3 + step.number // 30
        end, size = self._problem.times.values[-1], np.maximum(step.t1 - step.t0, 1e-300)
        with np.errstate(over="ignore"):
            expected = np.where(np.isfinite(end), (end - step.t1) / size, 4 * step.number)
        tested = (step.t1 > step.t0) & (step.number + expected > _MANY_STEPS)
        if not (tested.any() and has_values(step.y1)):
            return
        change = np.where(self._is_limited(step), 1, -1)
        self._positives = np.maximum(self._positives + change * tested, 0)
        if self._positives.max() >= _TESTS_TO_WARN:
            self._due, member = np.inf, int(self._positives.argmax())
            time = np.atleast_1d(step.t1 * self._problem.times.sign)[member]
            warnings.warn(
                f"The problem appears stiff at t={time:.4g}: stability, not accuracy, limits the "
                f"steps to about {np.atleast_1d(size)[member]:.2g}. The solve goes on, but "
                "method='radau5' would probably be far faster.",
                StiffnessWarning,
                stacklevel=2,
            )

    def watch(self, run: Run) -> None:
        """Look at the last steps of a run."""
        count = len(run.points) - 1
        if run.first + count > self._due and run.first:
            skipped = max(0, count - _STEPS_PER_RUN)
            sizes, table = (x.detach().narrow(0, skipped, count - skipped) for x in run[2:])
            tail = Run(run.first + skipped, run.points[skipped:], sizes, table)
            for step in steps_of(self._problem, tail):
                self(step)

    def _is_limited(self, step: Step) -> np.ndarray:
        layout, tableau = self._problem.layout, self._problem.tableau
        weights, boundary = _TESTS[tableau.order]
        sums = weighted(weights), weighted(_of_inputs(tableau, weights))
        with torch.no_grad():
            both = torch.stack([combine(terms, step.stages) * terms.weight for terms in sums])
            norms = torch.linalg.vector_norm(both.reshape(2, layout.batch, layout.size), dim=2)
        of_stages, of_inputs = download(norms)
        return of_stages > 0.75 * boundary * of_inputs


def _of_inputs(tableau: Tableau, weights: list[float]) -> list[float]:
    """The same sum of the stages' inputs, over h, as weights of the stages."""
    total = np.zeros(len(weights))
    for weight, row in zip(weights[1:], tableau.a, strict=True):
        total[: len(row)] += weight * np.array(row)
    return total.tolist()
