"""Lowering: from ATen operations on a batch to scalar expressions for one of its members."""
