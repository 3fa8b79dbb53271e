"""The parts of the launcher that need only the standard library, so that they never load torch.

They import nothing from the rest of the package at their top, and `startup/sitecustomize.py` can
load them apart from it.
"""
