"""Gross errors in single readings: which they are, and the fit without them."""
