"""Printing the C source of a kernel. All names are generated, so it holds no text of the user's.

The C function `run` can return to pause, or to pool values over all blocks, and resumes there in
its next call. Variables that must outlive such a return are kept in the block's frame.
"""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from ..lowering.arguments import TABLES, Arguments
from ..scalar.expressions import Expr
from ..scalar.functions import Function
from ..scalar.statements import Buffer, Statement, Workspace
from .toolchain import Toolchain
from .values import Unit, ValuePrinter

_TYPES = {"float32": "float", "float64": "double", "bool": "uint8_t"}
_MOST_INLINED = 60  # lines of a function
_LEAST_OUTLINED = 150  # lines of a branch or a loop
_TURNS_PER_PAUSE = 16
_POINTERS = "const float *shared_f = b->shared_f; const double *shared_d = b->shared_d;"


class Dialect(NamedTuple):
    """The target of a C source, and how a block's members are laid out in vectors.

    Attributes:
        tools: The C compiler; None for CUDA, whose kernels can neither pause nor pool.
        vector_bytes: Zero if a block has a single member.
        parts: How many vectors a float64 value takes.
        outlines: Whether long branches and loops become functions of their own. That costs some
            speed, but the time to compile a function grows faster than its length.
    """

    tools: Toolchain | None
    vector_bytes: int
    parts: int
    outlines: bool

    @property
    def lanes(self) -> int:
        return self.vector_bytes * self.parts // 8 or 1


class Printed(NamedTuple):
    """A whole source file, and about how many bytes of variables and sums one member has."""

    source: str
    member_bytes: int


@functools.cache
def _header(name: str) -> str:
    return resources.files(__package__).joinpath("c").joinpath(f"{name}.h").read_text()


