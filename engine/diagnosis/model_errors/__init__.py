"""Errors of the model: the hypotheses, their screening, and the search among them."""
