"""What `fit` reports once it has found the maximum."""
