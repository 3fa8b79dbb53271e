"""Grids, stage times, and where output times fall among the steps."""
