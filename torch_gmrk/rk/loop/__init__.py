"""The loop over steps, the listeners that keep its results, and checkpointing."""
