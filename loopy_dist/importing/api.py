"""`import_graph`, and the order of its steps."""

import errno
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.site import RunOptions, open_site
from loopy_dist.engine.status import wants_bar
from loopy_dist.errors import InputError, Loss, Lost, RunError
from loopy_dist.graph.graph import Graph, open_graph
from loopy_dist.graph.rows import Statistics, StoredRows
from loopy_dist.graph.tiles import TILE_OF_NODE
from loopy_dist.importing.clustering import divide_nodes
from loopy_dist.importing.draft import KEPT, Draft, check_place, new_draft
from loopy_dist.importing.numbering import SOURCE_BYTES_PER_ROW, number_labels, parse
from loopy_dist.importing.pool import ScratchFolder, WorkerPool, retrying
from loopy_dist.importing.tiles import tile_size, write_tiles
from loopy_dist.importing.writing import (
    ARRAYS,
    Slabs,
    assemble,
    copy_graph,
    draft_rows,
    keep_largest,
    verify_checksums,
    write_arrays,
)
from loopy_dist.io.options import ReadOptions, shown
from loopy_dist.io.reading import open_source
from loopy_dist.io.sources import Source
from loopy_dist.io.tables import Tally
from loopy_dist.reporting import counted, log
from loopy_dist.storage.location import Location

_STEPS = ("reading", "numbering nodes", "forming rows", "writing", "partitioning", "tiling")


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
    not at all. A large one also gets tiles, which let every method run without holding it. If
    the import is killed or interrupted, the same call resumes it.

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
    check_place(destination, overwrite)
    run = RunOptions(client=client, store=path, storage_options=storage_options)
    with open_site(run) as site, _progress_bar(progress) as announce:
        batch_bytes = SOURCE_BYTES_PER_ROW * WorkerPool(site.workers).block_rows
        edges = open_source(source, options, storage_options, batch_bytes, site.client or "threads")
        with _write_errors(destination), new_draft(destination, overwrite) as draft:
            with replace(site, location=draft.location.plain()).vetted_store():
                pool = WorkerPool(site.workers_that_see([draft.location.plain()]))
            steps = _Steps(edges, bool(largest_component), draft, pool, site.client, announce)
            try:
                with pool.reusing_memory():
                    attributes, notes = retrying(steps.run, Loss.INPUTS)
            except KeyboardInterrupt:
                pool.wait_until_idle()  # or a task could write after the draft is deleted
                raise
            draft.attributes = attributes
    graph = open_graph(destination)
    counts = [
        counted(attributes["census"][f"{noun}s"], noun) for noun in ("node", "edge", "component")
    ]
    log.info("Imported %s: %s", destination, "; ".join([", ".join(counts), *notes]))
    return graph


@dataclass(frozen=True)
class _Steps:
    """The steps of one import, of which it skips those that the draft's journal has."""

    edges: Source | Graph
    largest_component: bool
    draft: Draft
    pool: WorkerPool
    client: Any
    announce: Callable[[str], None]

    def run(self) -> tuple[dict[str, Any], list[str]]:
        """Write all of the store but its root. Returns the root's attributes, and notes to report.

        After `Lost`, call it again.
        """
        with self._scratch() as scratch:
            attributes, notes = self._write_arrays(scratch)
        with self._scratch() as scratch:
            return attributes | self._write_tiles(self._rows(attributes), scratch), notes

    def _write_arrays(self, scratch: Scratch) -> tuple[dict[str, Any], list[str]]:
        draft, pool, folder = self.draft, self.pool, ScratchFolder.new(scratch)
        self._begin("reading")
        if isinstance(self.edges, Graph):
            draft.forget("arrays")
            return self._write_slabs(copy_graph(self.edges, folder, pool), None), []
        read = partial(parse, self.edges, pool=pool, scheduler=self.client or "threads")
        if draft.has("arrays"):
            _, tally, digest = read(None)
            if attributes := draft.result_of("arrays", [digest, self.largest_component]):
                log.info("Resuming the import: the source has not changed.")
                names = [
                    name for name in ARRAYS if name != "data" or not attributes["uniform_weight"]
                ]
                list(pool.map(verify_checksums, [(draft.location, name) for name in names]))
                return attributes, [_what_was_read(tally), *tally.notes()]
        stored, tally, digest = read(folder)
        self._begin("numbering nodes")
        numbered = number_labels(folder, stored, tally, pool)
        tally.check_first_row(numbered.named)
        self._begin("forming rows")
        attributes = self._write_slabs(assemble(numbered, tally, pool), tally)
        if tile_size(self._rows(attributes)):  # otherwise the import is as good as done
            draft.note("arrays", [digest, self.largest_component], attributes)
        return attributes, [_what_was_read(tally), *tally.notes()]

    def _write_slabs(self, slabs: Slabs, tally: Tally | None) -> dict[str, Any]:
        self._begin("writing")
        written = write_arrays(slabs, self.draft.location, self.pool, self.largest_component)
        census = written.attributes["census"]
        if tally is not None and census["components"] == written.first_size == 2:
            tally.check_first_row(census["nodes"], is_apart=lambda: True)
        if self.largest_component and census["components"] > 1:
            slabs = keep_largest(slabs, written.largest, self.pool)
            written = write_arrays(slabs, self.draft.location, self.pool, False)
        return written.attributes

    def _write_tiles(self, rows: StoredRows, scratch: Scratch) -> dict[str, int]:
        self._begin("partitioning")
        digest = [rows.statistics.fingerprint, size := tile_size(rows)]
        partition = ScratchFolder(scratch, f"{KEPT}/partition")
        self.draft.location.delete_tree("tiles")
        if not (slabs := self.draft.result_of("partition", digest)):
            self.draft.location.delete_tree(TILE_OF_NODE)
            if not size:
                return {}
            slabs = divide_nodes(rows, size, partition, self.pool)
            self.draft.note("partition", digest, slabs)
        else:
            self.pool.call(verify_checksums, self.draft.location, TILE_OF_NODE)
        self._begin("tiling")
        write_tiles(rows, slabs, partition, ScratchFolder.new(scratch), self.pool)
        return {"tiles": len(slabs) - 1}

    def _rows(self, attributes: dict[str, Any]) -> StoredRows:
        statistics = Statistics(**attributes["census"])
        return draft_rows(self.draft.location, statistics, attributes["uniform_weight"])

    def _begin(self, step: str) -> None:
        self.draft.lease.confirm()
        self.announce(step)

    @contextmanager
    def _scratch(self) -> Iterator[Scratch]:
        """Scratch for one attempt at some steps. A step whose results are lost is forgotten."""
        scratch = Scratch(self.draft.location, f"import-{uuid.uuid4().hex[:12]}")
        try:
            with scratch.cleared_afterwards(self.pool.workers):
                yield scratch
        except Lost as lost:
            if lost.what >= Loss.PLAN:
                self.draft.forget("partition")
            if lost.what == Loss.INPUTS:
                self.draft.forget("arrays")
            raise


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
