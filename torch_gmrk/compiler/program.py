"""Writing a kernel as PyTorch code for one member, with variables, branches and loops.

Inside `Program.tracing`, tensors are placeholders without meaningful values. Operations on them are
recorded, and are lowered once a statement needs the result. Axis 0 of a placeholder is the member
axis, and has length 1.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .lowering.arguments import Arguments
from .lowering.elements import Lowering, kind_of
from .lowering.solver_rules import RULES
from .scalar.derivatives import pull_back, pullback_of
from .scalar.expressions import Expr
from .scalar.functions import Function, Routine, items
from .scalar.statements import Buffer, Statement, Workspace
from .tracing.record import Node, Recorder


class Subroutine(NamedTuple):
    """A function traced by `Program.subroutine`, with a placeholder for each of its results."""

    function: Function
    results: Sequence[Tensor]


class Results(NamedTuple):
    """A call whose results a routine reads in place, since they may be too many for variables."""

    function: Function
    inputs: Sequence[Tensor]


class _Detaching(TorchFunctionMode):
    """Records `detach`, which otherwise leaves no trace since placeholders have no graph."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is not Tensor.detach:
            return func(*args, **(kwargs or {}))
        copy, view = args[0].clone(), self._recorder.view(args[0])
        if view.node.varies:
            self._recorder.define(copy, Node("detach", {"self": view}, copy, True))
        return copy


