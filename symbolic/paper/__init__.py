"""Scheme `reflection`: the paper's chain and its weights, for a reader with the paper in hand."""
