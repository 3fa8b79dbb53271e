"""Utilities that all layers share: host and device tensors, arithmetic, PyTorch compatibility."""
