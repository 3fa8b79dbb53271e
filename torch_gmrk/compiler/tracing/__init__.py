"""From Python functions to graphs of ATen operations."""
