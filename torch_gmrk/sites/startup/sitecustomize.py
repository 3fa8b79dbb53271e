"""Python runs this at the start of a launched program, and of each child of a patched one.

It leaves `sys.path` and `sys.modules` as they would be without it. The patch waits until the
program imports torchdiffeq, if it ever does.
"""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec
    from types import ModuleType

_VARIABLE = "TORCH_GMRK_PARENT"
_HERE = os.path.dirname(os.path.abspath(__file__))


def _patch() -> None:
    from importlib.util import find_spec

    checkout = [] if find_spec("torch_gmrk") else [os.path.join(_HERE, *[os.pardir] * 3)]
    sys.path += checkout
    try:
        from torch_gmrk.patching import follow_parent

        follow_parent(_AfterTorchdiffeq.inherited)
    except Exception as error:
        print(f"torch_gmrk: this process runs torchdiffeq itself: {error}", file=sys.stderr)
    finally:
        for path in checkout:
            sys.path.remove(path)


class _AfterTorchdiffeq:
    """A finder that leaves the finding to the others, and patches once the module has loaded."""

    inherited: str | None = None

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        if name != "torchdiffeq":
            return None
        others = (x for x in sys.meta_path if x is not self)
        spec = next(filter(None, (x.find_spec(name, path) for x in others)), None)
        if spec is None or spec.loader is None:
            return None
        load = spec.loader.exec_module

        def load_and_patch(module: ModuleType) -> None:
            load(module)
            if self in sys.meta_path:
                sys.meta_path.remove(self)
                _patch()

        spec.loader.exec_module = load_and_patch  # type: ignore[method-assign]
        return spec


def follow(text: str | None) -> None:
    """Take on the flags that `text` describes, or with None drop any that were inherited."""
    sys.meta_path[:] = [x for x in sys.meta_path if type(x).__name__ != "_AfterTorchdiffeq"]
    _AfterTorchdiffeq.inherited = text
    if text is None:
        os.environ.pop(_VARIABLE, None)
    else:
        os.environ[_VARIABLE] = text
    if "torchdiffeq" not in sys.modules:
        sys.meta_path[:0] = [_AfterTorchdiffeq()] * (text is not None)
    elif text is not None or "torch_gmrk" in sys.modules:
        _patch()


def _report(text: str, paths: list[str]) -> None:
    """Print the report at exit, without importing the package, which would load torch."""
    if text.partition(":")[0] != str(os.getpid()):  # this is a forked child
        return
    before, sys.path[:] = sys.path[:], paths
    try:
        from importlib import import_module, util

        name, folder = "_torch_gmrk_launcher", os.path.join(_HERE, os.pardir, "launcher")
        spec = util.spec_from_file_location(name, os.path.join(folder, "__init__.py"))
        assert spec is not None
        sys.modules[name] = util.module_from_spec(spec)
        import_module(f"{name}.report").finish_at_exit(text)
    finally:
        sys.path[:] = before
    # Python ends with SIGINT only if the last source that it ran was interrupted, and
    # the imports above have run some.
    if getattr(sys, "last_type", None) is KeyboardInterrupt:
        from contextlib import suppress

        with suppress(KeyboardInterrupt):
            exec("raise KeyboardInterrupt")


def _start() -> None:
    sys.path[:] = [path for path in sys.path if os.path.abspath(path) != _HERE]
    if text := os.environ.get(_VARIABLE):
        follow(text)
        if text.partition(":")[0] == str(os.getpid()):
            import atexit

            atexit.register(_report, text, sys.path[:])  # the first, so that it runs last
    own = sys.modules.pop("sitecustomize")
    try:
        __import__("sitecustomize")  # the one that this file hides
    except ImportError as error:
        sys.modules["sitecustomize"] = own
        if error.name != "sitecustomize":
            raise


if __name__ == "sitecustomize":
    _start()
