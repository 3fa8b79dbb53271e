"""Run a program that was written for torchdiffeq on torch_gmrk's solvers."""

import argparse
import ast
import os
import runpy
import shutil
import sys
import types
from pathlib import Path
from typing import NoReturn

from .sites.launcher.exchange import Exchange, environment_for
from .sites.launcher.flags import Flags
from .sites.launcher.invocation import python_options


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, as in rtol=1e-4; got {text!r}")
    try:
        return key, ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    except (ValueError, SyntaxError):
        return key, value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torch-gmrk", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--report", action="store_true", help="at exit, print each site's cost and error")
    add("--report-json", metavar="FILE", type=Path, help="write the report to this file")
    add("--accuracy", metavar="EPS", type=float, help="tune each site for this relative error")
    add(
        "--set",
        metavar="KEY=VALUE",
        type=_setting,
        action="append",
        default=[],
        help="override method, rtol, atol or an option; may be repeated",
    )
    add(
        "--site",
        metavar="FILE[:LINE]",
        action="append",
        default=[],
        help="limit --set and --accuracy to the solves made there; may be repeated",
    )
    add("-m", action="store_true", help="the program is a module's name")
    add("program", help="a Python script")
    add("arguments", nargs=argparse.REMAINDER, help="passed on to the program")
    return parser


def _become(python: list[str], flags: Flags, environment: dict[str, str]) -> NoReturn:
    """Replace this process by the Python that the user would have started, with the patch waiting.

    `sites/startup/sitecustomize.py` applies it when the program imports torchdiffeq.
    """
    changes = environment_for(
        Exchange.create(flags).describe(reports_at_exit=bool(flags)), environment
    )
    variables = {name: x for name, x in (environment | changes).items() if x is not None}
    os.execve(sys.executable, python, variables)


def _run_here(program: list[str], flags: Flags) -> None:
    """Run the program in this process, in which torch is loaded, and as its `__main__` for good."""
    from .patching import patch_torchdiffeq
    from .sites.session import Session

    patch_torchdiffeq()
    Session(flags)  # it ends at exit, after any traceback
    is_module, is_safe = program[0] == "-m", getattr(sys.flags, "safe_path", sys.flags.isolated)
    sys.argv = program[is_module:]
    if not is_safe:
        sys.path[0] = os.getcwd() if is_module else str(Path(program[0]).resolve().parent)
    path, module = os.path.abspath(program[0]), types.ModuleType("__main__")
    sys.modules["__main__"] = module
    if is_module:
        vars(module).update(runpy.run_module(program[1], run_name="__main__", alter_sys=True))
    elif os.path.isfile(path) and path.endswith(".py"):
        module.__file__ = path
        exec(compile(Path(path).read_bytes(), path, "exec"), vars(module))
    else:  # a folder, an archive or bytecode
        vars(module).update(runpy.run_path(path, run_name="__main__"))


def _own_command() -> list[str]:
    """Return the words with which the user can start the launcher again."""
    name = os.path.basename(sys.argv[0])
    if name != "torch-gmrk":
        return [sys.orig_argv[0], "-m", "torch_gmrk"]
    return [name if shutil.which(name) == sys.argv[0] else sys.argv[0]]


def main() -> None:
    parser, environment, python = _parser(), dict(os.environ), python_options()
    options = parser.parse_args()
    if not (options.m or Path(options.program).exists()):
        parser.error(f"there is no file {options.program!r}; for a module, use -m")
    # argparse drops a "--" that follows the program.
    position = len(sys.argv) - len(options.arguments) - 1
    program = ["-m"] * options.m + sys.argv[position - (sys.argv[position] != options.program) :]
    try:
        given = options.report, options.report_json, options.accuracy, dict(options.set)
        flags = Flags(*given, options.site, command=(_own_command(), program))
        if flags.overrides:
            from .sites.overrides import check_overrides

            check_overrides(flags.overrides)
    except (TypeError, ValueError) as error:
        parser.error(str(error))
    if python is None:
        _run_here(program, flags)
    else:
        _become([sys.executable, *python, *program], flags, environment)


if __name__ == "__main__":
    main()
