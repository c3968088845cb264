"""The `sktdpc` command. It imports the rest only once it has work, so that --help is quick."""

from sktdpc_scale.cli.process import main

__all__ = ["main"]
