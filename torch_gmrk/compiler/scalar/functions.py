"""Functions that a kernel calls, and the expressions through which they read its arguments.

A function's first input is a mask of the members whose results count. Only those report a bad
index, and only those add to a gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .expressions import Expr


class Product(NamedTuple):
    """A product of a matrix with a vector. The matrix fills consecutive shared slots, by rows.

    Attributes:
        trained: Whether a gradient flows into the matrix.
    """

    slot: int
    rows: int
    columns: int
    transposed: bool
    trained: bool

    @property
    def results(self) -> int:
        return self.columns if self.transposed else self.rows


class Routine(NamedTuple):
    """A function of `native/c/matrices.h` with its sizes, and how many values it returns."""

    name: str
    sizes: tuple[int, ...]
    results: int


@dataclass(eq=False)
class Function:
    """A function of one member, given by its outputs as expressions of its inputs.

    Attributes:
        differentiable: The positions of the inputs that have a gradient.
        effects: Expressions that are evaluated for what they add to the arguments' gradients.
        reverse: Its vector-Jacobian product, once `reverse_of` has built it.
        residuals: The expensive values that `reverse` takes from a call, instead of recomputing.
        primal: The function whose `reverse` this is.
        guarded: Whether an output without a cotangent adds nothing to the derivative, even if its
            own slope is not finite.
        hides_slopes: Whether its derivative may differ from the true slope, as after `detach`.
    """

    inputs: list[Expr]
    outputs: list[Expr]
    differentiable: range = range(0)
    effects: list[Expr] = field(default_factory=list)
    reverse: "Function | None" = None
    residuals: list[Expr] = field(default_factory=list)
    primal: "Function | None" = None
    guarded: bool = False
    hides_slopes: bool = False

    def call(self, args: Sequence[Expr], *primal_call: Expr) -> Expr:
        """Return an expression for a call of this function. `items` gives its results.

        A `reverse` function also takes the forward call whose residuals it reads.
        """
        own = [x.to(wanted.kind) for x, wanted in zip(args, self.inputs, strict=True)]
        return own[0].graph.effect("call", "d", [*own, *primal_call], self)


def multiply(product: Product, vector: Sequence[Expr]) -> list[Expr]:
    """Return the elements of the product of a shared matrix with `vector`."""
    return items(vector[0].graph.node("product", vector[0].kind, vector, product))


def items(whole: Expr) -> list[Expr]:
    """Return the results of a call, a product or a routine."""
    if whole.op == "call":
        kinds = [x.kind for x in whole.data.outputs]
    else:
        kinds = [whole.kind] * whole.data.results
    return [whole.graph.node("item", kind, (whole,), i) for i, kind in enumerate(kinds)]