class _RunPrinter(ValuePrinter):
    """Prints the body of the C function `run`. `_print_<op>` prints one kind of statement.

    Attributes:
        kept: The kind of each C variable that is in the frame.
        returns: The number of points at which `run` can return and later resume.
        pooled: The most values that one statement pools.
        accessors: The lines that define the functions which read and write buffers.
        workspaces: The workspaces that the routines use. They are in the frame.
        outlined: The lines of the functions that hold branches and loops.
    """

    def __init__(self, unit: Unit, buffers: Sequence[Buffer], dialect: Dialect) -> None:
        super().__init__(unit)
        self._may_return, self._outlines = dialect.tools is not None, dialect.outlines
        self.workspaces, self.outlined = set[Workspace](), list[str]()
        self._buffers, self.returns, self.pooled = buffers, 0, 0
        self.kept: dict[str, str] = {}
        self.accessors: set[str] = set()
        # For each variable: its kind, its line, the number of returns before it, and its depth.
        self._declared: dict[str, tuple[str, int, int, int]] = {}
        self._used_inside: list[set[str]] = []  # for each open body, the outer variables it uses

    def declare(self, kind: str, name: str, value: str) -> None:
        self._declared[name] = kind, len(self.lines), self.returns, len(self._used_inside)
        super().declare(kind, name, value)

    def use(self, node: Expr) -> list[str]:
        """Return the C names of a value, moving it to the frame if it must outlive a return."""
        for name in self.names[node]:
            if name in self._declared:
                _, _, returns, depth = self._declared[name]
                if returns < self.returns:
                    self._keep(name)
                for used in self._used_inside[depth:]:
                    used.add(name)
        return self.names[node]

    def _keep(self, name: str) -> None:
        """Move a local variable to the frame. Its declaration becomes an assignment."""
        if name not in self.kept:
            kind, line, *_ = self._declared[name]
            self.kept[name], self.lines[line] = kind, self.lines[line].partition(" ")[2]

    def block(self, statements: Sequence[Statement]) -> None:
        """Print a sequence of statements. The values that they compute go out of scope after it."""
        outer = dict(self.names)
        for statement in statements:
            if statement.op != "pause":
                self.compute(statement.inputs)
            getattr(self, f"_print_{statement.op}")(statement)
            self.forget_residuals()  # they are not in the frame
        self.names = outer

    def _any(self, mask: Expr) -> str:
        return f"any_d({' | '.join(self.use(mask))})"

    def _return(self, status: str) -> None:
        """Print a return from `run`, and the label at which its next call resumes."""
        assert self._may_return
        self.returns += 1
        self.lines.append(f"b->resume = {self.returns}; return {status}; resume{self.returns}:;")

    def _variable(self, number: int, kind: str) -> list[str]:
        names = [f"x{number}_{part}" for part in self.unit.parts_of(kind)]
        self.kept |= dict.fromkeys(names, kind)
        return names

    def _print_evaluate(self, statement: Statement) -> None:
        pass

    def _print_read(self, statement: Statement) -> None:
        for number, node in zip(statement.data, statement.results, strict=True):
            self.define(node, self._variable(number, node.kind))

    def _print_write(self, statement: Statement) -> None:
        for number, node in zip(statement.data, statement.inputs, strict=True):
            pairs = zip(self._variable(number, node.kind), self.use(node), strict=True)
            self.lines += [f"{name} = {value};" for name, value in pairs]

    def _accessor(self, verb: str, number: int, kind: str) -> str:
        """Declare the function that loads from or stores to a buffer. Return its call's start."""
        _, width, storage, _ = self._buffers[number]
        c_type = _TYPES.get(storage, f"{storage}_t")
        self.accessors.add(f"{verb.upper()}({kind}, {storage}, {c_type}, {width})")
        return f"{verb}_{kind}_{storage}_{width}(b, {number}"

    def _print_load(self, statement: Statement) -> None:
        values, rows = statement.results, self.array(statement.inputs)
        call = self._accessor("load", statement.data, values[0].kind)
        self.received(values, f"{call}, {rows}, OUT);")

    def _print_store(self, statement: Statement) -> None:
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

    def _print_routine(self, statement: Statement) -> None:
        routine, kind, arrays = statement.data
        self.workspaces.update(x for x in arrays if isinstance(x, Workspace))
        self.call_routine(routine, kind, arrays, statement.results)

    def _print_pool(self, statement: Statement) -> None:
        size, maxima = len(statement.inputs), int(statement.data == "max")
        self.pooled = max(self.pooled, size)
        self.lines.append(f"offer(b, {self.array(statement.inputs)}, {size}, {maxima});")
        self._return("POOLING")
        for i, node in enumerate(statement.results):
            self.define(node, [f"splat_d(b->pooled[{i}])"] * self.unit.parts)

    def _print_if(self, statement: Statement) -> None:
        self.lines.append(f"if ({self._any(statement.inputs[0])}) {{")
        self._print_body(statement, "{")
        self.lines.append("}")

    def _print_loop(self, statement: Statement) -> None:
        self._print_body(statement, "for (;;) {")

    def _print_body(self, statement: Statement, opening: str) -> None:
        """Print the body of a branch or a loop, as a separate C function if it is outlined."""
        returns, first = self.returns, len(self.lines)
        self._used_inside.append(set())
        self.lines.append(opening)
        self.block(statement.body)
        self.lines.append("}")
        used, has_return = self._used_inside.pop(), self.returns > returns
        is_outlined = (
            self._outlines and not has_return and len(self.lines) - first >= _LEAST_OUTLINED
        )
        if is_outlined or (has_return and statement.op == "loop"):
            for name in sorted(used):
                self._keep(name)
        if is_outlined:
            name = self.fresh("part")
            self.outlined += [
                f"OUTLINE void {name}(Frame *frame, Block *b)",
                "{",
                *self.lines[first:],
                "}",
            ]
            self.lines[first:] = [f"{name}(frame, b);"]

    def _print_break(self, statement: Statement) -> None:
        self.lines.append(f"if (!{self._any(statement.inputs[0])}) break;")

    def _print_pause(self, statement: Statement) -> None:
        if not self._may_return:
            return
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


def _function(unit: Unit, function: Function, name: str) -> tuple[list[str], list[str]]:
    """Return the lines that declare a function and its structs, and the lines that define it."""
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
        printer.lines.append(f"if (!any_d({masks})) {{ memset(out, 0, sizeof *out); return; }}")
    printer.compute([*function.effects, *outputs])
    for node, fields in zip(outputs, _fields(unit, outputs), strict=True):
        pairs = zip(fields, printer.use(node), strict=True)
        printer.lines += [f"out->{field} = {value};" for field, value in pairs]
    storage = "INLINE" if len(printer.lines) <= _MOST_INLINED else "OUTLINE"
    signature = f"{storage} void {name}({parameters})"
    structs = _struct(unit, f"{name}_in", function.inputs), _struct(unit, f"{name}_out", outputs)
    return [*structs, f"{signature};"], [f"{signature} {{", _POINTERS, *printer.lines, "}"]


