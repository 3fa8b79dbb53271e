"""A compiler from PyTorch code on small tensors to native kernels. It knows nothing of ODEs."""
