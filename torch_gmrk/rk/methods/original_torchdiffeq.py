"""Access to torchdiffeq's own public functions, even after they have been patched."""

import functools
import importlib.util
import re
import sys
from types import ModuleType

import torch


@functools.cache
def original_torchdiffeq() -> ModuleType:
    """Return a second copy of torchdiffeq's top module, which patches do not affect.

    Its submodules are the shared ones, so a method that a user has registered there is known. It is
    loaded late because it imports SciPy, which our own methods do without.
    """
    if "torchdiffeq" not in sys.modules:
        importlib.import_module("torchdiffeq")
    specs = (finder.find_spec("torchdiffeq", None) for finder in sys.meta_path)
    spec = next((spec for spec in specs if spec is not None), None)
    if spec is None or spec.loader is None:
        raise ImportError("This method is run by torchdiffeq; `pip install torchdiffeq`.")
    module, in_use = importlib.util.module_from_spec(spec), sys.modules["torchdiffeq"]
    sys.modules["torchdiffeq"] = module  # where its relative imports look for their parent
    try:
        spec.loader.exec_module(module)
    finally:
        sys.modules["torchdiffeq"] = in_use
    return module


_NOTHING = torch.empty(0, device="cpu")
_RELEASED = (
    "dopri8",
    "fehlberg2",
    "adaptive_heun",
    "explicit_adams",
    "implicit_adams",
    "fixed_adams",
    "scipy_solver",
)


def torchdiffeq_methods() -> list[str]:
    """Return the method names that torchdiffeq knows now, including any that a user registered.

    torchdiffeq has no public list of them, so they are parsed from its error for an unknown name.
    """
    try:
        original_torchdiffeq().odeint(None, _NOTHING, _NOTHING, method="")
    except ValueError as error:
        return re.findall(r'"([^"]+)"', str(error).partition("{")[2]) or list(_RELEASED)
    return list(_RELEASED)
