"""Several correlated factors: the problem, its kernel, and one step of its chain."""
