"""The cells of the conformance suite that do not simply give the right answer.

A row is some fields, some paths, and a text for each of their pairs. The first to fit counts.
"""

from awkward_fields import FIELDS

COMPILED = ["compiled", "compiled fixed", "compiled radau5", "compiled filter"]
TRACED = ["traced", "traced fixed"]
TRANSFORMED = ["torch.func", "torch.func radau5"]
WITH_BATCH_NORM = ["stateful", "globals", "writes into y"]
WITH_JUMPS = ["jumps", "updates"]
FILTERS = ["filter", "filter checkpointed", "filter diagonal", "filter radau5", "compiled filter"]
BRANCHING = ["writes into y", "constant branch"]

# Words of the error. Where PyTorch itself cannot take the field, they are its own.
REFUSED = [
    ([*WITH_BATCH_NORM, "reuses a buffer"], TRANSFORMED, "would mutate a captured Tensor"),
    (["NumPy"], TRANSFORMED, "data pointer"),
    (BRANCHING, TRACED, "(?i)data.dependent|dynamic control flow"),
    (["reuses a buffer"], TRACED, "detach_"),
    (WITH_BATCH_NORM, ["traced"], "input mutation"),
    (["random", "random in Python"], ["traced"], "func is random"),
    (["random", "random in Python"], ["implicit"], "not random"),
    ([*WITH_JUMPS, "held signal"], TRACED, "neither Jumps nor the knots"),
    ([*WITH_JUMPS, "held signal"], ["handed over"], "torchdiffeq does not support"),
    (["updates"], FILTERS, "a gradient for the times"),
    (["far from zero"], ["handed over"], "rounds func's times"),  # a warning
]

# Words of the warning that the solve was not compiled.
EAGER_INSTEAD = [
    (FIELDS, ["forward mode compiled"], "neither forward mode nor torch.func"),
    (["updates"], COMPILED, "the times need a gradient"),
    (["random", "random in Python"], COMPILED, "draws random numbers"),
    (
        BRANCHING,
        COMPILED,
        "cannot be traced whole.*(Data-dependent branching|Dynamic control flow)",
    ),
    ([*WITH_BATCH_NORM, "reuses a buffer"], COMPILED, "cannot be traced whole|changes a tensor"),
]

# Inside a compiled step a write is harmless, but cannot be seen.
UNWARNED = [(["writes into y"], ["compiled step"], "")]


def lookup(table, field, path):
    return next((text for fields, paths, text in table if field in fields and path in paths), None)
