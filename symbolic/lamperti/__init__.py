"""Scheme `lamperti`, the default: its coordinate, its kernel and weights, and the residual of a guide."""
