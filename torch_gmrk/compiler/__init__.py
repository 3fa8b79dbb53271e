"""A compiler from PyTorch code on small tensors to native kernels. It knows nothing of ODEs.

A kernel does the same work for each member (row) of a batch. `tracing` records ATen operations,
`lowering` turns them into the expressions of `scalar` for one member, and `native` prints, builds
and runs C. On a CPU a block of members runs together, one in each SIMD lane. On a GPU each member
has a thread.
"""
