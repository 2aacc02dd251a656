"""The default back end: NumPy vectors and SciPy matrices, in one process."""
