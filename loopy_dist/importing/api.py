"""`import_graph`: edges of any number to a saved graph, with no process holding them all."""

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
from loopy_dist.importing.assembly import assemble
from loopy_dist.importing.copying import copy_graph
from loopy_dist.importing.crew import Crew, retrying
from loopy_dist.importing.numbering import number_labels
from loopy_dist.importing.parsing import SOURCE_BYTES_PER_ROW, parse
from loopy_dist.importing.segments import Folder
from loopy_dist.importing.slabs import Slabs
from loopy_dist.importing.tiling import tile_graph
from loopy_dist.importing.writing import find_components, finish_arrays, keep_largest
from loopy_dist.io.declarations import Unsplittable
from loopy_dist.io.files import find_files, names_files
from loopy_dist.io.formats import shard_layout
from loopy_dist.io.options import Limits, ReadOptions, shown
from loopy_dist.io.reading import checked_options, edge_table, is_store, is_stream, read_graph
from loopy_dist.io.sources import Source, file_source, table_source
from loopy_dist.io.tally import Tally
from loopy_dist.reporting import counted, log
from loopy_dist.storage.documents import reserve_root, write_root
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import check_destination, new_store

_SMALL_FILE_BYTES = 1 << 24  # one file of this size is read whole, if it cannot be split
_STEPS = 6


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
    options = checked_options(format, weight, symmetrize, duplicates, None, header, columns, 1)
    destination = Location.parse(path, storage_options)
    check_destination(destination, "graph", overwrite)
    run = RunOptions(client=client, store=path, storage_options=storage_options)
    with open_site(run) as site, _steps(progress) as announce:
        scheduler = site.client or "threads"
        batch_bytes = SOURCE_BYTES_PER_ROW * Crew(site.workers, announce).block_rows
        edges = _opened(source, options, storage_options, batch_bytes, scheduler)
        with _writing(destination), new_store(destination, "graph", overwrite) as draft:
            if draft.folder is not None:
                reserve_root(draft)  # workers that join are vetted by reading it
            with replace(site, location=draft).vetted_store():
                crew = Crew(site.workers_that_see([draft]), announce)
            try:
                attributes, notes = _fill(
                    draft.patient(), edges, largest_component, crew, scheduler
                )
            except KeyboardInterrupt:
                crew.wait_until_idle()  # or a task could write after the draft is deleted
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


def _opened(
    source: Any, options: ReadOptions, storage_options: Any, batch_bytes: int, scheduler: Any
) -> Source | Graph:
    """The source's parts; or its graph, if it is one already or can only be read whole."""
    if isinstance(source, list | tuple) and not source:
        raise InputError("the list of files to import is empty")
    unlimited = replace(options, limits=Limits(1e6))  # this process's memory sets no limit
    if not names_files(source) and (table := edge_table(source, options.columns)) is not None:
        return table_source(table, unlimited, batch_bytes, scheduler)
    if names_files(source) and not is_stream(source) and not is_store(source, storage_options):
        files = find_files(source, storage_options)
        try:
            return file_source(files, unlimited, batch_bytes, shard_layout)
        except Unsplittable:
            if len(files) > 1 or (files[0].size or 0) > _SMALL_FILE_BYTES:
                raise
    names = "format", "weight", "symmetrize", "duplicates", "header", "columns"
    given = {name: getattr(options, name) for name in names}
    return read_graph(source, **given, storage_options=storage_options)


def _fill(
    draft: Location,
    edges: Source | Graph,
    largest_component: bool,
    crew: Crew,
    scheduler: Any,
) -> tuple[dict[str, Any], list[str]]:
    """Write all of the store but its root. Returns the root's attributes, and notes to report."""

    def write_arrays(scratch: Scratch) -> tuple[StoredRows, str, list[str]]:
        folder, tally = Folder.new(scratch), None
        crew.announce("reading")
        if isinstance(edges, Graph):
            slabs = copy_graph(edges, folder, crew)
        else:
            stored, tally = parse(edges, folder, crew, scheduler)

            def shuffled() -> Slabs:
                crew.announce("numbering nodes")
                numbered = number_labels(folder, stored, tally, crew)
                tally.check_first_row(numbered.named)
                crew.announce("forming rows")
                return assemble(numbered, tally, crew)

            slabs = retrying(shuffled)
            folder.clear()
        crew.announce("finding components")
        components = find_components(slabs, draft, crew, largest_component)
        if tally is not None and components.number == components.first_size == 2:
            tally.check_first_row(len(slabs.labels.segments), is_apart=lambda: True)
        crew.announce("writing")
        if largest_component and components.number > 1:
            slabs = keep_largest(slabs, components, draft, crew)
        number = 1 if largest_component else components.number
        notes = [] if tally is None else [_what_was_read(tally), *tally.notes()]
        return finish_arrays(slabs, number, draft, crew), slabs.labels.encoding, notes

    def in_scratch(work: Callable[[Scratch], Any], up_to: Loss) -> Any:
        def attempt() -> Any:
            scratch = Scratch(draft, f"import-{uuid.uuid4().hex[:12]}")
            with scratch.cleared_afterwards(crew.workers):
                return work(scratch)

        return retrying(attempt, up_to)

    rows, encoding, notes = in_scratch(write_arrays, Loss.INPUTS)
    crew.announce("tiling")
    tiles = in_scratch(lambda scratch: tile_graph(rows, scratch, crew.workers), Loss.PLAN)
    attributes = {"census": rows.statistics.census(), "labels": encoding}
    return attributes | ({"tiles": tiles} if tiles else {}), notes


def _what_was_read(tally: Tally) -> str:
    layout, weights = tally.layout, "without weights"
    if (place := layout.columns.attributes or layout.columns.weight) is not None:
        column = shown(layout.names[place]) if layout.names else place + 1
        weights = f"with weights in column {column}"
    return f"from {counted(tally.rows, 'row')}, {weights}"


@contextmanager
def _writing(destination: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        advice = ". An import needs room there for about three times the finished graph" * is_full
        raise RunError(
            f"cannot write {destination} ({error}): nothing was imported{advice}"
        ) from None


@contextmanager
def _steps(progress: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield the function that shows each step as it begins."""
    from tqdm import tqdm

    shape = "{n}/{total} steps |{bar}| {elapsed}{postfix}"
    hidden = not wants_bar(progress)
    with tqdm(total=_STEPS, file=sys.stderr, bar_format=shape, disable=hidden) as bar:
        seen: dict[str, int] = {}

        def announce(step: str) -> None:
            bar.n = seen.setdefault(step, len(seen))
            bar.set_postfix_str(step)

        yield announce
        bar.n = _STEPS
        bar.set_postfix_str("")
