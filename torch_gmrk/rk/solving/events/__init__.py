"""Solving until `event_fn` changes sign."""
