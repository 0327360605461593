"""The command line."""

from dacoupler.cli.commands import main

__all__ = ["main"]