def _storage(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


class Variable:
    """A mutable tensor in a kernel. Reading or setting `value` adds a statement at that point."""

    def __init__(self, program: "Program", first: Tensor) -> None:
        self._program, self._shape, self._dtype = program, first.shape, first.dtype
        self._numbers = [next(program.numbers) for _ in range(first.numel())]
        self.value = first

    @property
    def value(self) -> Tensor:
        return self._program.receive("read", [], self._shape, self._dtype, self._numbers)

    @value.setter
    def value(self, new: Tensor) -> None:
        self._program.add("write", new.to(self._dtype).expand(self._shape), data=self._numbers)

    def set_where(self, mask: Tensor, new: Tensor | float) -> None:
        """Replace the value of the members in `mask`."""
        old = self.value
        self.value = torch.where(mask.reshape(1, *[1] * (old.ndim - 1)), new, old)


class Program:
    """Builds the statements of one kernel. A block of members runs them together."""

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, self._graph = arguments, arguments.graph
        self._recorder, self._low = Recorder(follows_autograd=False), Lowering(self._graph, RULES)
        self.body: list[Statement] = []
        self.buffers: list[Buffer] = []
        self.numbers = itertools.count()
        self._pullbacks: dict[Function, Function] = {}
        self.uses_tape = self.has_gradients = False

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """Record the PyTorch operations in this block. Write all statements inside it."""
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"), self._recorder:
            yield

    def _scalars(self, *tensors: Tensor) -> list[Expr]:
        """Lower the tensors, and return the expressions of all their elements in one list."""
        found = []
        for tensor in tensors:
            view, self._recorder.paused = self._recorder.view(tensor), True
            values = self._low.results(view, itertools.product(*map(range, tensor.shape)))
            found += [x.to(kind_of(tensor.dtype)) for x in values]
            self._recorder.paused = False
        return found

    def _tensors(self, values: Sequence[Expr], likes: Sequence[Tensor]) -> list[Tensor]:
        """Split expressions into placeholders with the shapes and dtypes of `likes`."""
        remaining = iter(values)
        return [
            self._tensor(list(itertools.islice(remaining, x.numel())), x.shape, x.dtype)
            for x in likes
        ]

    def _tensor(self, values: Sequence[Expr], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        """Return a placeholder whose elements, in row-major order, are these expressions."""
        tensor = torch.zeros(tuple(shape), dtype=dtype)
        node = self._recorder.define(tensor, Node("input", {}, tensor, True))
        self._low.known |= {(node, offset): x for offset, x in enumerate(values)}
        return tensor

    def add(self, op: str, *inputs: Tensor, data: object = None) -> Statement:
        """Append a statement that reads the elements of `inputs`, and return it."""
        self.body.append(Statement(op, self._scalars(*inputs), [], data))
        return self.body[-1]

    def receive(
        self, op: str, inputs: list[Tensor], shape: Sequence[int], dtype: torch.dtype, data: object
    ) -> Tensor:
        """Append a statement that produces a tensor, and return the tensor's placeholder."""
        results = [self._graph.unknown(kind_of(dtype)) for _ in range(math.prod(shape))]
        self.add(op, *inputs, data=data).results = results
        return self._tensor(results, shape, dtype)

    def variable(self, first: Tensor) -> Variable:
        """Return a new variable with the initial value `first`."""
        return Variable(self, first)

    def evaluate(self, *tensors: Tensor) -> None:
        """Compute the tensors now, so that later branches and loops do not each compute them."""
        self.add("evaluate", *tensors)

    @contextlib.contextmanager
    def _nested(self, statement: Statement) -> Iterator[None]:
        outer, self.body = self.body, statement.body
        yield
        self.body = outer

    def when(self, mask: Tensor) -> contextlib.AbstractContextManager[None]:
        """Run the statements inside for the whole block, if `mask` holds for any of its members."""
        return self._nested(self.add("if", mask))

    @contextlib.contextmanager
    def loop(
        self, condition: Callable[[], Tensor], progress: Callable[[], Tensor] | None = None
    ) -> Iterator[Tensor]:
        """Repeat the statements inside while `condition` holds for any member. It yields that mask.

        A long loop must give its `progress`, from 0 to 1, and can then be interrupted.
        """
        with self._nested(self.add("loop")):
            if progress is not None:
                self.add("pause", progress().double())
            mask = condition()
            self.add("break", mask)
            yield mask

    def _buffer(self, name: str, width: int, storage: torch.dtype, written: bool) -> int:
        """Return the number of a buffer, declaring it on first use."""
        buffer = Buffer(name, width, _storage(storage), written)
        if buffer not in self.buffers:
            self.buffers.append(buffer)
        return self.buffers.index(buffer)

    def load(
        self,
        name: str,
        row: Tensor | int = 0,
        shape: Sequence[int] = (1,),
        dtype: torch.dtype = torch.float64,
    ) -> Tensor:
        """Return each member's entry in its own row of a buffer; NaN or false if there is none."""
        number = self._buffer(name, math.prod(shape), dtype, False)
        if dtype is torch.bool:
            return self.receive("load", [_as_row(row)], shape, torch.float64, number) > 0
        return self.receive("load", [_as_row(row)], shape, dtype, number)

    def rows(self, name: str, width: int = 1, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return how many rows a buffer has."""
        rows = self._graph.node("rows", "d", (), self._buffer(name, width, dtype, False))
        return self._tensor([rows], (1,), torch.float64)

    def load_last(self, name: str) -> Tensor:
        """Return each member's entry in the last row of a buffer of times."""
        return self.load(name, self.rows(name) - 1)

    def store(
        self,
        name: str,
        value: Tensor,
        row: Tensor | int = 0,
        mask: Tensor | None = None,
        storage: torch.dtype | None = None,
    ) -> None:
        """Write `value` to a buffer for the members in `mask`. A row out of range is skipped."""
        number = self._buffer(name, value.numel(), storage or value.dtype, True)
        mask = torch.ones(1, dtype=torch.bool) if mask is None else mask
        value = value if value.is_floating_point() else value.double()
        self.add("store", _as_row(row), mask, value, data=number)

    def push(self, *values: Tensor) -> None:
        """Push tensors of one dtype onto the tape. They can be popped as one flat tensor."""
        self.uses_tape = True
        self.add("push", *values)

    def pop(self, shape: Sequence[int] = (1,), dtype: torch.dtype = torch.float64) -> Tensor:
        """Pop a tensor from the tape that an earlier kernel has written, last in, first out."""
        self.uses_tape = True
        return self.receive("pop", [], shape, dtype, None)

    def pooled(self, value: Tensor, op: str) -> Tensor:
        """Return the "mean" or the "max" of `value` over all members of the batch.

        All members must reach this statement equally often.
        """
        how = "max" if op == "max" else "sum"
        found = self.receive("pool", [value.double()], value.shape, torch.float64, how)
        if op == "mean":
            found = found / self._tensor([self._graph.node("members", "d")], (), torch.float64)
        return found.to(value.dtype)

    def call(self, function: Function, active: Tensor, like: Tensor, *inputs: Tensor) -> Tensor:
        """Call a lowered function, and return its result with the shape and dtype of `like`.

        Only the `active` members can report a bad index or add to a gradient.
        """
        found = items(function.call(self._scalars(active, *inputs)))
        return self._tensor(found, like.shape, like.dtype)

    def pull_back(
        self,
        outputs: Sequence[Tensor],
        cotangents: Sequence[Tensor],
        inputs: Sequence[Tensor],
        active: Tensor,
    ) -> list[Tensor]:
        """Return the cotangents of `inputs`, and add to the gradients of the kernel's arguments."""
        self.has_gradients = True
        mask = self._scalars(active)[0] & self._graph.node("valid", "md")
        values, seeds, sources = (self._scalars(*x) for x in (outputs, cotangents, inputs))
        found, effects = pull_back(values, seeds, sources, mask)
        self.body.append(Statement("evaluate", effects))
        return self._tensors(found, inputs)

    def subroutine(
        self,
        compute: Callable[..., Sequence[Tensor]],
        differentiable: Sequence[Tensor],
        constants: Sequence[Tensor],
    ) -> Subroutine:
        """Trace `compute(active, *differentiable, *constants)` for tensors of these shapes.

        It may call functions, but may add no statement and use no other value of the program.
        """
        likes = [torch.ones(1, dtype=torch.bool), *differentiable, *constants]
        length = len(self.body)
        inputs = [self._graph.unknown(kind_of(x.dtype)) for x in likes for _ in range(x.numel())]
        with _Detaching(self._recorder):
            results = compute(*self._tensors(inputs, likes))
        assert len(self.body) == length
        wanted = range(1, 1 + sum(x.numel() for x in differentiable))
        return Subroutine(Function(inputs, self._scalars(*results), wanted), results)

    def run(self, subroutine: Subroutine, active: Tensor, *inputs: Tensor) -> list[Tensor]:
        """Call a subroutine, and return its results."""
        call = subroutine.function.call(self._scalars(active, *inputs))
        return self._tensors(items(call), subroutine.results)

    def run_back(
        self,
        subroutine: Subroutine,
        active: Tensor,
        inputs: Sequence[Tensor],
        cotangents: Sequence[Tensor],
    ) -> list[Tensor]:
        """Return the cotangents of a subroutine's differentiable inputs.

        `cotangents` belong to its first results. Like `pull_back`, this also adds to the gradients
        of the kernel's arguments.
        """
        self.has_gradients = True
        if subroutine.function not in self._pullbacks:
            outputs = sum(x.numel() for x in cotangents)
            self._pullbacks[subroutine.function] = pullback_of(subroutine.function, outputs)
        function = self._pullbacks[subroutine.function]
        mask = self._scalars(active)[0] & self._graph.node("valid", "md")
        call = function.call([mask, *self._scalars(*inputs, *cotangents)])
        self.body.append(Statement("evaluate", [call]))
        sizes = itertools.accumulate(x.numel() for x in inputs)
        count = sum(size <= len(function.outputs) for size in sizes)
        return self._tensors(items(call), inputs[:count])

    def workspace(self, size: int, dtype: torch.dtype) -> Workspace:
        """Return a new array of `size` values for each member, for the use of `routine`."""
        return Workspace(next(self.numbers), kind_of(dtype), size)

    def routine(
        self,
        name: str,
        arrays: Sequence[Workspace | Results | Tensor],
        sizes: Sequence[int],
        like: Tensor | None = None,
    ) -> Any:
        """Call a function of `native/c/matrices.h`, and return its result in the shape of `like`.

        Without `like` it returns None. The tensors in `arrays` are converted to the precision of
        the workspaces.
        """
        kind = next(x.kind for x in arrays if isinstance(x, Workspace))
        statement, given = Statement("routine"), list[Workspace | Expr | list[Expr]]()
        for x in arrays:
            if isinstance(x, Tensor):
                values = [value.to(kind) for value in self._scalars(x)]
                given.append(values)
                statement.inputs += values
            elif isinstance(x, Results):
                call = x.function.call(self._scalars(*x.inputs))
                given.append(call)
                statement.inputs += call.args
            else:
                given.append(x)
        statement.results = [
            self._graph.unknown(kind) for _ in range(0 if like is None else like.numel())
        ]
        statement.data = Routine(name, tuple(sizes), len(statement.results)), kind, given
        self.body.append(statement)
        return None if like is None else self._tensors(statement.results, [like])[0]


def _as_row(row: Tensor | int) -> Tensor:
    return row if isinstance(row, Tensor) else torch.full((1,), row, dtype=torch.float64)
