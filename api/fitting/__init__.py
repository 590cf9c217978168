"""Fitting a model to trials: the likelihood, the search for its maximum, and what is shown of the result."""
