"""Linear algebra on one member's matrices, which are NumPy arrays of expressions.

Small products and all factorisations without pivoting are written out, and skip the entries that
are known to be zero. Large products, and systems that need pivoting, call the loops of
`native/c/matrices.h`.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .expressions import Expr, fma, where
from .functions import Routine, items

Matrix = NDArray[Any]  # of `Expr`

LARGEST_SYSTEM = 96  # unknowns, as in `native/c/eigenvalues.h`
_LEAST_LOOP = 150  # multiplications; a product with fewer is faster when it is written out


def as_matrix(entries: Sequence[Expr], rows: int) -> Matrix:
    """Return the matrix with these entries, row by row."""
    return np.array(entries, dtype=object).reshape(rows, -1)


def dot(a: Iterable[Expr], b: Iterable[Expr], plus: Expr) -> Expr:
    """Return `plus + sum(a * b)`, skipping the terms with a factor that is the constant zero."""
    for x, y in zip(a, b, strict=True):
        if 0 not in (x.constant, y.constant):
            plus = x * y if plus.constant == 0 else fma(x, y, plus)
    return plus


def _by_routine(name: str, a: Matrix, b: Matrix, *sizes: int) -> Matrix:
    """Return the result of the C routine `name` for two matrices."""
    routine, first = Routine(name, sizes, len(a) * b.shape[1]), a.flat[0]
    whole = first.graph.node("routine", first.kind, [*a.flat, *b.flat], routine)
    return as_matrix(items(whole), len(a))


def product(a: Matrix, b: Matrix) -> Matrix:
    """Return a @ b, written out if it is small or sparse, and else by a loop."""
    nonzero = [np.vectorize(lambda x: int(x.constant != 0))(each) for each in (a, b)]
    if (nonzero[0] @ nonzero[1]).sum() >= _LEAST_LOOP:
        return _by_routine("product", a, b, *a.shape, b.shape[1])
    zero = a.flat[0].like(0)
    return as_matrix([dot(row, column, zero) for row in a for column in b.T], len(a))


def solve(a: Matrix, b: Matrix) -> Matrix:
    """Return x with a x = b, by Gaussian elimination with partial pivoting."""
    assert len(a) <= LARGEST_SYSTEM
    return _by_routine("solve", a, b, *b.shape)


def pull_back_routine(node: Expr, cotangents: Sequence[Expr]) -> list[Expr]:
    """Return the cotangents of the arguments of a `product` or a `solve` that is a loop."""
    rows, inner = node.data.sizes[:2]
    inner = rows if node.data.name == "solve" else inner
    a, b = as_matrix(node.args[: rows * inner], rows), as_matrix(node.args[rows * inner :], inner)
    g = as_matrix(cotangents, rows)
    if node.data.name == "product":
        return [*product(g, b.T).flat, *product(a.T, g).flat]
    of_b = solve(a.T, g)
    return [*product(-of_b, as_matrix(items(node), rows).T).flat, *of_b.flat]


def cholesky(a: Matrix) -> Matrix:
    """Return the lower triangular l with l l^T = a. It reads the lower triangle only."""
    lower = np.full(a.shape, a.flat[0].like(0), dtype=object)
    for j in range(len(a)):
        known = -lower[j, :j]
        lower[j, j] = dot(known, lower[j, :j], a[j, j]).apply("sqrt")
        for i in range(j + 1, len(a)):
            lower[i, j] = _divided(dot(known, lower[i, :j], a[i, j]), lower[j, j])
    return lower


def _divided(above: Expr, below: Expr) -> Expr:
    """Return `above / below`, through a reciprocal that all divisions by `below` share."""
    return above if above.constant == 0 else above * (1 / below)


def solve_triangular(a: Matrix, b: Matrix, upper: bool) -> Matrix:
    """Return x with a x = b for a triangular a, by substitution."""
    if upper:
        return solve_triangular(a[::-1, ::-1], b[::-1], False)[::-1]
    x = b.copy()
    for i, j in itertools.product(*map(range, b.shape)):
        x[i, j] = _divided(dot(-a[i, :i], x[:i, j], b[i, j]), a[i, i])
    return x


def qr(a: Matrix) -> tuple[Matrix, Matrix]:
    """Return the reduced factors of a tall matrix, by Householder's method with LAPACK's signs."""
    (rows, columns), upper = a.shape, a.copy()
    zero, one = a.flat[0].like(0), a.flat[0].like(1)
    reflections = []
    for j in range(columns):
        head, tail = upper[j, j], upper[j + 1 :, j]
        below = dot(tail, tail, zero)
        is_done = below.eq(0)
        length = where(is_done, 1, fma(head, head, below)).apply("sqrt")
        pivot = -length.apply("copysign", head)
        vector = np.array([one, *(_divided(x, head - pivot) for x in tail)], dtype=object)
        reflections.append((vector, where(is_done, 0, (pivot - head) / pivot)))
        _reflect(upper[j:, j + 1 :], *reflections[-1])
        upper[j, j], upper[j + 1 :, j] = where(is_done, head, pivot), zero
    basis = np.full((rows, columns), zero, dtype=object)
    np.fill_diagonal(basis, one)
    for j in reversed(range(columns)):
        _reflect(basis[j:, j:], *reflections[j])
    return basis, upper[:columns]


def _reflect(block: Matrix, vector: Matrix, scale: Expr) -> None:
    """Multiply `block`, in place, by I - scale v v^T from the left."""
    for column in block.T:
        factor = -scale * dot(vector, column, scale.like(0))
        column[:] = [dot([factor], [v], x) for v, x in zip(vector, column, strict=True)]
