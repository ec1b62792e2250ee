"""The ``loopy-dist`` command: arguments in, results out.

`commands`, `options` and `exits` import no numerical library, so that ``--help`` is instant.
"""

from loopy_dist.cli.commands import main

__all__ = ["main"]
