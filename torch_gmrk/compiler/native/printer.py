"""The C source of a kernel. Its names are generated, so it holds no text of the user's.

A kernel's `run` can return at a pause or at a pooling, and go on from there in its next call. What
must outlive such a return is kept in the block's frame.
"""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import Any

from ..lowering.arguments import TABLES, Arguments
from ..scalar.expressions import Expr
from ..scalar.functions import Function
from ..scalar.statements import Buffer, Statement
from .toolchain import Toolchain
from .values import Unit, ValuePrinter

_TYPES = {"float32": "float", "float64": "double", "bool": "uint8_t"}
_MOST_INLINED = 60  # lines of a function
_TURNS_PER_PAUSE = 16
_POINTERS = "const float *shared_f = b->shared_f; const double *shared_d = b->shared_d;"


@functools.cache
def _header(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text()


class _RunPrinter(ValuePrinter):
    """Prints the statements of `run`.

    Attributes:
        kept: The kind of each C variable that is in the frame.
        returns: How many points there are at which `run` can go on.
        accessors: The lines that define the functions which read and write buffers.
    """

    def __init__(self, unit: Unit, buffers: Sequence[Buffer]) -> None:
        super().__init__(unit)
        self._buffers, self.returns, self.pooled = buffers, 0, 0
        self.kept: dict[str, str] = {}
        self.accessors: set[str] = set()
        # For each variable: its kind, its line, and the returns and the open loops before it.
        self._declared: dict[str, tuple[str, int, int, int]] = {}
        self._used_in_loop: list[set[str]] = []

    def declare(self, kind: str, name: str, value: str) -> None:
        self._declared[name] = kind, len(self.lines), self.returns, len(self._used_in_loop)
        super().declare(kind, name, value)

    def use(self, node: Expr) -> list[str]:
        for name in self.names[node]:
            if name in self._declared:
                _, _, returns, loops = self._declared[name]
                if returns < self.returns:
                    self._keep(name)
                elif loops < len(self._used_in_loop):
                    self._used_in_loop[loops].add(name)
        return self.names[node]

    def _keep(self, name: str) -> None:
        if name not in self.kept:
            kind, line, *_ = self._declared[name]
            self.kept[name], self.lines[line] = kind, self.lines[line].partition(" ")[2]

    def block(self, statements: Sequence[Statement]) -> None:
        outer = dict(self.names)
        for statement in statements:
            if statement.op != "pause":
                self.compute(statement.inputs)
            getattr(self, f"_print_{statement.op}")(statement)
            self.forget_residuals()  # they are not in the frame
        self.names = outer

    def _any(self, mask: Expr) -> str:
        return f"any({' | '.join(self.use(mask))})"

    def _return(self, status: str) -> None:
        self.returns += 1
        self.lines.append(f"b->resume = {self.returns}; return {status}; resume{self.returns}:;")

    def _variable(self, number: int, kind: str) -> list[str]:
        names = [f"x{number}_{part}" for part in self.unit.parts_of(kind)]
        self.kept |= dict.fromkeys(names, kind)
        return names

    def _print_evaluate(self, statement: Statement) -> None:
        pass

    def _print_read(self, statement: Any) -> None:
        for number, node in zip(statement.data, statement.results, strict=True):
            self.define(node, self._variable(number, node.kind))

    def _print_write(self, statement: Any) -> None:
        for number, node in zip(statement.data, statement.inputs, strict=True):
            pairs = zip(self._variable(number, node.kind), self.use(node), strict=True)
            self.lines += [f"{name} = {value};" for name, value in pairs]

    def _accessor(self, verb: str, number: int, kind: str) -> str:
        _, width, storage, _ = self._buffers[number]
        c_type = _TYPES.get(storage, f"{storage}_t")
        self.accessors.add(f"{verb.upper()}({kind}, {storage}, {c_type}, {width})")
        return f"{verb}_{kind}_{storage}_{width}(b, {number}"

    def _print_load(self, statement: Any) -> None:
        values, rows = statement.results, self.array(statement.inputs)
        call = self._accessor("load", statement.data, values[0].kind)
        self.received(values, f"{call}, {rows}, OUT);")

    def _print_store(self, statement: Any) -> None:
        row, mask, *values = statement.inputs
        given = ", ".join(map(self.array, ([row], [mask], values)))
        call = self._accessor("store", statement.data, values[0].kind)
        self.lines.append(f"{call}, {given});")

    def _print_push(self, statement: Statement) -> None:
        size = f"{len(statement.inputs) * len(self.unit.parts_of(statement.inputs[0].kind))}"
        kind = statement.inputs[0].kind
        given = f"b->arena, b->tape, {self.array(statement.inputs)}, {size} * sizeof(v{kind})"
        self.lines.append(f"if (!push({given})) b->failure = NO_MEMORY;")

    def _print_pop(self, statement: Statement) -> None:
        self.received(
            statement.results, "if (!pop(&b->reader, OUT, sizeof OUT)) b->failure = BAD_INDEX;"
        )

    def _print_pool(self, statement: Statement) -> None:
        size, maxima = len(statement.inputs), int(statement.data == "max")
        self.pooled = max(self.pooled, size)
        self.lines.append(f"offer(b, {self.array(statement.inputs)}, {size}, {maxima});")
        self._return("POOLING")
        for i, node in enumerate(statement.results):
            self.define(node, [f"splat_d(b->pooled[{i}])"] * self.unit.parts)

    def _print_if(self, statement: Statement) -> None:
        self.lines.append(f"if ({self._any(statement.inputs[0])}) {{")
        self.block(statement.body)
        self.lines.append("}")

    def _print_loop(self, statement: Statement) -> None:
        returns = self.returns
        self._used_in_loop.append(set())
        self.lines.append("for (;;) {")
        self.block(statement.body)
        self.lines.append("}")
        used = self._used_in_loop.pop()
        for name in sorted(used) if self.returns > returns else ():
            self._keep(name)

    def _print_break(self, statement: Statement) -> None:
        self.lines.append(f"if (!{self._any(statement.inputs[0])}) break;")

    def _print_pause(self, statement: Statement) -> None:
        outer = dict(self.names)
        self.lines.append(f"if (++b->turns % {_TURNS_PER_PAUSE} == 0 || b->failure) {{")
        self.compute(statement.inputs)
        self.lines.append(f"b->progress = *(double *){self.array(statement.inputs)};")
        self._return("PAUSED")
        self.lines.append("}")
        self.names = outer


def _fields(unit: Unit, values: Sequence[Expr]) -> list[list[str]]:
    return [[f"field{i}_{part}" for part in unit.parts_of(x.kind)] for i, x in enumerate(values)]


def _struct(unit: Unit, name: str, values: Sequence[Expr]) -> str:
    pairs = zip(values, _fields(unit, values), strict=True)
    members = [f"v{x.kind} {', '.join(names)};" for x, names in pairs]
    return f"typedef struct {{ {' '.join(members)} }} {name};"


def _function(unit: Unit, function: Function, name: str) -> list[str]:
    printer, active = ValuePrinter(unit), function.inputs[0]
    for node, fields in zip(function.inputs, _fields(unit, function.inputs), strict=True):
        printer.names[node] = [f"in->{field}" for field in fields]
    printer.active, outputs = active, unit.results_of(function)
    parameters = f"Block *b, const {name}_in *restrict in, {name}_out *restrict out"
    if function.primal is not None:  # a derivative, which is zero for members that are not active
        parameters += f", const {unit.functions[function.primal]}_out *primal"
        known = unit.results_of(function.primal)
        for node, fields in zip(known, _fields(unit, known), strict=True):
            printer.names[node] = [f"primal->{field}" for field in fields]
        masks = " | ".join(printer.use(active))
        printer.lines.append(f"if (!any({masks})) {{ memset(out, 0, sizeof *out); return; }}")
    printer.compute([*function.effects, *outputs])
    for node, fields in zip(outputs, _fields(unit, outputs), strict=True):
        pairs = zip(fields, printer.use(node), strict=True)
        printer.lines += [f"out->{field} = {value};" for field, value in pairs]
    storage = "INLINE" if len(printer.lines) <= _MOST_INLINED else "OUTLINE"
    return [
        _struct(unit, f"{name}_in", function.inputs),
        _struct(unit, f"{name}_out", outputs),
        f"{storage} void {name}({parameters}) {{",
        _POINTERS,
        *printer.lines,
        "}",
    ]


def _math(unit: Unit, tools: Toolchain) -> list[str]:
    lines = []
    for op, kind, arity in sorted(unit.math):
        scalar = op + "f" * (kind == "f")
        vector = unit.parts > 1 and tools.vector_symbol(scalar, arity, 4 if kind == "f" else 8)
        lines.append(
            f"{'VECTOR' if vector else 'SCALAR'}_{arity}({kind}, {op}, {vector or scalar})"
        )
    return lines + ["ROOT"] * (("pow", "d", 2) in unit.math)


def source_of(
    body: Sequence[Statement],
    buffers: Sequence[Buffer],
    arguments: Arguments,
    tools: Toolchain,
    vector_bytes: int,
    has_gradients: bool,
) -> str:
    """Return the whole C file. With `vector_bytes` zero, a block has a single member."""
    unit = Unit(2 if vector_bytes else 1, has_gradients)
    run = _RunPrinter(unit, buffers)
    run.block(body)
    functions = [line for pair in unit.functions.items() for line in _function(unit, *pair)]
    sizes = {
        "VECTOR_BYTES": vector_bytes,
        "ARGUMENTS": len(arguments.sources) + 1,
        "BUFFERS": len(buffers),
        "POOLED": run.pooled,
        "GRADIENTS": int(has_gradients),
        **{f"{name.upper()}_{kind}": len(arguments.slots[name, kind]) for name, kind in TABLES},
    }
    lines = [
        *(f"#define {name} {value}" for name, value in sizes.items()),
        *(_header(f"{x}.h") for x in ("vectors", "elementary", "products", "tape", "memory")),
        *sorted(run.accessors),
        *_math(unit, tools),
        *(
            f"OUTLINE void {name}(void *result, const void *data, v{kind} *x) {{ {statement} }}"
            for (kind, statement), name in unit.products.items()
        ),
        *functions,
        "typedef struct APART { Block block;",
        *(f"v{kind} {name};" for name, kind in run.kept.items()),
        "} Frame;",
        *(f"#define {name} frame->{name}" for name in run.kept),
        "OUTLINE int run(Frame *frame) {",
        "Block *b = &frame->block;",
        *(f"if (b->resume == {i}) goto resume{i};" for i in range(1, run.returns + 1)),
        *run.lines,
        "return FINISHED; }",
        _header("runtime.h"),
    ]
    return "\n".join(lines)
