"""Turning a recorded function of a batch into a function of one member."""

import math
from collections.abc import Sequence

from ...errors import NotCompiled
from ..scalar.derivatives import depends_on
from ..scalar.expressions import Expr, detached, in_order, substituted, with_pullback
from ..scalar.functions import Function
from ..tracing.record import Node, Recording
from . import lookups, movement, pointwise, products, reductions
from .elements import Coupled, Index, Lowering, Rule, Source, kind_of, offset_of

# The limit for one function and one member. Beyond it, compiling takes long and BLAS is as fast.
_MOST_OPERATIONS = 6000
_CUSTOM = "func has a custom autograd function that does not act on each element alone"


def _custom(low: Lowering, node: Node, index: Index) -> Expr:
    """Lower an elementwise custom autograd function, with its recorded backward as derivative."""
    pairs = [x for x in zip(node.args["inputs"], node.args["grads"], strict=True) if x[1]]
    if any(x.shape != node.shape for x, _ in pairs):
        raise NotCompiled(_CUSTOM)
    value, seed = low.element(node.args["value"], index), node.args["seed"]
    unknown = low.known.setdefault(
        (seed.node, offset_of(seed, index)), low.graph.unknown(value.kind)
    )
    others = {x for (owner, _), x in low.known.items() if owner is seed.node} - {unknown}
    inputs = [low.element(x, index) for x, _ in pairs]
    try:
        grads = [low.element(grad, index) for _, grad in pairs]
    except Coupled:
        raise NotCompiled(_CUSTOM) from None
    if not others.isdisjoint(in_order(grads)):
        raise NotCompiled(_CUSTOM)
    low.hidden.update(inputs)
    return with_pullback(value, inputs, lambda g: [substituted(x, unknown, g) for x in grads])


RULES: dict[str, Rule] = {
    **pointwise.RULES,
    **reductions.RULES,
    **products.RULES,
    **movement.RULES,
    **lookups.RULES,
    "custom": _custom,
}


def lower(
    recording: Recording,
    source: Source,
    members: int,
    offsets: Sequence[Sequence[complex]],
    differentiable: int,
    results: Sequence[complex] | None = None,
) -> Function:
    """Return the function of one member. It raises `Coupled`, `TooLarge` or `NotCompiled`.

    Args:
        members: The size of the batch.
        offsets: For each input, the offsets of a member's own elements; a + bj means a + b m.
        differentiable: The position of the one input that has a gradient.
        results: The offsets of a member's own elements in the contiguous result. By default they
            are those of the differentiable input.
    """
    graph = source.arguments.graph
    low = Lowering(graph, RULES, members, source, _MOST_OPERATIONS)
    inputs, wanted = [graph.unknown("md")], range(0)
    for i, (node, own) in enumerate(zip(recording.inputs, offsets, strict=True)):
        if i == differentiable:
            wanted = range(len(inputs), len(inputs) + len(own))
        for offset in own:
            inputs.append(graph.unknown(kind_of(node.dtype)))
            low.known[node, offset] = inputs[-1] if i == differentiable else detached(inputs[-1])
    shape = recording.result.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    indices = [low.unravel(x, shape, strides) for x in results or offsets[differentiable]]
    outputs = low.results(recording.result, indices)
    hides = depends_on(low.hidden, inputs[wanted.start : wanted.stop])
    return Function(inputs, outputs, wanted, hides_slopes=hides)
