"""The command line."""

from ecsim.cli.arguments import app, main

__all__ = ["app", "main"]
