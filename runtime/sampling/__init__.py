"""Blocks of paths, workers, tallies and warnings."""
