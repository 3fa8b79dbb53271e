"""What `rk` and `gp` share: tensors on the host and the device, and PyTorch's differences."""
