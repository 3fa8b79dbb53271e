"""Each member's Jacobian of `func`, `observe` or a jump, and the checks that it is right."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ....autograd.differences import DifferenceJacobian, contradicted_rows, outward_sizes
from ....autograd.jacobian import AutogradJacobian, Function, irregular
from ....common.compat import is_custom_node, transforms_active
from ....common.graph import ancestry
from ....common.tensors import flags_if_readable, has_values, known_any
from ....rerun.program_state import ProgramState
from ....rerun.scratch import ScratchCopy
from ....rk.inputs.state import leaves
from .transition import finite_rows


class NeedsDifferences(Exception):
    """Autograd gives no usable Jacobian of the named function.

    The solve starts again, with finite differences for that function.
    """


class Linearised(NamedTuple):
    """A function's value (N, m) at a state (N, d), and a callable for its Jacobian (N, m, d)."""

    value: Tensor
    jacobian: Callable[[], Tensor]


class Differentiator:
    """Computes the Jacobians of one of the user's functions, by autograd or by finite differences.

    Autograd uses the graph of the call that gives the value, and so needs no further call. Finite
    differences take 2 d + 1 further calls. Random generators and module buffers are restored after
    each, so that all of them see the same random numbers.

    Args:
        name: The function's name, for messages and for `NeedsDifferences`.
        known: The user's function and its arguments, in which modules and generators are looked
            for.
        precision: The dtype that determines the rounding error of the function's values.
        by_differences: Whether to use finite differences instead of autograd.

    Attributes:
        typical: Each element's typical magnitude (N, d), if known. It scales the differences.
        holder: The object of ours that makes the extra calls, and the names of its attributes that
            hold the user's function and arguments.
    """

    def __init__(
        self, name: str, known: Sequence[object], precision: torch.dtype, by_differences: bool
    ) -> None:
        self.name, self._known, self._by_differences = name, known, by_differences
        self._eps = torch.finfo(precision).eps
        self.typical: Tensor | None = None
        self.holder: tuple[object, Sequence[str]] = None, ()
        self._not_finite: Tensor | None = None

    def _extra_calls(self, all_generators: bool) -> Callable[[], contextlib.ExitStack]:
        """Return a maker of contexts in which calls start from the present state, and keep it.

        They go to a copy of the user's function, and generators and buffers are put back.
        """
        scratch = ScratchCopy(*self.holder)
        program = ProgramState([*self._known, *leaves(scratch.copies)], all_generators)

        def context() -> contextlib.ExitStack:
            stack = contextlib.ExitStack()
            stack.enter_context(scratch.in_use())
            stack.enter_context(program.restored(operations=all_generators))
            return stack

        return context

    def at(self, function: Function, y: Tensor, again: Function | None = None) -> Linearised:
        """Evaluate `function` at `y`, and return the value with a callable for the Jacobian.

        If `again` is given, finite differences call it instead. It must compute the same values,
        and lets the caller count those calls separately.
        """
        if self._by_differences:
            differences = partial(self._differences, again or function, y)
            return Linearised(function(y), lambda: differences().matrices(confirmed=True))
        try:
            found = AutogradJacobian(function, y, linked=True)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError):  # a real error in the function will be raised again
            raise NeedsDifferences(self.name) from None
        return Linearised(found.value, found.matrices)

    def _differences(self, function: Function, y: Tensor) -> DifferenceJacobian:
        extra_call = self._extra_calls(all_generators=True)

        def restoring_state(y: Tensor) -> Tensor:
            with extra_call():
                return function(y)

        return DifferenceJacobian(restoring_state, y, restoring_state(y), self._eps, self.typical)

    def note(self, is_singular: Tensor) -> None:
        """Record for `confirm` the flag from `finite_rows`: whether a Jacobian was not finite."""
        known = self._not_finite
        self._not_finite = is_singular if known is None else known | is_singular

    def finite(self, jacobians: Tensor, used: Tensor) -> Tensor:
        """Return the Jacobians from `finite_rows`, and record its flag for `confirm`."""
        jacobians, is_singular = finite_rows(jacobians, used)
        self.note(is_singular)
        return jacobians

    def confirm(self) -> None:
        """Raise `NeedsDifferences` if autograd has given a Jacobian that is not finite.

        One infinite derivative makes its whole column NaN, and so does a NaN in the branch that
        `torch.where` does not select.
        """
        flag = self._not_finite
        if flag is not None and not self._by_differences and known_any(flag):
            raise NeedsDifferences(self.name)

    def direction(self, y: Tensor) -> Tensor:
        """Return an irregular offset of about the size of `y`, which leads away from zero."""
        return outward_sizes(y, self._eps, self.typical) * irregular(y, signed=False)

    def probe(self, function: Function, y: Tensor, is_first: bool = False) -> Tensor | None:
        """Check the Jacobian at `y`, and return it; or return None if values cannot be read.

        It raises `NeedsDifferences` if autograd disagrees with finite differences, and `ValueError`
        if the function couples members. With `is_first`, the point is moved a little off `y`, and
        the second derivative is checked too. Random generators and module buffers are restored
        afterwards.
        """
        if not has_values(y) or flags_if_readable(y.isnan().any()) is None:
            return None
        direction = self.direction(y)
        y = y.detach() + direction / 100 * is_first  # y0 is often a special point, such as 0
        with self._extra_calls(all_generators=False)():
            if not self._by_differences:
                return self._checked(function, y, direction, is_first)
            found = self._differences(function, y)
            jacobian = found.matrices()
            self._refuse_coupling(found, jacobian)
        return jacobian.detach()

    def _refuse_coupling(
        self, found: AutogradJacobian | DifferenceJacobian, jacobian: Tensor
    ) -> None:
        if len(jacobian) > 1 and known_any(found.coupling(jacobian, max(0.02, 20 * self._eps))):
            raise ValueError(
                f"{self.name} couples members of the batch, but the filter's Jacobians take "
                "only the last axis of y0 as coupled. Flatten the coupled axes into the last "
                "one, or put layers such as BatchNorm in eval mode. With covariance='diagonal' "
                "func may couple them."
            )

    def _checked(self, function: Function, y: Tensor, direction: Tensor, is_first: bool) -> Tensor:
        """Return the Jacobian from autograd, or raise `NeedsDifferences` if it fails a check."""
        try:
            found = AutogradJacobian(function, y, linked=True)
            jacobian = found.matrices().detach()
            self._refuse_coupling(found, jacobian)
            wrong = self._is_contradicted(function, y, found.value, jacobian, direction)
            if is_first and found.is_differentiated and not transforms_active():
                wrong = wrong or self._lacks_second_derivative(function, y, found, direction)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError):
            wrong = True
        if wrong:
            raise NeedsDifferences(self.name)
        return jacobian

    def _is_contradicted(
        self, function: Function, y: Tensor, value: Tensor, jacobian: Tensor, direction: Tensor
    ) -> bool:
        """Return whether finite differences along `direction` disagree with the Jacobian."""
        if flags_if_readable(value.isnan().any()) is None:  # under vmap
            return False
        inside = value.isfinite().all(-1, keepdim=True)
        terms = jacobian.where(inside.unsqueeze(-1), 0.0) * direction.unsqueeze(1)
        size, value = terms.abs().sum(-1), value.detach().where(inside, torch.nan)
        prediction = terms.sum(-1), size, size * max(1e-4, 10 * self._eps**0.5)
        rows = contradicted_rows(
            lambda x: function(x).detach(), y, value, direction, prediction, self._eps
        )
        return rows is not None

    def _lacks_second_derivative(
        self, function: Function, y: Tensor, found: AutogradJacobian, direction: Tensor
    ) -> bool:
        """Return whether autograd's second derivative is wrong. If it is missing, autograd raises.

        The gradient of the covariance needs the second derivative. Only a custom backward function
        can get it wrong silently, so only then is it compared with finite differences.
        """
        seed = irregular(found.value, signed=True)
        nodes = ancestry([found.value], ()).operations

        def pulled(x: Tensor) -> Tensor:
            x = x if x.requires_grad else x.clone().requires_grad_()
            return AutogradJacobian(function, x, linked=True).transposed_product(seed)

        second = AutogradJacobian(pulled, y)
        if not any(map(is_custom_node, nodes)):
            second.transposed_product(direction)
            return False
        return self._is_contradicted(pulled, y, second.value, second.matrices(), direction)
