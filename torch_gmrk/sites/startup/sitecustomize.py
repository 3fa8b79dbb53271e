"""Python runs this at the start of each child process of a patched program.

It imports nothing heavy: the patch waits until the child imports torchdiffeq, if it ever does.
"""

import importlib.machinery
import importlib.util
import os
import sys
from typing import Any

_HERE = os.path.dirname(os.path.abspath(__file__))


def _patch() -> None:
    if importlib.util.find_spec("torch_gmrk") is None:  # the parent ran from a checkout
        sys.path.append(os.path.join(_HERE, *[os.pardir] * 3))
    try:
        importlib.import_module("torch_gmrk.patching").follow_parent()
    except Exception as error:
        print(f"torch_gmrk: this child process runs torchdiffeq itself: {error}", file=sys.stderr)


class _AfterTorchdiffeq:
    """A finder that leaves the finding to the others, and patches once the module has loaded."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "torchdiffeq":
            return None
        others = (x for x in sys.meta_path if not isinstance(x, _AfterTorchdiffeq))
        spec = next(filter(None, (x.find_spec(name, path) for x in others)), None)
        if spec is None or spec.loader is None:
            return None
        load = spec.loader.exec_module

        def load_and_patch(module: Any) -> None:
            load(module)
            if self in sys.meta_path:
                sys.meta_path.remove(self)
                _patch()

        spec.loader.exec_module = load_and_patch  # type: ignore[method-assign]
        return spec


def _run_the_one_that_this_hides() -> None:
    others = [path for path in sys.path if os.path.abspath(path) != _HERE]
    spec = importlib.machinery.PathFinder.find_spec("sitecustomize", others)
    if spec is not None and spec.loader is not None:
        sys.modules["sitecustomize"] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


if __name__ == "sitecustomize":
    if "TORCH_GMRK_PARENT" in os.environ:
        sys.meta_path.insert(0, _AfterTorchdiffeq())
    _run_the_one_that_this_hides()
