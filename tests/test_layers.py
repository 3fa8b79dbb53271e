"""The layout of the package: small folders, one-way imports, and private names in one place."""

import ast
import importlib.util
import re
from pathlib import Path

import pytest
import torch

PACKAGE = Path(__file__).parent.parent / "torch_gmrk"
SHARED = {"common", "errors", "stats"}
RK_FROM_THE_BOTTOM = [
    "methods",
    "inputs",
    *(f"stepping.{x}" for x in ("grid", "explicit", "implicit", "control", "graph")),
    *(f"solving.{x}" for x in ("kernels", "checkpoint", "loop", "events", "drivers", "adjoint")),
]
RK = [f"rk.{name}" for name in RK_FROM_THE_BOTTOM]
TOOLS = "autograd", "compiler", "rerun"
MAY_IMPORT = {
    "shared": set(),
    "gp": {"shared"},
    **{layer: {"shared"} for layer in TOOLS},
    **{layer: {"shared", *TOOLS, *RK[:i]} for i, layer in enumerate(RK)},
    "inference": {"shared", *TOOLS, "gp", *RK},
    "entry points": {"shared", "autograd", "rerun", "gp", *RK, "inference"},
}
FILES = sorted(path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")


def layer_of(module):
    _, first, *rest = module.split(".")
    if first == "rk":
        depth = 2 if rest[0] in ("stepping", "solving") else 1
        return "rk.methods" if rest[0] == "step" else ".".join(["rk", *rest[:depth]])
    if first in ("gp", "inference", *TOOLS):
        return first
    return "shared" if first in SHARED else "entry points"


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def imported_by(path):
    package = module_of(path).rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    files = [path for path in FILES if layer_of(module_of(path)) == layer]
    upward = [
        (module_of(path), name)
        for path in files
        for name in imported_by(path)
        if name.startswith("torch_gmrk.") and layer_of(name) not in {layer, *MAY_IMPORT[layer]}
    ]
    assert files and upward == []


def test_every_file_is_in_a_layer_and_no_folder_has_more_than_twelve():
    assert {layer_of(module_of(path)) for path in FILES} == set(MAY_IMPORT)
    sizes = {folder: len(list(folder.glob("*.py"))) for folder in {path.parent for path in FILES}}
    assert {folder: size for folder, size in sizes.items() if size > 12} == {}


PRIVATE = re.compile(r"_(?!\w*__$)\w*[a-zA-Z]\w*")
NOT_PYTORCHS = {
    *("_fields", "_make", "_replace", "_asdict"),  # namedtuple's public names
    *("_getframe", "_abc_impl", "_config"),  # of sys, abc and multiprocessing
    "_ZGV",  # starts the symbols of the C library's vector functions
    "_torch_gmrk_launcher",
}
OF_MODULES_AND_TENSORS = {*dir(torch.nn.Module()), *dir(torch.Tensor)}


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def names_defined_in(tree):
    """Yield the names of the functions, classes and variables, and of attributes set on `self`."""
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=owner, attr=name, ctx=ast.Store()) if is_self(owner):
                yield name
            case ast.Call(ast.Attribute(attr="__setattr__"), [owner, ast.Constant(name), _]):
                yield from [name] * is_self(owner)
            case ast.Call(ast.Attribute(ast.Call(ast.Name("vars"), [owner]), "update")):
                yield from [x.arg for x in node.keywords] * is_self(owner)