def _functions(unit: Unit) -> list[str]:
    """Return the lines of all functions that the kernel calls, directly or indirectly."""
    printed: list[tuple[list[str], list[str]]] = []
    while len(printed) < len(unit.functions):
        printed.append(_function(unit, *list(unit.functions.items())[len(printed)]))
    structs = [line for declared, _ in printed for line in declared[:-1]]
    return structs + [x[0][-1] for x in printed] + [line for _, body in printed for line in body]


def _math(unit: Unit, dialect: Dialect) -> list[str]:
    """Return the macro calls that define the math functions in use, by vector versions if any."""
    lines = []
    for op, kind, arity in sorted(unit.math):
        scalar, size, vector = op + "f" * (kind == "f"), 4 if kind == "f" else 8, None
        if dialect.tools is not None and 0 < dialect.vector_bytes <= size * dialect.lanes:
            vector = dialect.tools.vector_symbol(scalar, arity, size)
        lines.append(
            f"{'VECTOR' if vector else 'SCALAR'}_{arity}({kind}, {op}, {vector or scalar})"
        )
    return lines + ["ROOT"] * (("pow", "d", 2) in unit.math)


def _routines(unit: Unit) -> list[str]:
    """Return the lines of the matrix routines, and a wrapper with fixed sizes for each use."""
    kinds = sorted({kind for _, kind, _ in unit.routines})
    lines = [_header("eigenvalues")] * bool(kinds)
    lines += [f"#define KIND {kind}\n{_header('matrices')}" for kind in kinds]
    for (routine, kind, count), name in unit.routines.items():
        arrays = [f"array{i}" for i in range(count)]
        parameters = ", ".join(f"v{kind} *{x}" for x in arrays)
        given = ", ".join([*arrays, *map(str, routine.sizes)])
        lines.append(f"OUTLINE void {name}({parameters}) {{ {routine.name}_{kind}({given}); }}")
    return lines


def source_of(
    body: Sequence[Statement],
    buffers: Sequence[Buffer],
    arguments: Arguments,
    dialect: Dialect,
    has_gradients: bool,
) -> Printed:
    """Return the complete source of a kernel with these statements, headers included."""
    unit, on_host = Unit(dialect.parts, has_gradients), dialect.tools is not None
    run = _RunPrinter(unit, buffers, dialect)
    run.block(body)
    functions = _functions(unit)
    slots = {(name, kind): len(arguments.slots[name, kind]) for name, kind in TABLES}
    sizes = {
        "VECTOR_BYTES": dialect.vector_bytes,
        "PARTS_d": dialect.parts,
        "ARGUMENTS": len(arguments.sources) + 1,
        "BUFFERS": len(buffers),
        "POOLED": run.pooled,
        "GRADIENTS": int(has_gradients),
        **{f"{name.upper()}_{kind}": count for (name, kind), count in slots.items()},
    }
    platform = ("host", "tape") if on_host else ("device",)
    lines = [
        *(f"#define {name} {value}" for name, value in sizes.items()),
        *map(_header, (*platform, "vectors", "elementary", "products", "memory", "slots")),
        *sorted(run.accessors),
        *_math(unit, dialect),
        *_routines(unit),
        *(
            f"OUTLINE void {name}(void *result, const void *data, v{kind} *x) {{ {statement} }}"
            for (kind, statement), name in unit.products.items()
        ),
        *functions,
        "typedef struct APART { Block block;",
        *(
            f"v{x.kind} workspace{x.number}[PARTS_{x.kind}][{x.size + x.size % 2}];"
            for x in sorted(run.workspaces)
        ),
        *(f"v{kind} {name};" for name, kind in run.kept.items()),
        "} Frame;",
        *(f"#define {name} frame->{name}" for name in run.kept),
        *run.outlined,
        "OUTLINE int run(Frame *frame) {",
        "Block *b = &frame->block;",
        *(f"if (b->resume == {i}) goto resume{i};" for i in range(1, run.returns + 1)),
        *run.lines,
        "return FINISHED; }",
        _header("runtime" if on_host else "device_runtime"),
    ]
    counts = [(kind, 1) for kind in run.kept.values()] + [x[1:] for x in run.workspaces]
    counts += [
        (kind, 2 * n * (name == "own" or has_gradients)) for (name, kind), n in slots.items()
    ]
    return Printed("\n".join(lines), sum(n * (4 if kind[-1] == "f" else 8) for kind, n in counts))
