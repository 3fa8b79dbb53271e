"""Printing scalar statements as C, compiling it, and running the result."""
