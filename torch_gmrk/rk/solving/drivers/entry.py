"""The wrapper through which the entry points start an eager solve."""

from collections.abc import Callable

import torch

from ....common.compat import graph_break
from ....common.hints import Result
from ....rerun.program_run import current_run, solving


def outside_graph(function: Callable[..., Result], *arguments: object) -> Result:
    """Run a solve eagerly, also from compiled code: its loop depends on values."""
    if torch.compiler.is_dynamo_compiling():
        graph_break(
            "torch_gmrk can trace only odeint with a fixed-step method, and either no step_size or "
            "t as a list of numbers; and from torch 2.13 on with dopri5 or bosh3, without events, "
            "callbacks, norm or a gradient for any times. It can trace neither Jumps nor the knots "
            "of a Signal. For other solves, leave fullgraph out and use options={'compile': True}."
        )
        return torch.compiler.disable(outside_graph)(function, *arguments)
    with solving(current_run()):
        return function(*arguments)
