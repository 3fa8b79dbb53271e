"""Backpropagation in square-root memory: runs of steps are replayed during backward."""
