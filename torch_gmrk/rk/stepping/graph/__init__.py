"""Attempts at a step inside the caller's graph, as under `fullgraph=True` or export."""
