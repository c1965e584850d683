"""The numerical core: NumPy and numba only. It knows nothing of PyMC."""
