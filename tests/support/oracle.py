"""Plain dense GP regression in exact fractions. It shares no code with the package."""

import itertools
from fractions import Fraction
from math import comb, factorial

import torch


def kernel(q, a, i, b, j):
    """Cov(W^(i)(a), W^(j)(b)) for the q-times integrated Wiener process and its mirror image."""
    if a * b <= 0:
        return Fraction(0)
    sign = (-1) ** (i + j) if a < 0 else 1
    a, b, m, n = abs(a), abs(b), q - i, q - j
    total = sum(
        comb(m, k) * comb(n, r) * a ** (m - k) * b ** (n - r) * (-1) ** (k + r)
        * min(a, b) ** (k + r + 1) / (k + r + 1)
        for k in range(m + 1)
        for r in range(n + 1)
    )  # fmt: skip
    return sign * total / (factorial(m) * factorial(n))


def monomials(q, t, i):
    return [
        t ** (p - i) * (factorial(p) // factorial(p - i)) if p >= i else 0 for p in range(q + 1)
    ]


def solve_exactly(matrix, right):
    rows = [[Fraction(x) for x in (*a, *b)] for a, b in zip(matrix, right, strict=True)]
    for c in range(len(rows)):
        pivot = next(r for r in range(c, len(rows)) if rows[r][c])
        rows[c], rows[pivot] = rows[pivot], rows[c]
        rows[c] = [x / rows[c][c] for x in rows[c]]
        for r, row in enumerate(rows):
            if r != c and row[c]:
                rows[r] = [x - row[c] * y for x, y in zip(row, rows[c], strict=True)]
    return [row[len(rows) :] for row in rows]


def regression(q, observed, t):
    """Weights (T, observations) of the mean and the covariance (T, T), under a flat polynomial.

    `observed` lists pairs of a time and the order of a derivative.
    """
    observed = [(Fraction(a), i) for a, i in observed]
    t = [Fraction(a) for a in t]
    basis = [monomials(q, a, i) for a, i in observed]
    gram = [
        [kernel(q, *x, *y) for y in observed] + row for x, row in zip(observed, basis, strict=True)
    ]
    gram += [[*column, *[0] * (q + 1)] for column in zip(*basis, strict=True)]
    cross = [[kernel(q, a, 0, *y) for y in observed] + monomials(q, a, 0) for a in t]
    weights = list(zip(*solve_exactly(gram, list(zip(*cross, strict=True))), strict=True))
    covariance = [
        [
            kernel(q, a, 0, b, 0) - sum(x * y for x, y in zip(w, c, strict=True))
            for b, c in zip(t, cross, strict=True)
        ]
        for a, w in zip(t, weights, strict=True)
    ]
    weights = [w[: len(observed)] for w in weights]
    return tuple(
        torch.tensor([[float(x) for x in row] for row in m], dtype=torch.float64)
        for m in (weights, covariance)
    )


def markov_covariance(nodes, grid, t, values):
    """The unit-scale covariance of `smooth` (with `values`) or `continue`."""
    grid = [Fraction(a) for a in grid]
    slopes = {(a + Fraction(c) * (b - a), 1) for a, b in itertools.pairwise(grid) for c in nodes}
    starts = [(a, 0) for a in (grid[:-1] if values else grid[:1])]
    return regression(len(nodes), starts + sorted(slopes), t)[1]
