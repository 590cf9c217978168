"""Other ways to the same numbers. Each peer gives points (seconds, root-mean-square error)."""
