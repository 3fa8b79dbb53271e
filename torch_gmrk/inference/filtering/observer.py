"""The user's `observe`, linearised to give the predicted measurement and the measurement matrix."""

from functools import partial

import torch
from torch import Tensor

from ...autograd.jacobian import AutogradJacobian
from ...common.compat import as_method
from ...common.hints import Func, State
from ...common.tensors import cast, known_any
from ...rerun.program_state import ProgramState
from ...rk.inputs.state import leaves
from .data import shapes_of
from .flow.jacobians import Differentiator
from .members import StateMembers


class Observer:
    """Calls `observe` on states of shape (N, d), and returns predictions of shape (N, m).

    `observe` receives copies of `t` and of the state, so it may modify them in place.

    Attributes:
        outputs: The structure and the shapes of `observe`'s result.
    """

    def __init__(
        self,
        observe: Func,
        members: StateMembers,
        differentiator: Differentiator,
        t0: Tensor,
        y0: Tensor,
    ) -> None:
        if not callable(observe):
            raise TypeError(
                f"observe must be callable as observe(t, y), got {type(observe).__name__}."
            )
        self.observe, self._members, self.differentiator = observe, members, differentiator
        differentiator.holder = self, ("observe",)

        # This call only finds the shapes, so it must not advance generators or change buffers.
        with ProgramState([observe], all_generators=False).restored():
            prediction = self._call(t0, y0.detach())
        self.outputs = shapes_of(prediction, members)

    def _call(self, t: Tensor, y: Tensor) -> State:
        state = self._members.restore(torch.clone, cast(y, self._members.layout.dtype))
        return as_method(self.observe)(t.clone(), state)

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        parts = [x.to(y.dtype, copy=True) for x in leaves(self._call(t, y))]
        return self.outputs.join(parts)

    def of_solver_state(self, t: Tensor, y: Tensor) -> Tensor:
        return self.__call__(t, self._members.of(y))  # by name, for the reason in `as_method`

    def design(self, t: Tensor, y: Tensor, typical: Tensor) -> Tensor:
        """Return the measurement matrix (N, m, d) near `y`, by autograd and without any check.

        It is taken at the same point as the first `Differentiator.probe`, so that a kernel derives
        the same tolerances from it as the eager filter.
        """
        self.differentiator.typical = cast(typical, y.dtype)
        y = y.detach() + self.differentiator.direction(y) / 100
        return AutogradJacobian(partial(self, t), y).matrices()

    def linearised(self, t: Tensor, y: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the prediction (N, m) and the measurement matrix (N, m, d), which is 0 in gaps.

        `seen` marks the entries that have data, and is None if all do. `observe` need not be
        defined where the data are missing, but a NaN there would reach the gradient. So `y` is then
        moved into the domain of `observe`, as far as that changes no prediction that has data.
        """
        function, tiny = partial(self, t), torch.finfo(y.dtype).tiny ** (1 / 3)
        if seen is not None:
            y = y.add(y == 0, alpha=tiny)  # 0 is the edge of the domain of log and sqrt
        found = self.differentiator.at(function, y)
        if seen is not None and known_any(~(found.value.isfinite() | seen)):
            found = self.differentiator.at(function, self._moved_inside(t, y, found.value, seen))
        used = found.value.isfinite() if seen is None else found.value.isfinite() & seen
        jacobian = self.differentiator.finite(found.jacobian(), used)
        return found.value, jacobian if seen is None else jacobian.where(seen.unsqueeze(-1), 0.0)

    def _moved_inside(self, t: Tensor, y: Tensor, prediction: Tensor, seen: Tensor) -> Tensor:
        """Return a state at which more of the predictions in the gaps are finite, if one is found.

        It tries to mirror elements at zero, and to move them towards zero. A change is kept only if
        the predictions that have data stay the same. Gradients pass to `y` unchanged.
        """
        best, prediction = y.detach(), prediction.detach()
        missing, eps = (~prediction.isfinite()).sum(-1, keepdim=True), torch.finfo(y.dtype).eps
        axes = torch.eye(y.shape[-1], dtype=torch.bool, device=y.device)
        for candidate in (best.abs(), best * (1 - 4 * eps), best.abs() / (2 + 2 * best.abs())):
            for elements in (axes.any(0), *axes.unbind()):
                trial = torch.where(elements & (missing > 0), candidate, best)
                values = self(t, trial).detach()
                same = (values.isclose(prediction, 16 * eps, 0.0) | ~seen).all(-1, keepdim=True)
                left = (~values.isfinite()).sum(-1, keepdim=True)
                better = same & (left <= missing)
                best, missing = torch.where(better, trial, best), torch.where(better, left, missing)
                if not known_any(missing > 0):
                    return best + (y - y.detach())
        return best + (y - y.detach())
