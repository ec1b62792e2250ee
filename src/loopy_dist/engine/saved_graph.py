"""A saved graph is read lazily, so another may have been saved in its place since it was opened."""

from collections.abc import Iterator
from contextlib import contextmanager

from loopy_dist.errors import InputError
from loopy_dist.graph.rows import Rows, StoredRows
from loopy_dist.storage.documents import read_root


def confirm_graph(rows: Rows) -> None:
    if isinstance(rows, StoredRows) and not rows.prefix:  # with a prefix, it is a run's own copy
        census = (read_root(rows.location) or {}).get("census", {})
        if census.get("fingerprint") != rows.census.fingerprint:
            raise InputError(
                f"the graph in {rows.location} has been replaced or removed since it was opened: "
                "put it back, or read it again and start a new run"
            )


@contextmanager
def reading_graph(rows: Rows) -> Iterator[None]:
    confirm_graph(rows)
    yield
    confirm_graph(rows)
