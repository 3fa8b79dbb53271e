"""Run a program that was written for torchdiffeq on torch_gmrk's solvers."""

import argparse
import ast
import os
import runpy
import sys
from pathlib import Path
from typing import Any

from .patching import patch_torchdiffeq
from .sites.flags import Flags
from .sites.session import Session


def _setting(text: str) -> tuple[str, Any]:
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
        help="override method, rtol, atol or an option at every site; may be repeated",
    )
    add("-m", action="store_true", help="the program is a module's name")
    add("program", help="a Python script")
    add("arguments", nargs=argparse.REMAINDER, help="passed on to the program")
    return parser


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    if not (options.m or Path(options.program).exists()):
        parser.error(f"there is no file {options.program!r}; for a module, use -m")
    try:
        flags = Flags(options.report, options.report_json, options.accuracy, dict(options.set))
    except (TypeError, ValueError) as error:
        parser.error(str(error))

    patch_torchdiffeq()
    Session(flags)  # it ends at exit, after any traceback
    # argparse drops a "--" that follows the program.
    position = len(sys.argv) - len(options.arguments) - 1
    sys.argv = sys.argv[position - (sys.argv[position] != options.program) :]
    if options.m:
        sys.path[0] = os.getcwd()
        runpy.run_module(options.program, run_name="__main__", alter_sys=True)
    else:
        sys.path[0] = str(Path(options.program).resolve().parent)
        runpy.run_path(options.program, run_name="__main__")


if __name__ == "__main__":
    main()
