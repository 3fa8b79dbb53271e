"""Deterministic Runge-Kutta integration. Nothing here knows of probability."""
