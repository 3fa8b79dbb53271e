"""How fast the part of the state that is below the tolerance grows.

Step control cannot see that part, and a long implicit step damps it even if it grows. The seed of
an epidemic or of a flame would die out, and halved steps would agree.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ...common.tensors import Array, download
from ..grid.namespaces import ARRAYS
from ..inputs.tolerance import Tolerance
from .equations import StageEquations
from .source import Linearisation


def growth_below_tolerance(
    equations: StageEquations, found: Linearisation, tolerance: Tolerance, members: Any
) -> Any:
    """For each of the `members`, one over the longest step that follows such growth; or zero.

    The elements in question are those for which `atol` outweighs `rtol`. One that is zero, and
    stays so, has nothing to grow from.
    """
    space, y = equations.space, equations.origin
    small = (tolerance.rtol * equations.y0.abs() < tolerance.atol).to(equations.y0.dtype)
    small = space.blocks.split(small * (1 + 1j) if small.is_complex() else small)
    unseen = download(small * ((y != 0) | (found.slopes != 0)))[:, 0] * np.reshape(members, (-1, 1))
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
    # Radau IIA's error in exp(z) is z^6 / 7200.
    longest = min((7200 * float(tolerance.rtol.min())) ** (1 / 6), 1.0)
    rates = rates.clip(min=0) / longest
    return rates if space.xp is ARRAYS else float(rates.max())


def _largest_real_parts(matrices: Array, eps: float) -> Array:
    """Of the eigenvalues; zero where Gershgorin's discs show that none is positive."""
    sizes, diagonal = abs(matrices), matrices.diagonal(axis1=1, axis2=2)
    by_rows, by_columns = ((sizes.sum(x) + diagonal - abs(diagonal)).max(1) for x in (2, 1))
    unsure, rates = np.flatnonzero(np.minimum(by_rows, by_columns) > 0), np.zeros(len(matrices))
    if len(unsure):
        used = np.flatnonzero(sizes.any((0, 1)) & sizes.any((0, 2)))
        values = np.linalg.eigvals(matrices[np.ix_(unsure, used, used)])
        rounding = eps * abs(values).max(1, initial=0)  # of a conserved quantity's zero
        rates[unsure] = values.real.max(1, initial=0) - rounding
    return rates
