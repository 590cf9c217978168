"""Draws of how paths end, by inverting distribution functions that the guides give and paths check."""
