"""Observability, and the methods of state estimation."""
