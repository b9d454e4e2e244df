"""Vectors for kernels, and functions of them."""
