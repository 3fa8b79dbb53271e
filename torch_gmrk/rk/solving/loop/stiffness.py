"""The listener that tests an eager solve for stiffness."""

import numpy as np
import torch

from ....common.tensors import download, has_values
from ...inputs.problem import Problem
from ...step import Step
from ...stepping.explicit import stability
from ...stepping.grid.namespaces import ARRAYS


class StiffnessDetector:
    """A listener that warns once if stability limits the step size and very many steps remain."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._due = problem, stability.FIRST_TEST
        self._positives = np.zeros(problem.layout.batch)

    def __call__(self, step: Step) -> None:
        if step.number < self._due:
            return
        self._due, times = stability.next_test(step.number), self._problem.times
        with np.errstate(over="ignore"):
            tested = stability.is_worth_testing(
                ARRAYS, step.number, step.t0, step.t1, times.values[-1]
            )
        if not (tested.any() and has_values(step.y1)):
            return
        change = np.where(self._is_limited(step), 1, -1)
        self._positives = np.maximum(self._positives + change * tested, 0)
        if self._positives.max() >= stability.TESTS_TO_WARN:
            self._due, member = np.inf, int(self._positives.argmax())
            time, size = np.atleast_1d(step.t1 * times.sign, step.t1 - step.t0)
            stability.warn_of_stiffness(time[member], size[member])

    def _is_limited(self, step: Step) -> np.ndarray:
        """Return whether stability seems to limit each member's step, of shape (B,)."""
        layout = self._problem.layout
        with torch.no_grad():
            both = stability.compared_sums(self._problem.tableau, step.stages)
            norms = torch.linalg.vector_norm(both.reshape(2, layout.batch, layout.size), dim=2)
        return np.greater(*download(norms))
