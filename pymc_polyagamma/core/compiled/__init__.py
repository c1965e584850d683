"""What the numerical core needs from numba: kernels, structs, vector maths and BLAS."""
