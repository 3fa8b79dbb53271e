"""Solves that run as one native kernel, for `compile=True`.

`choice.py` decides whether a solve can, `functions.py` lowers the user's functions, and `programs/`
writes the solver's loops around them. `job.py` and `run.py` fill the buffers and launch the kernel,
and `gradient.py` connects its results to autograd.

A member is one independent slice of the state, usually a row of the batch. Forward time is the time
multiplied by the sign of the solve's direction, so that it always increases.
"""
