"""The arguments of `fit`, checked and converted."""
