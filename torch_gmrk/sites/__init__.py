"""Reports and tuning for the solves of a program that was written for torchdiffeq."""
