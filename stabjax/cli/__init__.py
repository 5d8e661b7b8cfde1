"""The `stabjax` command: it parses, calls the library and prints."""

from stabjax.cli.group import main

__all__ = ["main"]
