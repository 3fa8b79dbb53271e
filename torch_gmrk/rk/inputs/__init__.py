"""The arguments of a solve, checked once and brought into the solver's form."""
