"""Solves that run as one native kernel, for `compile=True`."""
