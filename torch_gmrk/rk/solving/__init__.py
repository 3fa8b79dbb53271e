"""Whole solves: the loop, kernels, checkpoints, events, the adjoint, and their drivers."""
