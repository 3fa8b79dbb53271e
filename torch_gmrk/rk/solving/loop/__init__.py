"""The loop over steps, and the listeners that keep its results."""
