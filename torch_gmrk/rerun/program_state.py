"""The generators, buffers and gradients that a program changes, learnt by watching it run."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..common.compat import is_being_compiled
from ..common.graph import ancestry, needs_grad
from .buffers import SavedBuffers
from .generators import SavedGenerators, reachable_generators
from .modules import watching_modules
from .program_run import note_operation_by


class _Operations(TorchFunctionMode):
    """Reports the random sources of an operation, and the leaves of a backward pass, before it."""

    def __init__(self, generators: SavedGenerators, on_leaf: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._generators, self._on_leaf = generators, on_leaf

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if is_being_compiled():
            return func(*args, **kwargs)
        note_operation_by(sys._getframe(1).f_globals.get("__package__"))
        if args and isinstance(args[0], Tensor) and not args[0].is_cpu:
            self._generators.add(args[0].device)
        if kwargs.get("device") is not None:
            self._generators.add(torch.device(kwargs["device"]))
        for value in (*args[-1:], kwargs.get("generator")):
            if type(value) is torch.Generator:
                self._generators.add(value)
        if func is Tensor.backward or func is torch.autograd.backward:
            roots = [args[0]] if isinstance(args[0], Tensor) else args[0]
            for leaf in ancestry(list(filter(needs_grad, roots)), ()).leaves:
                self._on_leaf(leaf)
        return func(*args, **kwargs)


@contextlib.contextmanager
def _watching_tensors(
    generators: SavedGenerators,
    on_leaf: Callable[[Tensor], None],
    known: Sequence[object],
    operations: bool = True,
) -> Iterator[None]:
    """Save each generator, and report each trainable leaf once, before it may change."""
    seen: dict[int, Tensor] = {}

    def once(leaf: object) -> None:
        if needs_grad(leaf) and id(leaf) not in seen and leaf.is_leaf:
            seen[id(leaf)] = leaf
            on_leaf(leaf)

    def on_module(module: nn.Module) -> None:
        for parameter in module.parameters(recurse=False):
            once(parameter)

    for each in known:
        once(each)
    mode = _Operations(generators, once) if operations else contextlib.nullcontext()
    with watching_modules(on_module, known), mode:
        yield


def _copy(grad: Tensor | None) -> Tensor | None:
    return None if grad is None else grad.clone()


class ProgramState:
    """The state from which a program starts. It is saved piece by piece, as the program gets to it.

    Args:
        known: The program and its arguments, for the modules among them that it does not call.
        all_generators: Whether to look for generators of Python and NumPy that the program holds.
    """

    def __init__(self, known: Sequence[object], all_generators: bool = True) -> None:
        self._known, self._buffers = known, SavedBuffers()
        self.generators = SavedGenerators(reachable_generators(known) if all_generators else ())
        self._grads: dict[int, tuple[Tensor, Tensor | None]] = {}

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Save the state as the block reaches each piece of it. The block's effects are kept."""

        def save_grad(leaf: Tensor) -> None:
            self._grads[id(leaf)] = leaf, _copy(leaf.grad)

        with (
            watching_modules(self._buffers.add),
            _watching_tensors(self.generators, save_grad, self._known),
        ):
            yield

    @contextlib.contextmanager
    def restored(self, operations: bool = True) -> Iterator[None]:
        """Run a block from the recorded state, if there is one, and undo its effects afterwards.

        Watching the `operations` is slow. It is not needed to repeat what has been recorded.
        """
        with contextlib.ExitStack() as stack:

            def lend_grad(leaf: Tensor) -> None:
                stack.callback(setattr, leaf, "grad", leaf.grad)
                leaf.grad = _copy(self._grads.get(id(leaf), (leaf, leaf.grad))[1])

            known = [*self._known, *(leaf for leaf, _ in self._grads.values())]
            with (
                self.generators.restored() as present,
                self._buffers.restored(),
                _watching_tensors(present, lend_grad, known, operations),
            ):
                yield
