"""The layout of the package: small folders, and imports that point one way."""

import ast
import importlib.util
import re
from pathlib import Path

import pytest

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


def test_pytorchs_private_names_appear_in_one_module_only():
    private = re.compile(
        r"torch[\w.]*\._[a-zA-Z]|import _|\._(version|base|sequence_nr|backward_hooks)\b"
    )
    assert [path.name for path in FILES if private.search(path.read_text())] == ["compat.py"]
