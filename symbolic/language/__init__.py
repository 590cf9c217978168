"""The language of formulas: text to expressions."""
