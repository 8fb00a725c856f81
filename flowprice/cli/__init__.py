"""The ``flowprice`` command: the only place that knows argparse, flags and the terminal."""

from flowprice.cli.dispatch import main

__all__ = ["main"]
