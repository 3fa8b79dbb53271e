"""Whole solves: plain, to an event, with dense output, traced, or by torchdiffeq."""
