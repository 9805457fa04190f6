"""Vector types and the batched FFT that numba kernels inline."""
