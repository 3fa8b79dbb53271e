"""The user's `observe`, as a linearised map from the state to a row of data."""

import torch
from torch import Tensor

from ...common.hints import Func, State
from ...common.tensors import cast
from ...rk.inputs.problem import Problem
from ...rk.inputs.state import leaves
from ...rk.rerun.program_state import ProgramState
from .data import shapes_of
from .jacobian import Differences
from .members import StateMembers


class Observer:
    """Calls `observe` on copies.

    Attributes:
        start: The initial state, at which it is known to work.
        outputs: The form of its result.
    """

    def __init__(self, observe: Func, problem: Problem, members: StateMembers, t0: Tensor) -> None:
        if not callable(observe):
            raise TypeError(
                f"observe must be callable as observe(t, y), got {type(observe).__name__}."
            )
        self._observe, self._members = observe, members
        self.start = members.of(problem.y0).detach()
        with ProgramState([observe], all_generators=False).restored():
            self.outputs = shapes_of(self._call(t0, members.of(problem.y0)), members)
        self.differences = Differences(self, "observe", [observe], problem.layout.func_precision())

    def _call(self, t: Tensor, y: Tensor) -> State:
        state = self._members.restore(torch.clone, cast(y, self._members.layout.dtype))
        return self._observe(t.clone(), state)

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        parts = [x.to(y.dtype, copy=True) for x in leaves(self._call(t, y))]
        return self.outputs.join(parts)

    def linearised(self, t: Tensor, y: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The prediction (N, m) and its Jacobian (N, m, d)."""
        return self(t, y), self.differences.jacobians([t], y.unsqueeze(0), spread).squeeze(0)
