"""The guide: its mesh, its solver, its residual, and where paths should look for that."""
