"""How far the estimates would move if the solves were exact."""

from dataclasses import replace

import numpy as np

from ...common.tensors import Array
from ..derivatives import Expansion, Objective
from ..search import polish
from .information import Uncertainty


def reference_for(objective: Objective, z: Array) -> tuple[Objective, Expansion] | None:
    """Return the objective with a far more accurate solver, and its expansion at `z`."""
    for solver in objective.solver.references():
        reference = replace(objective, solver=solver)
        for _ in range(2):
            here = reference.expand(z[None])
            if np.isfinite(here.value[0]):
                return reference, here
            if not reference.recover(z, True):
                break
    return None


def solver_error(
    objective: Objective, reference: Objective, exact: Expansion, z: Array, found: Uncertainty
) -> Array:
    """Return the distance from `z` to the reference's maximum, in the user's units.

    A small one is a Newton step on the difference of the two gradients, so that it is not lost in
    the optimiser's tolerance. For a larger one the reference is fitted again.
    """
    parameters, moves = objective.parameters, ~(found.is_undetermined | found.is_on_bound)
    own = objective.expand(z[None], exact.steps)
    information = exact.information[0][np.ix_(moves, moves)]
    shift = np.zeros_like(z)
    scale = 1 / np.sqrt(information.diagonal())
    change = (exact.gradient - own.gradient)[0, moves]
    shift[moves] = scale * np.linalg.solve(information * np.outer(scale, scale), change * scale)
    is_small = shift[moves] @ change < 0.01 and np.isfinite(own.value[0])
    # A bound may hold only for the solver's error.
    if not is_small or (not moves.all() and abs(exact.value - own.value)[0] > 0.01):
        shift = polish(reference, z).z - z
    distance = abs(parameters.values(z + shift) - parameters.values(z))
    return np.where(found.is_undetermined, np.nan, distance)
