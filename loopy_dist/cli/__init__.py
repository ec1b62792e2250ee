"""The ``loopy-dist`` command.

Start with commands.py, which lists the commands and their flags. jobs.py turns the flags into a
call of the library, with the help of nodes.py and cluster.py, and output.py writes the result.
exits.py handles errors and signals. info.py and demo.py are the commands of those names.

commands.py and exits.py import no numerical library, so that ``--help`` is instant.
"""

from loopy_dist.cli.commands import main

__all__ = ["main"]
