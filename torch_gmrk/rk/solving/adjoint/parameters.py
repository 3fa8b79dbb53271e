"""The tensors that the adjoint differentiates, and a check that none has been left out."""

import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ....common.compat import is_being_compiled, module_parameters
from ....common.graph import ancestry, edge, needs_grad
from ....common.hints import Args, Func, State
from ....common.user_code import warn
from ....rerun.modules import announce
from ....rerun.program_state import ProgramState
from ...inputs.knots import current_log
from ...inputs.problem import CALLBACKS
from ...inputs.state import leaves, rebuild


def adjoint_parameters(func: Func, args: Args, listed: Iterable[Tensor] | None) -> list[Tensor]:
    """Return the distinct parameters that need a gradient.

    They are those `listed` or, by default, those of `func` and of the modules in `args`. Plain
    tensors in `args` are handled separately.
    """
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


def unlisted_leaves(
    outputs: Sequence[object], known: Sequence[Tensor]
) -> list[weakref.ref[Tensor]]:
    """Return weak references to the leaves that `outputs` depend on, except through `known`."""
    ends = {edge(x) for x in known if x.grad_fn is not None}
    graph, listed = ancestry(list(filter(needs_grad, outputs)), ends), set(map(id, known))
    return [weakref.ref(leaf) for leaf in graph.leaves if id(leaf) not in listed]


def warn_of_unlisted(found: list[weakref.ref[Tensor]]) -> None:
    """Warn of the leaves from `unlisted_leaves` that are still alive.

    Call it after the graph has been freed, which also frees the leaves that `func` made for itself.
    """
    shapes = [tuple(leaf.shape) for reference in found if (leaf := reference()) is not None]
    if shapes:
        warn(
            f"func depends on tensors that require a gradient (of shapes {shapes[:5]}), but "
            "odeint_adjoint gives them none, since they are neither parameters of func, nor in "
            "args, nor in adjoint_params. Pass them in args or adjoint_params, or detach them."
        )


def check_supported(sources: Sequence[Tensor]) -> None:
    """Raise `TypeError` for a sparse, nested or distributed tensor."""
    for source in sources:
        if source.layout is not torch.strided or source.is_nested or hasattr(source, "device_mesh"):
            raise TypeError(
                "odeint_adjoint integrates each gradient as a dense, local tensor, so it cannot "
                f"differentiate this {source.layout} {type(source).__name__}. Use odeint with "
                "options={'checkpoint': True}; or train a sparse tensor's values, and build it "
                "from them inside func."
            )


class _TrainableTensors(TorchFunctionMode):
    """Collects the tensors from outside that need a gradient and enter an operation."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._made: dict[int, object] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_being_compiled():
            return func(*args, **(kwargs or {}))
        made = self._made
        for x in leaves((args, kwargs) if kwargs else args):
            if id(x) not in made and needs_grad(x):
                self.found[id(x)] = x
        result = func(*args, **kwargs) if kwargs else func(*args)
        for x in leaves(result):
            made[id(x)] = x
        return result


def _signal_values() -> list[Tensor]:
    """Return the values of the signals that were just called. The adjoint lists them by itself."""
    log = current_log()
    return [] if log is None else [signal.values for signal, _ in log.called]


class CheckedFunc:
    """A wrapper of `func` that checks its first call for unlisted tensors that need a gradient."""

    def __init__(self, func: Func, known: Sequence[Tensor]) -> None:
        self.func, self.known, self.pending = func, list(known), True
        announce([func])
        for name in CALLBACKS:
            if hasattr(func, name):
                setattr(self, name, getattr(func, name))

    def __call__(self, t: Tensor, y: State, *args: object) -> State:
        if not self.pending:
            return self.func(t, y, *args)
        with _TrainableTensors() as seen:
            k = self.func(t, y, *args)
        self.pending = False
        self.known += _signal_values()
        if seen.found.keys() - set(map(id, [t, *self.known])):
            self.confirm(t, y, args)
        return k

    def confirm(self, t: Tensor, y: State, args: Args) -> None:
        """Call `func` under autograd, and warn if its result depends on an unlisted tensor.

        A tensor that merely enters an operation need not affect the result.
        """
        inputs, t = [part.detach().requires_grad_() for part in leaves(y)], t.detach()
        with torch.enable_grad(), ProgramState([self.func, *args], all_generators=False).restored():
            k = self.func(t, rebuild(y, (part.clone() for part in inputs)), *args)
            k = tuple(k) if hasattr(k, "__next__") else k
            unlisted = unlisted_leaves(leaves(k), [t, *inputs, *self.known, *_signal_values()])
        del k
        warn_of_unlisted(unlisted)
