"""The ``import`` command."""

import loopy_dist as ld
from loopy_dist.cli import options
from loopy_dist.cli.jobs import check_combinations, client_of
from loopy_dist.cli.reading import cures_as_flags, with_plain_weight


def run_import(flags: options.Flags) -> None:
    check_combinations(flags)
    arguments = with_plain_weight(options.IMPORT.given(flags) | options.STORAGE.given(flags))
    files = flags["files"]
    with client_of(flags) as client, cures_as_flags():
        ld.import_graph(files if len(files) > 1 else files[0], client=client, **arguments)
