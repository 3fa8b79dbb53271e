"""The tensors that the adjoint differentiates, and a check that none has been left out."""

import warnings
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...common.compat import module_parameters
from ...common.graph import ancestry, edge, needs_grad
from ...common.hints import Args, Func
from ..inputs.problem import CALLBACKS
from ..inputs.state import leaves, rebuild


def adjoint_parameters(func: Func, args: Args, listed: Iterable[Tensor] | None) -> list[Tensor]:
    """The distinct parameters that need a gradient, apart from the tensors in `args`."""
    if listed is None and not isinstance(func, nn.Module) and not args:
        raise ValueError(
            "odeint_adjoint cannot find func's parameters: make func an nn.Module, pass them in "
            "args, or list them in adjoint_params (adjoint_params=() if there are none)."
        )
    if listed is None:
        modules = [each for each in (func, *leaves(args)) if isinstance(each, nn.Module)]
        listed = [parameter for module in modules for parameter in module_parameters(module)]
    listed = [listed] if isinstance(listed, Tensor) else listed
    return list({id(each): each for each in listed if each.requires_grad}.values())


def unlisted_leaves(outputs: Sequence[Any], known: Sequence[Tensor]) -> list[weakref.ref[Tensor]]:
    """The leaves that `outputs` depend on other than through `known`."""
    ends = set(map(edge, filter(needs_grad, known)))
    graph = ancestry(list(filter(needs_grad, outputs)), ends)
    return list(map(weakref.ref, graph.leaves))


def warn_of_unlisted(found: list[weakref.ref[Tensor]]) -> None:
    """Call once the graph is gone: the leaves that `func` made for itself have gone with it."""
    shapes = [tuple(leaf.shape) for reference in found if (leaf := reference()) is not None]
    if shapes:
        warnings.warn(
            f"func depends on tensors that require a gradient (of shapes {shapes[:5]}), but "
            "odeint_adjoint gives them none, since they are neither parameters of func, nor in "
            "args, nor in adjoint_params. Pass them in args or adjoint_params, or detach them.",
            stacklevel=2,
        )


class CheckedFunc:
    """`func`, with its first call made under autograd to look for tensors that were not listed."""

    def __init__(self, func: Func, known: Sequence[Tensor]) -> None:
        self.func, self.known, self.pending = func, list(known), True
        for name in CALLBACKS:
            if hasattr(func, name):
                setattr(self, name, getattr(func, name))

    def __call__(self, t: Tensor, y: Any, *args: Any) -> Any:
        if not self.pending:
            return self.func(t, y, *args)
        inputs = [part.detach().requires_grad_() for part in leaves(y)]
        with torch.enable_grad():
            t = t.detach()
            k = self.func(t, rebuild(y, (part.clone() for part in inputs)), *args)
            k = tuple(k) if hasattr(k, "__next__") else k
            found = unlisted_leaves(leaves(k), [t, *inputs, *self.known])
        k = rebuild(k, iter([x.detach() if isinstance(x, Tensor) else x for x in leaves(k)]))
        self.pending = False
        warn_of_unlisted(found)
        return k
