"""Printing expressions as C.

A value takes one or two SIMD vectors, which are called its parts; see `vectors.h`. Each part
becomes one C variable.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ..scalar.expressions import Expr, in_order, value_arguments
from ..scalar.functions import Function, Routine, items
from ..scalar.statements import Workspace

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_ROOTS: dict[float | None, int] = {1 / n: n for n in (3, 4, 5)}  # exponents that avoid pow
_IN_HEADER = ("abs", "copysign", "fma", "sqrt", "floor", "ceil", "trunc", "round", "tanh")


@dataclass
class Unit:
    """The state of one C source file: the helpers that its code uses, which must be declared first.

    Attributes:
        parts: How many vectors a float64 value takes.
        math: Each function of the C library that is called, with its kind and its arity.
        products: The C function for each form of a matrix product, by its statement.
        routines: The C function for each routine with a kind and a number of arrays.
    """

    parts: int
    has_gradients: bool
    math: set[tuple[str, str, int]] = field(default_factory=set)
    functions: dict[Function, str] = field(default_factory=dict)
    products: dict[tuple[str, str], str] = field(default_factory=dict)
    routines: dict[tuple[Routine, str, int], str] = field(default_factory=dict)

    def parts_of(self, kind: str) -> range:
        return range(self.parts if kind[-1] == "d" else 1)

    def results_of(self, function: Function) -> list[Expr]:
        """Return a function's outputs, followed by its residuals if the kernel has gradients."""
        return function.outputs + function.residuals * self.has_gradients


def literal(value: float) -> str:
    """Return the exact C literal for a float."""
    if math.isfinite(value):
        return value.hex()
    return "NAN" if math.isnan(value) else "-" * (value < 0) + "INFINITY"


