"""Errors of meters and of the model that many snapshots share."""
