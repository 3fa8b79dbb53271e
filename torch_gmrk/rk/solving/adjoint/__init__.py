"""Gradients by the continuous adjoint."""
