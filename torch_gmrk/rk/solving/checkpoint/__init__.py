"""Backpropagation in square-root memory: segments of steps are replayed during backward."""
