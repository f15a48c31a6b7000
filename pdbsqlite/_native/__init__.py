"""Cython wrappers of the kernels in csrc/. They trust their arguments, and release the GIL."""
