"""A summary of a segment's steps, with which a replay checks that `func` has not changed."""

import torch
from torch import Tensor

from ....common.tensors import has_values
from ...step import Step


class Fingerprint:
    """A listener that keeps the last state, and the norm of h times each step's last stage.

    The stages show a change that is too small to show in the state after a few short steps.
    """

    def __init__(self) -> None:
        self._increments: list[Tensor] = []
        self._state: Tensor | None = None

    def __call__(self, step: Step) -> None:
        with torch.no_grad():
            self._increments.append(torch.linalg.vector_norm(step.h * step.stages[-1]).view(1))
        self._state = step.y1

    def finish(self) -> None:
        """Concatenate the norms, since many small long-lived tensors would fragment the heap."""
        if self._state is not None:
            self._state = self._state.detach()
            self._increments = [torch.cat(self._increments).nan_to_num(0.0, 0.0)]

    def matches(self, replay: "Fingerprint", precision: torch.dtype) -> bool:
        """Return whether a replay agrees, up to the rounding of a nondeterministic device."""
        if self._state is None or replay._state is None:
            return self._state is replay._state
        (increments,), (increments_again,) = self._increments, replay._increments
        if increments.shape != increments_again.shape:
            return False
        if not has_values(increments):
            return True
        share = torch.finfo(precision).eps ** (2 / 3)
        state, state_again = (x.nan_to_num(0.0, 0.0, 0.0) for x in (self._state, replay._state))
        size = torch.linalg.vector_norm(state)
        allowed = share * increments + 4 * torch.finfo(size.dtype).eps * size
        differs = ((increments - increments_again).abs() > allowed).any()
        differs |= torch.linalg.vector_norm(state - state_again) > share * size
        return not differs.item()
