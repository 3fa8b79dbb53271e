"""Where a solve's Jacobians come from. Each is checked against `func` before it is used.

Autograd may see only a part of `func`, or meet a square root at zero, and a user's function may be
wrong. Finite differences then stand in.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....autograd.differences import DifferenceJacobian, contradicted_rows, outward_sizes
from ....autograd.jacobian import AutogradJacobian, Function, irregular
from ....common.hints import Func, Numbers
from ....common.tensors import upload
from ...inputs.field import Field
from .blocks import Blocks
from .equations import StageEquations

LARGEST_DENSE_BY_DEFAULT = 512  # elements
_MOST_BYTES = 2**31
_COPIES = 9  # the Jacobian, and two complex matrices with their factors
# For Newton's method, a Jacobian may be off by this fraction of itself, plus this number over h.
_ROUGHLY = 0.1


class Linearisation(NamedTuple):
    """The Jacobian df/dy at some points.

    Attributes:
        matrices: The Jacobians (M, S, n, n), or None if only products are formed.
        products: The `AutogradJacobian` or `DifferenceJacobian` that forms products with them, or
            None if the matrices are the user's.
        slopes: The values of `func` at the points.
        repaired: Whether finite differences replace any part of the Jacobian.
    """

    matrices: Any
    products: Any
    slopes: Tensor
    repaired: bool


def fits_in_memory(blocks: Blocks) -> bool:
    """Return whether dense Jacobians of these blocks and their factors take at most 2 GiB."""
    return _bytes(blocks) <= _MOST_BYTES


def _bytes(blocks: Blocks) -> int:
    return _COPIES * blocks.count * blocks.size**2 * blocks.layout.real_dtype.itemsize


class JacobianSource:
    """Forms Jacobians as `options["jacobian"]` asks, and remembers what works for `func`.

    Attributes:
        free: Whether only products with the Jacobian are formed.
        by_autograd: False once autograd has failed on `func`.
        count: The number of Jacobians formed so far.
        checked: Whether the blocks have been checked for coupling, or need not be.
    """

    def __init__(self, field: Field, given: str | Func | None, t: Tensor, y: Tensor) -> None:
        layout = field.layout
        self.function = given if callable(given) else None
        if given is None:
            small = layout.size <= LARGEST_DENSE_BY_DEFAULT
            given = "batched" if layout.per_sample else "dense" if small else "free"
        batched = layout.per_sample or given == "batched"
        if self.function is not None and not batched:
            batched = self._call(field, t, y).numel() != layout.size**2
        self.blocks, self.free = Blocks(layout, batched), given == "free"
        self.by_autograd, self.count = True, 0
        self.checked = self.blocks.count == 1 or self.function is not None or self.free
        if not (self.free or fits_in_memory(self.blocks)):
            raise ValueError(
                f"A Jacobian for {self.blocks.size:,} coupled elements and its factors would take "
                f"{_bytes(self.blocks) / 2**30:,.0f} GiB. Use options['jacobian']='free', which "
                "forms no matrix, or 'batched' if the members along axis 0 are independent."
            )

    def _call(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        """Return the result of the user's Jacobian function, as a detached dense tensor."""
        assert self.function is not None
        state = field.layout.unpack(y.detach().clone())
        result = self.function(t.detach().clone(), state, *field.args)
        return torch.as_tensor(result).detach().to_dense()

    def _users_matrices(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        """Return the user's Jacobian as real blocks of shape (M, n, n)."""
        layout, count, size = field.layout, self.blocks.count, self.blocks.elements
        given = self._call(field, t, y)
        if given.numel() != count * size**2:
            whole = "" if layout.per_sample else f"({layout.size}, {layout.size}), or "
            raise ValueError(
                f"The jacobian function returned shape {tuple(given.shape)}, expected {whole}one "
                f"matrix for each member along axis 0, ({count}, {size}, {size})."
            )
        given = upload(given.reshape(count, size, size), layout.device, layout.work_dtype)
        if not given.is_complex():
            return given.clone()
        rows = torch.stack([given.real, -given.imag], 3), torch.stack([given.imag, given.real], 3)
        return torch.stack(rows, 2).reshape(count, 2 * size, 2 * size)

    def linearise(
        self,
        equations: StageEquations,
        times: Sequence[Tensor],
        points: Tensor,
        exact: bool = False,
    ) -> Linearisation:
        """Return the Jacobians at the `points`, with finite differences for rows that are wrong.

        Unless they must be `exact`, they need only be good enough for Newton's method at this step
        size.
        """
        self.count += 1
        space, times = equations.space, [t.detach() for t in times]
        function = functools.partial(equations.slopes, times)
        found = self._first_choice(equations, times, points)
        slopes = function(points) if found is None else found.slopes
        wrong = None if found is None else _wrong_rows(equations, function, points, found, exact)
        if found is None or wrong is not None:
            # A func that reverse mode cannot follow may have no forward mode in the state either.
            space.seeks_template, space.template = False, None
            differences = DifferenceJacobian(function, points, slopes, space.eps, space.typical)
            matrices = None if self.free else differences.matrices()
            if found is not None and wrong is not None and matrices is not None:
                matrices = torch.where(wrong.unsqueeze(-1), matrices, found.matrices)
            self._check_blocks(differences if found is None else found.products, matrices, found)
            return Linearisation(matrices, differences, slopes, True)
        self._check_blocks(found.products, found.matrices, found)
        space.seeks_template = space.has_tangents and self.function is None
        return found

    def _first_choice(
        self, equations: StageEquations, times: Sequence[Tensor], points: Tensor
    ) -> Linearisation | None:
        """Return the user's Jacobians or else autograd's, or None if autograd fails on `func`."""
        space = equations.space
        if self.function is not None:
            pairs = zip(times, self.blocks.states(points, equations.y0), strict=True)
            matrices = torch.stack([self._users_matrices(space.field, *x) for x in pairs], 1)
            return Linearisation(matrices, None, equations.slopes(times, points), False)
        if not self.by_autograd:
            return None
        try:
            function = functools.partial(equations.tracked_slopes, times)
            found = AutogradJacobian(function, points, template=space.template)
            blocks = None if self.free else found.matrices()
            if self.free:
                found.product(points)  # which fails if func has no second derivative
        except (RuntimeError, TypeError):
            self.by_autograd = space.tracks_points = False
            return None
        return Linearisation(blocks, found, found.value, False) if found.sees_points else None

    def _check_blocks(
        self,
        products: AutogradJacobian | DifferenceJacobian,
        matrices: Any,
        found: Linearisation | None,
    ) -> None:
        """Raise if `func` couples the blocks. Only the first Jacobian is checked."""
        if not self.checked and products.coupling(
            matrices if found is None else found.matrices, 0.02
        ):
            raise ValueError(
                "func couples the members along axis 0, as batch norm or a mean over the batch "
                "does, so their Jacobians are not separate blocks. Use shared steps with "
                "options['jacobian']='dense' or 'free'."
            )
        self.checked = True


def _wrong_rows(
    equations: StageEquations, function: Function, points: Tensor, found: Linearisation, exact: bool
) -> Tensor | None:
    """Return a mask (M, S, n) of the rows that are too inaccurate, or None if there are none."""
    eps = equations.space.eps
    direction = outward_sizes(points, eps, equations.space.typical)
    direction = direction * irregular(points, signed=False)
    if found.matrices is None:
        expected = found.products.product(direction)
        size = expected.abs().amax(-1, keepdim=True)
    else:
        terms = found.matrices * direction.unsqueeze(-2)
        expected, size = terms.sum(-1), terms.abs().sum(-1)
    allowed = size * (max(1e-4, 10 * eps**0.5) if exact else _ROUGHLY)
    if not exact:
        h: Numbers = equations.h
        allowed = allowed + direction.abs() * (_ROUGHLY / (abs(h) + 1e-30))
    prediction = expected, size, allowed
    return contradicted_rows(function, points, found.slopes, direction, prediction, eps)
