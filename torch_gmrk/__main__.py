"""Run a program that was written for torchdiffeq on torch_gmrk's solvers."""

import argparse
import runpy
import sys
from pathlib import Path

from .patching import patch_torchdiffeq


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m torch_gmrk", description=__doc__)
    parser.add_argument("-m", action="store_true", help="the program is a module's name")
    parser.add_argument("program", help="a Python script")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the program")
    options = parser.parse_args()
    if not (options.m or Path(options.program).exists()):
        parser.error(f"there is no file {options.program!r}; for a module, use -m")

    patch_torchdiffeq()
    sys.argv = sys.argv[sys.argv.index(options.program, 1) :]
    if options.m:
        runpy.run_module(options.program, run_name="__main__", alter_sys=True)
    else:
        sys.path[0] = str(Path(options.program).resolve().parent)
        runpy.run_path(options.program, run_name="__main__")


if __name__ == "__main__":
    main()
