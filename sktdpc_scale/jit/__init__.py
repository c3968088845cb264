"""Compiling kernels with Numba: the decorators, the cache, vector instructions and threads."""