class ValuePrinter:
    """Prints the body of one C function. An expression is computed where it is first needed.

    The method `_<op>` prints the operation `op`. `_elementwise` prints those without a method.

    Attributes:
        names: The C expression for each part of each value that is in scope.
    """

    def __init__(self, unit: Unit) -> None:
        self.unit, self.lines = unit, list[str]()
        self.names: dict[Expr, list[str]] = {}
        self.active: Expr | None = None
        self._count = 0
        self._primal_calls: list[Expr] = []

    def fresh(self, prefix: str) -> str:
        """Return a new C identifier."""
        self._count += 1
        return f"{prefix}{self._count}"

    def define(self, node: Expr, values: Iterable[str]) -> None:
        """Declare a variable for each part of `node`, initialised with these C expressions."""
        name = self.fresh("v")
        self.names[node] = [f"{name}_{part}" for part in self.unit.parts_of(node.kind)]
        for own, value in zip(self.names[node], values, strict=True):
            self.declare(node.kind, own, value)

    def declare(self, kind: str, name: str, value: str) -> None:
        self.lines.append(f"v{kind} {name} = {value};")

    def use(self, node: Expr) -> list[str]:
        """Return the C expression for each part of a value that has been computed."""
        return self.names[node]

    def compute(self, roots: Iterable[Expr]) -> None:
        """Print the code for the roots, and for all that they need and that is not in scope."""
        for node in in_order(roots, self.names, value_arguments):
            if node not in self.names:  # a call or a product names all its items at once
                getattr(self, f"_{node.op}", self._elementwise)(node)

    def forget_residuals(self) -> None:
        """Make a later derivative repeat the call whose residuals it reads."""
        while self._primal_calls:
            self.names.pop(self._primal_calls.pop(), None)

    def flat(self, nodes: Iterable[Expr]) -> str:
        """Return all parts of these values as a comma-separated list."""
        return ", ".join(name for node in nodes for name in self.use(node))

    def array(self, nodes: Sequence[Expr]) -> str:
        """Copy values of one kind into a new C array, and return its name."""
        return self._listed(nodes[0].kind, [self.flat(nodes)])

    def _listed(self, kind: str, names: Iterable[str]) -> str:
        """Declare an array and return its name, since C++ has no compound literals."""
        name = self.fresh("a")
        self.lines.append(f"v{kind} {name}[] = {{{', '.join(names)}}};")
        return name

    def received(self, nodes: Sequence[Expr], statement: str) -> None:
        """Print `statement`, which fills an array named OUT, and define `nodes` from that array."""
        out, parts = self.fresh("r"), self.unit.parts_of(nodes[0].kind)
        self.lines.append(f"v{nodes[0].kind} {out}[{len(nodes) * len(parts)}];")
        self.lines.append(statement.replace("OUT", out))
        for i, node in enumerate(nodes):
            self.define(node, [f"{out}[{i * len(parts) + part}]" for part in parts])

    def _by_part(self, nodes: Sequence[Expr]) -> Iterable[tuple[str, ...]]:
        return zip(*map(self.use, nodes), strict=True)

    def _elementwise(self, node: Expr) -> None:
        op, kind = node.op, node.kind
        if op in _OPERATORS:
            form = f"{{}} {_OPERATORS[op]} {{}}"
        elif op in _COMPARISONS:
            form = f"MASK({kind}, {{}} {_COMPARISONS[op]} {{}})"
        elif op in ("neg", "not"):
            form = "-{}" if op == "neg" else "~{}"
        else:
            form = f"{op}_{kind}({', '.join(['{}'] * len(node.args))})"
            if op not in _IN_HEADER:
                self.unit.math.add((op, kind, len(node.args)))
        self._formatted(node, form)

    def _formatted(self, node: Expr, form: str) -> None:
        self.define(node, [form.format(*names) for names in self._by_part(node.args)])

    def _pow(self, node: Expr) -> None:
        """Print a power, without `pow` for a cube, fourth or fifth root in float64.

        The roots of all parts come before any branch, so that the processor overlaps them.
        """
        degree = _ROOTS.get(node.args[1].constant)
        if degree is None or node.kind != "d":
            return self._elementwise(node)
        self.unit.math.add(("pow", "d", 2))
        self._formatted(node, f"normal_root({{}}, {degree})")
        pairs = self._by_part([node.args[0], node])
        return self.define(node, [f"root_d({x}, {root}, {degree})" for x, root in pairs])

    def _where(self, node: Expr) -> None:
        """Print a selection. That of the larger or the smaller of two values is one instruction."""
        condition, a, b = node.args
        forms = {(b, a): "larger_{}({{1}}, {{2}})", (a, b): "smaller_{}({{1}}, {{2}})"}
        form = forms.get(condition.args) if condition.op == "lt" else None  # type: ignore[arg-type]
        self._formatted(node, (form or "select_{}({{}}, {{}}, {{}})").format(node.kind))

    def _named(self, node: Expr, form: str) -> None:
        """Give `node` a C expression that is repeated at each use, instead of a variable."""
        self.names[node] = [form.format(part) for part in self.unit.parts_of(node.kind)]

    def _constant(self, node: Expr) -> None:
        self._named(node, f"splat_{node.kind}({literal(float(node.data))})")

    def _shared(self, node: Expr) -> None:
        self._named(node, f"splat_{node.kind}(shared_{node.kind}[{node.data}])")

    def _own(self, node: Expr) -> None:
        self._named(node, f"b->own_{node.kind}[{node.data}][{{}}]")

    def _member(self, node: Expr) -> None:
        self._named(node, "b->member[{}]")

    def _members(self, node: Expr) -> None:
        self._named(node, "splat_d(b->request->members)")

    def _rows(self, node: Expr) -> None:
        self._named(node, f"splat_d(b->request->buffers[{node.data}].rows)")

    def _valid(self, node: Expr) -> None:
        self._named(node, "b->valid[{}]")

    def _detached(self, node: Expr) -> None:
        self.names[node] = self.names[node.args[0]]

    _custom = _detached

    def _unknown(self, node: Expr) -> None:
        raise AssertionError("a value is used outside the branch or the loop that defines it")

    def _convert(self, node: Expr) -> None:
        source = self.flat(node.args)
        if node.kind[-1] == "f":
            return self.define(node, [f"narrow_{node.kind}({source})"])
        parts = self.unit.parts_of(node.kind)
        return self.define(node, [f"widen_{node.kind}({source}, {part})" for part in parts])

    def _checked(self, node: Expr) -> None:
        assert self.active is not None
        each = self._by_part([self.active, *node.args])
        self.define(node, [f"checked_d(b, {', '.join(names)})" for names in each])

    def _lookup(self, node: Expr) -> None:
        self.received([node], f"lookup_{node.kind}(b, {node.data}, {self.array(node.args)}, OUT);")

    def _search(self, node: Expr) -> None:
        (number, kind, right), given = node.data, ", ".join(self.array([x]) for x in node.args)
        self.received([node], f"search_{kind}(b, {number}, {int(right)}, {given}, OUT);")

    def _called(self, node: Expr) -> str:
        """Print a call, and return the name of the struct that holds its results."""
        name = self.unit.functions.setdefault(node.data, f"function{len(self.unit.functions)}")
        out, count = self.fresh("r"), len(node.data.inputs)
        given = [f"&{out}_in", f"&{out}", *(self.flat([primal]) for primal in node.args[count:])]
        self.lines.append(f"{name}_in {out}_in = {{{self.flat(node.args[:count])}}};")
        self.lines += [f"{name}_out {out};", f"{name}(b, {', '.join(given)});"]
        return out

    def _call(self, node: Expr) -> None:
        out = self._called(node)
        self.names[node] = [f"&{out}"]
        if node.data.primal is None:
            self._primal_calls.append(node)
        for i, item in enumerate(items(node)):
            self.define(item, [f"{out}.field{i}_{part}" for part in self.unit.parts_of(item.kind)])

    def call_routine(
        self,
        routine: Routine,
        kind: str,
        arrays: Sequence[Workspace | Expr | Sequence[Expr]],
        results: Sequence[Expr],
    ) -> None:
        """Print a call for each part. An array for the results, if there are any, comes first."""
        key = routine, kind, len(arrays) + bool(results)
        name = self.unit.routines.setdefault(key, f"routine{len(self.unit.routines)}")
        parts, out, pointers = self.unit.parts_of(kind), self.fresh("r"), []
        if results:
            self.lines.append(f"v{kind} {out}[{len(parts)}][{len(results)}];")
            pointers.append([f"{out}[{part}]" for part in parts])
        for x in arrays:
            if isinstance(x, Workspace):
                pointers.append([f"frame->workspace{x.number}[{part}]" for part in parts])
            elif isinstance(x, Expr):
                struct = self._called(x)
                pointers.append([f"(v{kind} *)&{struct} + {part}" for part in parts])
            else:
                pointers.append([self._listed(kind, names) for names in self._by_part(x)])
        self.lines += [f"{name}({', '.join(given)});" for given in zip(*pointers, strict=True)]
        for i, node in enumerate(results):
            self.define(node, [f"{out}[{part}][{i}]" for part in parts])

    def _routine(self, node: Expr) -> None:
        self.call_routine(node.data, node.kind, [node.args], items(node))
        self.names[node] = []

    def _loop_for(self, kind: str, statement: str) -> str:
        """Return the name of a function that runs `statement`, whose sizes are constants."""
        return self.unit.products.setdefault((kind, statement), f"loop{len(self.unit.products)}")

    def _product(self, node: Expr) -> None:
        product, kind, outs = node.data, node.kind, []
        strides = (1, product.columns) if product.transposed else (product.columns, 1)
        sizes = ", ".join(map(str, (product.results, len(node.args), *strides)))
        arrays = f"(v{kind} *)result, (const scalar_{kind} *)data"
        loop = self._loop_for(kind, f"multiply_{kind}({arrays}, x, {sizes});")
        for names in self._by_part(node.args):
            outs.append(self.fresh("r"))
            self.lines.append(f"v{kind} {outs[-1]}[{product.results}];")
            vector = self._listed(kind, names)
            self.lines.append(f"{loop}({outs[-1]}, shared_{kind} + {product.slot}, {vector});")
        self.names[node] = []
        for i, item in enumerate(items(node)):
            self.names[item] = [f"{out}[{i}]" for out in outs]

    def _add_outer(self, node: Expr) -> None:
        (slot, rows, columns, *_), kind = node.data, node.kind
        sums = ", ".join(f"((Sums *)result)->{x}_{kind} + {slot}" for x in ("lanes", "totals"))
        given = f"*(const vm{kind} *)data, x, x + {rows}, {rows}, {columns}"
        loop = self._loop_for(kind, f"add_outer_{kind}({sums}, {given});")
        for mask, *names in self._by_part(node.args):
            arrays = f"{self._listed('m' + kind, [mask])}, {self._listed(kind, names)}"
            self.lines.append(f"{loop}(b->sums, {arrays});")
        self.names[node] = []

    def _add_to_shared(self, node: Expr) -> None:
        terms = " + ".join(self.use(node.args[0]))
        self.lines.append(f"b->sums->lanes_{node.kind}[{node.data}] += {terms};")
        self.names[node] = []

    def _add_to_own(self, node: Expr) -> None:
        for part, name in enumerate(self.use(node.args[0])):
            self.lines.append(f"b->own_sums_{node.kind}[{node.data}][{part}] += {name};")
        self.names[node] = []

    def _add_to_lookup(self, node: Expr) -> None:
        given = ", ".join(self.array([x]) for x in node.args)
        self.lines.append(f"add_to_lookup_{node.kind}(b, {node.data}, {given});")
        self.names[node] = []
