"""Least squares, factorisation and IPOPT. Nothing here knows of power grids."""
