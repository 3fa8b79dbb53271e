"""Steppers, which choose and take steps: on a fixed grid, adaptively, or per sample."""
