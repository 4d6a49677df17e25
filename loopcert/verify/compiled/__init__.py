"""The search's inner loops, compiled by numba. They prove nothing: the checker follows every cell again, in NumPy."""
