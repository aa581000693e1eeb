"""The live page of a running series."""
