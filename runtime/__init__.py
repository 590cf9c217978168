"""Random numbers, time laws, the chain driver, chunks and statistics. Knows nothing of SymPy."""
