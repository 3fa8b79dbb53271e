"""The names that select a method."""

from collections.abc import Mapping
from typing import Any

from ...errors import unknown
from .collocation import GAUSS, RADAU, Collocation
from .original_torchdiffeq import torchdiffeq_methods
from .tableau import Tableau, bosh3, dopri5, hermite, second_order, third_order, three_eighths

_EULER = Tableau([0.0], [], [1.0])
_HEUN3 = Tableau([0.0, 1 / 3, 2 / 3], [[1 / 3], [0, 2 / 3]], [1 / 4, 0, 3 / 4])
TABLEAUS = {
    "gmrk1": _EULER,
    "gmrk2": Tableau([0.0, 2 / 3], [[2 / 3]], [1 / 4, 3 / 4]),
    "gmrk3": _HEUN3,
    "euler": _EULER,
    "midpoint": second_order(1 / 2),
    "heun2": second_order(1.0),
    "heun3": _HEUN3,
    "bosh3": bosh3(),
    "rk4": three_eighths(),
    "dopri5": dopri5(),
    "implicit_euler": Collocation(RADAU[1], order=1),
    "radauIIA3": Collocation(RADAU[2], order=3),
    "radauIIA5": Collocation(RADAU[3], order=5),
    "implicit_midpoint": Collocation(GAUSS[1], order=2),
    "gl4": Collocation(GAUSS[2], order=4),
    "gl6": Collocation(GAUSS[3], order=6),
    "trapezoid": Collocation((0.0, 1.0), order=2),
    "radau5": Collocation(RADAU[3], order=5, adaptive=True),
}
# For a symmetric method of each order, the Radau method of the next; see `reference_for`.
_DAMPING = {2: TABLEAUS["radauIIA3"], 4: TABLEAUS["radauIIA5"], 6: Collocation(RADAU[4], order=7)}
PARAMETERS = {"gmrk2": ("alpha",), "gmrk3": ("u", "v")}
DEFAULT_METHOD = "dopri5"
# torchdiffeq's development branch has these, and release 0.2.5 does not.
_UNRELEASED = ("tsit5", "sdirk2", "trbdf2")


def is_handed_over(method: str | None) -> bool:
    """Return whether this method is not one of ours, and the installed torchdiffeq runs it."""
    if method is None or not isinstance(method, str) or method in TABLEAUS:
        return False
    return method in torchdiffeq_methods()


def _node(name: str, value: Any) -> float:
    """Return the option `name` as a node, after checking that it is a constant in (0, 1]."""
    if getattr(value, "requires_grad", False):
        raise ValueError(f"{name} fixes the method and takes no gradient; pass a plain number.")
    try:
        node = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number in (0, 1], got {value!r}.") from None
    if not 0 < node <= 1:
        raise ValueError(f"{name} must lie in (0, 1], got {value!r}.")
    return node


def select(method: str | None, parameters: Mapping[str, Any]) -> Tableau:
    """Return the tableau of one of our own methods, or raise an error that says why there is none.

    `parameters` may hold the nodes of gmrk2 (`alpha`) or gmrk3 (`u`, `v`). Other entries are
    ignored.
    """
    method = DEFAULT_METHOD if method is None else method
    if is_handed_over(method):
        raise ValueError(
            f"method {method!r} is run by torchdiffeq and has no posterior. "
            f"Use one of: {', '.join(TABLEAUS)}."
        )
    if not isinstance(method, str) or method not in TABLEAUS:
        if method in _UNRELEASED:
            raise ValueError(
                f"method {method!r} is only in torchdiffeq's development branch, not in the "
                "installed release. Install that branch and it is handed over, or use 'dopri5'."
            )
        raise ValueError(
            unknown("method", method, {**TABLEAUS, **dict.fromkeys(torchdiffeq_methods())})
        )
    if method == "gmrk2" and "alpha" in parameters:
        return second_order(_node("alpha", parameters["alpha"]))
    if method == "gmrk3" and ("u" in parameters or "v" in parameters):
        u, v = _node("u", parameters.get("u", 1 / 3)), _node("v", parameters.get("v", 2 / 3))
        if abs(u - v) < 1e-7:
            raise ValueError(f"u and v must differ (the nodes are 0, u and v), got u={u}, v={v}.")
        if abs(u - 2 / 3) < 1e-7:
            raise ValueError("u must not be 2/3: no third-order method with u != v has that node.")
        return third_order(u, v)
    return TABLEAUS[method]


def reference_for(tableau: Tableau) -> Tableau:
    """Return the method for a solve with smaller steps that measures this method's error.

    That is the method itself, unless it is symmetric. Gauss's methods and the trapezoidal rule do
    not damp a stiff transient, however small their steps, so two solves would agree on a wrong
    value. They get the Radau method of the next order, which does damp it.
    """
    if not tableau.implicit or tableau.order % 2:
        return tableau
    return _DAMPING[tableau.order]


def with_interpolation(tableau: Tableau, interp: str | None) -> Tableau:
    """Return a tableau with the same steps and torchdiffeq's "linear" or "cubic" interpolant."""
    if interp is None:
        return tableau
    c, a, b = list(tableau.c), list(tableau.a), tableau.b
    if interp == "linear":
        dense = [[weight] for weight in b] + [[0.0]] * tableau.fsal
    elif interp == "cubic":
        dense = hermite(b)
        if not tableau.fsal:  # the slope at the end is needed, and the next step reuses it
            c, a = [*c, 1.0], [*a, b]
    else:
        raise ValueError(unknown("interp", interp, ["linear", "cubic"]))
    return Tableau(c, a, b, observed=tableau.observed, dense=dense, error=tableau.error)
