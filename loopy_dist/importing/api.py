"""`import_graph`, and the order of its steps."""

import errno
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.site import RunOptions, open_site
from loopy_dist.engine.status import wants_bar
from loopy_dist.errors import InputError, Loss, RunError
from loopy_dist.graph.graph import Graph, open_graph
from loopy_dist.graph.rows import StoredRows
from loopy_dist.importing.numbering import SOURCE_BYTES_PER_ROW, number_labels, parse
from loopy_dist.importing.pool import ScratchFolder, WorkerPool, retrying
from loopy_dist.importing.tiles import tile_graph
from loopy_dist.importing.writing import (
    Slabs,
    assemble,
    copy_graph,
    find_components,
    finish_arrays,
    keep_largest,
)
from loopy_dist.io.options import ReadOptions, shown
from loopy_dist.io.reading import open_source
from loopy_dist.io.sources import Source
from loopy_dist.io.tables import Tally
from loopy_dist.reporting import counted, log
from loopy_dist.storage.documents import reserve_root, write_root
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import check_destination, new_store

_STEPS = ("reading", "numbering nodes", "forming rows", "finding components", "writing", "tiling")


def import_graph(
    source: Any,
    path: str | os.PathLike[str],
    *,
    largest_component: bool = False,
    format: str | None = None,
    weight: Any = "auto",
    symmetrize: str | None = None,
    duplicates: str = "error",
    header: bool | None = None,
    columns: Sequence[str | int] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    client: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Graph:
    """Turn edges into a saved graph on the workers, and return it, opened lazily.

    The graph is the one that `read_graph` makes of all the edges in one file. It appears whole or
    not at all. A large one also gets tiles, which let every method run without holding it.

    Parameters
    ----------
    source
        A path, folder, glob or URL, or a list of them: Parquet, delimited text or coordinate
        Matrix Market, the last two perhaps compressed. Or a table of edges, a
        `Graph`, or a saved graph.
    path
        The folder or URL of the new store. Scratch data lie there too until the import ends.
    largest_component
        Keep only the connected component with the most nodes.
    format, weight, symmetrize, duplicates, header, columns
        As in `read_graph`.
    overwrite
        Replace a saved graph in a folder.
    progress
        Show a bar. The default is to do so in a terminal or a notebook.
    client
        A `distributed.Client`. The default is the active one, or else threads.
    storage_options
        For the file systems behind the source's and the store's URLs.

    Raises
    ------
    InputError
        If a row is bad, shards disagree, or a node's row is too long for a worker.
    RunError
        If the disk fills, or workers keep dying.
    """
    options = ReadOptions(format, weight, symmetrize, duplicates, header=header, columns=columns)
    if isinstance(source, list | tuple) and not source:
        raise InputError("the list of files to import is empty")
    destination = Location.parse(path, storage_options)
    check_destination(destination, "graph", overwrite)
    run = RunOptions(client=client, store=path, storage_options=storage_options)
    with open_site(run) as site, _progress_bar(progress) as announce:
        scheduler = site.client or "threads"
        batch_bytes = SOURCE_BYTES_PER_ROW * WorkerPool(site.workers).block_rows
        edges = open_source(source, options, storage_options, batch_bytes, scheduler)
        with _write_errors(destination), new_store(destination, "graph", overwrite) as draft:
            if draft.folder is not None:
                reserve_root(draft)  # workers that join are checked by reading it
            with replace(site, location=draft).vetted_store():
                pool = WorkerPool(site.workers_that_see([draft]))
            try:
                attributes, notes = _fill(
                    draft.patient(), edges, largest_component, pool, scheduler, announce
                )
            except KeyboardInterrupt:
                pool.wait_until_idle()  # or a task could write after the draft is deleted
                raise
            for leftover in ("run", "scratch"):
                draft.patient().delete_tree(leftover)
            write_root(draft.patient(), "graph", attributes)
    graph = open_graph(destination)
    counts = [
        counted(attributes["census"][f"{noun}s"], noun) for noun in ("node", "edge", "component")
    ]
    log.info("Imported %s: %s", destination, "; ".join([", ".join(counts), *notes]))
    return graph


def _fill(
    draft: Location,
    edges: Source | Graph,
    largest_component: bool,
    pool: WorkerPool,
    scheduler: Any,
    announce: Callable[[str], None],
) -> tuple[dict[str, Any], list[str]]:
    """Write all of the store but its root. Returns the root's attributes, and notes to report.

    A step whose scratch data are lost, as when a worker dies, is repeated.
    """

    def write_arrays(scratch: Scratch) -> tuple[StoredRows, str, list[str]]:
        folder, tally = ScratchFolder.new(scratch), None
        announce("reading")
        if isinstance(edges, Graph):
            slabs = copy_graph(edges, folder, pool)
        else:
            stored, tally = parse(edges, folder, pool, scheduler)

            def shuffled() -> Slabs:
                announce("numbering nodes")
                numbered = number_labels(folder, stored, tally, pool)
                tally.check_first_row(numbered.named)
                announce("forming rows")
                return assemble(numbered, tally, pool)

            slabs = retrying(shuffled)
            folder.clear()
        announce("finding components")
        components = find_components(slabs, draft, pool, largest_component)
        if tally is not None and components.number == components.first_size == 2:
            tally.check_first_row(len(slabs.labels.segments), is_apart=lambda: True)
        announce("writing")
        if largest_component and components.number > 1:
            slabs = keep_largest(slabs, components, draft, pool)
        number = 1 if largest_component else components.number
        notes = [] if tally is None else [_what_was_read(tally), *tally.notes()]
        return finish_arrays(slabs, number, draft, pool), slabs.labels.encoding, notes

    def in_scratch(work: Callable[[Scratch], Any], up_to: Loss) -> Any:
        def attempt() -> Any:
            scratch = Scratch(draft, f"import-{uuid.uuid4().hex[:12]}")
            with scratch.cleared_afterwards(pool.workers):
                return work(scratch)

        return retrying(attempt, up_to)

    rows, encoding, notes = in_scratch(write_arrays, Loss.INPUTS)
    announce("tiling")
    tiles = in_scratch(lambda scratch: tile_graph(rows, scratch, pool.workers), Loss.PLAN)
    attributes = {"census": rows.statistics.census(), "labels": encoding}
    return attributes | ({"tiles": tiles} if tiles else {}), notes


def _what_was_read(tally: Tally) -> str:
    layout, weights = tally.layout, "without weights"
    if (place := layout.columns.attributes or layout.columns.weight) is not None:
        column = shown(layout.names[place]) if layout.names else place + 1
        weights = f"with weights in column {column}"
    return f"from {counted(tally.rows, 'row')}, {weights}"


@contextmanager
def _write_errors(destination: Location) -> Iterator[None]:
    """Turn a failure to write into a `RunError`."""
    try:
        yield
    except OSError as error:
        advice = ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            advice = ". An import needs room there for about three times the finished graph"
        raise RunError(
            f"cannot write {destination} ({error}): nothing was imported{advice}"
        ) from None


@contextmanager
def _progress_bar(progress: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows one of the `_STEPS` as it begins."""
    from tqdm import tqdm

    shape = "{n}/{total} steps |{bar}| {elapsed}{postfix}"
    hidden = not wants_bar(progress)
    with tqdm(total=len(_STEPS), file=sys.stderr, bar_format=shape, disable=hidden) as bar:

        def announce(step: str) -> None:
            bar.n = _STEPS.index(step)
            bar.set_postfix_str(step)

        yield announce
        bar.n = bar.total
        bar.set_postfix_str("")