def absolute_imports(tree):
    """Yield each imported dotted name, with the variable that the import binds."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((x.name, x.asname or x.name.split(".")[0]) for x in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ((f"{node.module}.{x.name}", x.asname or x.name) for x in node.names)


def root_of(node):
    """Return the variable from which a chain of attributes, calls and subscripts starts."""
    while isinstance(node, (ast.Attribute, ast.Call, ast.Subscript)):
        node = node.func if isinstance(node, ast.Call) else node.value
    return node.id if isinstance(node, ast.Name) else None


def foreign_private_names(tree, own, may_name_operations=False):
    """Return the private names in a file that may be PyTorch's, as opposed to the package's `own`.

    A private name is always foreign if it is imported from another package, or reached from a name
    of `torch`. As any other attribute, or as a string, it is foreign unless the package defines it.
    One that modules or tensors have too must be an attribute of `self` that this file defines,
    outside the subclasses of PyTorch's classes.
    """
    imports, defined_here = list(absolute_imports(tree)), set(names_defined_in(tree))
    of_torch = {variable for name, variable in imports if name.split(".")[0] == "torch"}
    found = {part for name, _ in imports for part in name.split(".")}
    allowed = (own | NOT_PYTORCHS) - OF_MODULES_AND_TENSORS
    f_strings = [node.values for node in ast.walk(tree) if isinstance(node, ast.JoinedStr)]
    prefixes, suffixes = (
        {x for each in f_strings for x in each[part]} for part in (slice(1), slice(1, None))
    )
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=owner, attr=name):
                is_own = name in allowed or (is_self(owner) and name in defined_here)
                if root_of(owner) in of_torch or not is_own:
                    found.add(name)
            case ast.Call() if root_of(node) in of_torch:
                found.update(x.arg for x in node.keywords if x.arg)
            case ast.ClassDef() if any(root_of(base) in of_torch for base in node.bases):
                found.update(OF_MODULES_AND_TENSORS.intersection(names_defined_in(node)))
            case ast.Constant(str(text)) if node not in suffixes:
                for name in set(text.split(".")) - allowed if " " not in text else ():
                    starts_own = node in prefixes and any(x.startswith(name) for x in defined_here)
                    is_operation = may_name_operations and hasattr(torch.ops.aten, name)
                    if not (starts_own or is_operation):
                        found.add(name)
    return set(filter(PRIVATE.fullmatch, found))


def test_pytorchs_private_names_appear_in_one_module_only():
    trees = {
        path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text())
        for path in PACKAGE.rglob("*.py")
    }
    compat = trees.pop("common/compat.py")
    own = {name for tree in trees.values() for name in names_defined_in(tree)}
    found = {
        (file, name)
        for file, tree in trees.items()
        for name in foreign_private_names(tree, own, file.startswith("compiler/lowering/"))
    }
    assert sorted(found) == []
    assert {"_dynamo", "_version", "_compiled_call_impl"} <= foreign_private_names(compat, own)


SAMPLES_OWN = {"_state", "_modules"}  # as if other files of the package defined these


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("import torch._dynamo.config", "_dynamo"),
        ("from torch import _C as internals", "_C"),
        ("from torch.utils._pytree import tree_map", "_pytree"),
        ("import torch as t; t.compiler._state", "_state"),
        ("import torch; torch.empty(1, _pin=True)", "_pin"),
        ("y.grad_fn._saved_result", "_saved_result"),
        ("y._version = 0", "_version"),
        ("getattr(y, '_base', None)", "_base"),
        ("vars(module).pop('_compiled_call_impl')", "_compiled_call_impl"),
        ("func.__dict__['_torchdynamo_disable']", "_torchdynamo_disable"),
        ("importlib.import_module('torch._inductor.config')", "_inductor"),
        ("getattr(module, f'_forward_{kind}_hooks')", "_forward_"),
        ("self._modules", "_modules"),
        ("self._buffers = {}; module._buffers", "_buffers"),
        ("from torch import nn\nclass Net(nn.Module):\n  def _apply(self, f): ...", "_apply"),
        ("getattr(y, '_softmax')", "_softmax"),
    ],
)
def test_a_private_name_of_pytorch_is_found(source, name):
    assert foreign_private_names(ast.parse(source), SAMPLES_OWN) == {name}


@pytest.mark.parametrize(
    "source",
    [
        "import torch; torch.__version__",
        "step._replace(h=0)._asdict(); hasattr(step, '_fields'); sys._getframe()",
        "copied._state; names = ['_state']",
        "self._buffers = []; self._buffers.append(f'{name}_adjoint')",
        "def _print_if(): getattr(self, f'_print_{op}')",
        "RULES = {'_softmax': None}",
    ],
)
def test_other_underscored_names_are_allowed(source):
    assert foreign_private_names(ast.parse(source), SAMPLES_OWN, may_name_operations=True) == set()
