"""Text to expressions to weights to lists of assignments. Knows nothing of Numba."""
