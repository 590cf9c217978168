"""Plots, LaTeX and the progress bar."""
