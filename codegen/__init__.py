"""Assignments to readable source to a compiled module. Knows nothing of what a weight means."""
