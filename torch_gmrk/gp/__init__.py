"""Gaussian algebra over time. Nothing here sees `func`."""
