"""The Numba kernels. They hold only arithmetic, and no kernel depends on the chain."""
