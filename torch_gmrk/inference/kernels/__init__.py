"""Error bars that are computed inside a kernel, as its steps are taken."""
