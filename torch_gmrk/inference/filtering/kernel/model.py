"""The configuration, variables and helpers that the parts of the filter's kernel share.

One member of the kernel holds `each` members of the filter, usually one. The tensors here are
symbolic: operations on them are recorded as statements of the kernel's program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....common.hints import Tree
from ....compiler.reversible import Reversible
from ....compiler.scalar.functions import Function
from ....errors import NotCompiled
from ....gp.kalman.algebra import Algebra, Transition
from ....gp.kalman.diagonal import Diagonal
from ....gp.kalman.full import Full
from ....rk.inputs.state import Layout, leaves, map_leaves, rebuild
from ....rk.solving.kernels.functions import checked_jacobian
from ....rk.solving.kernels.programs.flow import control_flow
from ....rk.solving.kernels.programs.solver import Solver
from ..filter import bounded
from ..members import StateMembers

# The columns of the buffer "notes", in which each member reports to `FilterJob.run`. Three flags
# say that it has failed, that a Jacobian was not finite, and that `rows.loses_digits` was true at
# an update. The last column is the minimum of `rows.shrinkage_of`.
NOTES = ("is_broken", "needs_differences", "loses_digits", "shrinkage")


class FilterForm(NamedTuple):
    """The settings that determine the filter's generated code, besides those of a plain solve.

    Attributes:
        each: The number of the filter's members in one member of the kernel.
        widths: The size of the last axis of each tensor of the state.
        columns: The number m of measurements in a row of data; zero without data.
        dtype: The dtype of the covariances.
        full: Whether the covariances are full, and not diagonal.
        has_root: Whether the prior is kept as a square root.
        scale: How the solver's own error is scaled: "local", "constant", or None to leave it out.
        bound: The bound to which matrices are clamped; see `bound_for`.
        updates: Whether the jumps have an `update` function.
    """

    each: int
    widths: tuple[int, ...]
    columns: int
    dtype: torch.dtype
    full: bool
    has_root: bool
    scale: str | None
    bound: float | None
    updates: bool

    def fields(self, noise_is_function: bool) -> dict[str, tuple[int, ...]]:
        """Return the name and shape of each field in a row of the buffer "rows".

        The names are those under which `History` looks the fields up. Most are the fields of
        `Covariance`, `Transition` and `Link`.
        """
        vector: tuple[int, ...] = (sum(self.widths),)
        matrix = vector * (1 + self.full)
        found = dict.fromkeys(["mean", "shift", "variance"], vector)
        found |= dict.fromkeys(["plain", "matrix", "noise"], matrix)
        if self.full:
            found |= {"pull": vector} | dict.fromkeys(["kept", "information", "precision"], matrix)
        if self.has_root:
            found |= {"z_shift": vector} | dict.fromkeys(["factor", "z_matrix", "z_pull"], matrix)
        if self.columns:
            names = ["innovation", "innovation_variance", *["stddev"] * noise_is_function]
            found |= dict.fromkeys(names, (self.columns,))
        return found

    def algebra(self, like: Tensor) -> Algebra:
        return Full(sum(self.widths), like) if self.full else Diagonal()


def _present(tree: Tree) -> list[Any]:
    return [x for x in leaves(tree) if x is not None]


def values_of(variables: Tree) -> Tree:
    """Return the current values of a structure of variables, in the same structure."""
    return rebuild(variables, (x and x.value for x in leaves(variables)))


class ProgramModel:
    """The filter's constants and shared variables, with helpers for differentiable statements.

    Attributes:
        zeros: Zeros of shape (each, d), in the dtype of the covariances.
        everyone: A mask that is true for every member.
        y: The variable that holds the mean, in the shape of the solver's state.
        scales: A variable of shape (3, each, d). It holds the process noise's variance per unit of
            time, the square of a constant calibration, and `y0_std`.
        notes: The variables named in `NOTES`.
    """

    def __init__(self, solver: Solver, form: FilterForm) -> None:
        self.solver, self.program, self.form = solver, solver.program, form
        self.xp = control_flow(solver)
        self.reversible = Reversible(solver.program, solver.form.differentiated)
        parts = tuple(torch.zeros(1, form.each, n, dtype=solver.layout.dtype) for n in form.widths)
        self.members = StateMembers(Layout(parts, per_sample=True))
        self.zeros = zeros = torch.zeros(form.each, self.members.size, dtype=form.dtype)
        self.algebra = form.algebra(zeros)
        self.identity = Transition(self.algebra.diagonal(zeros + 1), self.algebra.diagonal(zeros))
        self.everyone = solver.zero == 0
        self._flattened: dict[object, Callable[..., list[Tensor]]] = {}
        self.y, self.scales = self.variables(
            (torch.zeros(solver.layout.shape, dtype=solver.layout.dtype), zeros.expand(3, -1, -1))
        )
        self.reversible.load(self.everyone, self.y, "y0", solver.zero)
        self.reversible.load(self.everyone, self.scales, "scales", solver.zero)
        self.notes = self.xp.variables(
            **dict.fromkeys(NOTES[:-1], ~self.everyone), shrinkage=solver.zero + 1
        )
        self._linearised: dict[str, Function] = {}

    def variables(self, first: Tree) -> Tree:
        """Return a structure with a differentiable variable for each tensor."""
        return map_leaves(first, self.reversible.variable)

    def assign(
        self,
        members: Tensor,
        targets: Tree,
        compute: Callable[..., Tree],
        sources: Tree,
        constants: Tree = (),
    ) -> list[Tensor]:
        """Set `targets` to the first results of `compute(members, *sources, *constants)`.

        This is `Reversible.assign` for nested structures, whose leaves may be None. The remaining
        results have no derivative, and are returned.
        """

        def flattened(active: Tensor, *tensors: Tensor) -> list[Tensor]:
            given, remaining = [*sources, *constants], iter(tensors)
            filled = (None if x is None else next(remaining) for x in leaves(given))
            return _present(compute(active, *rebuild(given, filled)))

        function = self._flattened.setdefault(compute, flattened)
        return self.reversible.assign(
            members, _present(targets), function, _present(sources), *_present(constants)
        )

    def bounded(self, matrices: Tree) -> Tree:
        return bounded(matrices, self.form.bound)

    def linearised(
        self, name: str, function: Function, active: Tensor, t: Tensor, y: Tensor, *others: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the value (each, m) of a function of the state, and its Jacobian (each, m, d)."""
        each, size = self.zeros.shape
        if name not in self._linearised:
            self._linearised[name] = self._in_blocks(name, function)
        rows = len(function.outputs) // each
        like = y.new_zeros(each, rows, 1 + size)
        found = self.program.call(self._linearised[name], active, like, t, y, *others)
        return found[..., 0], found[..., 1:]

    def _in_blocks(self, name: str, function: Function) -> Function:
        """Return a function that gives each value of `function`, followed by its Jacobian row.

        A row has only the derivatives with respect to the value's own member. If any other
        derivative may be nonzero, this raises `NotCompiled`.
        """
        whole, count = checked_jacobian(function, name), len(function.outputs)
        (each, size), start, outputs = self.zeros.shape, 0, []
        columns: list[list[int]] = [[] for _ in range(each)]
        for width in self.form.widths:
            for member, own in enumerate(columns):
                own += range(start + member * width, start + (member + 1) * width)
            start += each * width
        in_order = [range(i, i + count // each) for i in range(0, count, count // each)]
        for own, rows in zip(columns, in_order if name == "observe" else columns, strict=True):
            for row in rows:
                slopes = whole.outputs[count + row * each * size :][: each * size]
                if any(x.constant != 0 for i, x in enumerate(slopes) if i not in own):
                    raise NotCompiled(f"{name} may couple members of the batch")
                outputs += [whole.outputs[row], *(slopes[i] for i in own)]
        whole.outputs = outputs
        return whole
