"""The state that running a user's code again needs, and must not change."""
