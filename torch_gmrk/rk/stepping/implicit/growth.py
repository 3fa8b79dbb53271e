"""How fast the part of the state that is below the tolerance grows.

Step control cannot see that part, and a long implicit step damps it even if it grows. The seed of
an epidemic or of a flame would die out, and halved steps would agree.
"""

import numpy as np
from torch import Tensor

from ....common.hints import Mask, Namespace, Numbers
from ....common.tensors import Array, download
from ...inputs.tolerance import Tolerance
from ..grid.namespaces import ARRAYS
from .equations import StageEquations
from .source import Linearisation


def unseen_elements(equations: StageEquations, slopes: Tensor, tolerance: Tolerance) -> Tensor:
    """Return a mask (M, 1, n) of ones for the elements whose tolerance is mostly `atol`.

    An element that is zero and has a zero slope cannot grow, so it is left out.
    """
    small = (tolerance.rtol * equations.y0.abs() < tolerance.atol).to(equations.y0.dtype)
    small = equations.space.blocks.split(small * (1 + 1j) if small.is_complex() else small)
    return small * ((equations.origin != 0) | (slopes != 0))


def longest_step(xp: Namespace, rtol: Numbers) -> Numbers:
    """Return the largest z = h * growth rate, up to 1, whose error z^6 / 7200 meets `rtol`."""
    return xp.minimum((7200 * rtol) ** (1 / 6), 1.0)


def growth_rates(
    equations: StageEquations, found: Linearisation, small: Tensor, members: Mask
) -> Numbers:
    """Return the fastest growth rate among the `small` elements of each of the `members`.

    `small` is the result of `unseen_elements`. The rate is zero if none of them grows.
    """
    space, y = equations.space, equations.origin
    unseen = download(small)[:, 0] * np.reshape(members, (-1, 1))
    if not unseen.any():
        return 0.0 * members
    h = equations.h
    sign = np.sign(download(h).reshape(-1) if isinstance(h, Tensor) else h) * np.ones(len(y))
    if found.matrices is None:  # the Rayleigh quotient, which needs no matrix
        vector = y * small
        vector = vector / vector.abs().amax(-1, keepdim=True)
        quotient = (vector * found.products.product(vector)).sum(-1) / vector.square().sum(-1)
        rates = sign * np.nan_to_num(download(quotient).ravel())
    else:
        matrices = np.nan_to_num(download(found.matrices)[:, 0]) * sign[:, None, None]
        rates = _largest_real_parts(matrices * unseen[:, :, None] * unseen[:, None], space.eps)
    rates = rates.clip(min=0)
    return rates if space.xp is ARRAYS else float(rates.max())


def _largest_real_parts(matrices: Array, eps: float) -> Array:
    """Return the largest real part of each matrix's eigenvalues, or about zero if it is negative.

    The eigenvalues are computed only where Gershgorin's discs allow a positive real part.
    """
    sizes, diagonal = abs(matrices), matrices.diagonal(axis1=1, axis2=2)
    by_rows, by_columns = ((sizes.sum(x) + diagonal - abs(diagonal)).max(1) for x in (2, 1))
    unsure, rates = np.flatnonzero(np.minimum(by_rows, by_columns) > 0), np.zeros(len(matrices))
    if len(unsure):
        used = np.flatnonzero(sizes.any((0, 1)) & sizes.any((0, 2)))
        values = np.linalg.eigvals(matrices[np.ix_(unsure, used, used)])
        rounding = eps * abs(values).max(1, initial=0)  # a conserved quantity gives a zero
        rates[unsure] = values.real.max(1, initial=0) - rounding
    return rates
