"""`import_graph`, and the order of its steps."""

import errno
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.site import RunOptions, open_site
from loopy_dist.engine.status import wants_bar
from loopy_dist.engine.workers import retrying
from loopy_dist.errors import InputError, Loss, Lost, RunError
from loopy_dist.graph.graph import Graph, open_graph
from loopy_dist.graph.rows import ARRAYS, Statistics, StoredRows
from loopy_dist.graph.tiles import TILE_OF_NODE
from loopy_dist.importing.clustering import divide_nodes
from loopy_dist.importing.draft import KEPT, Draft, check_place, new_draft
from loopy_dist.importing.numbering import SOURCE_BYTES_PER_ROW, number_labels, parse
from loopy_dist.importing.pool import STEP, ScratchFolder, WorkerPool
from loopy_dist.importing.tiles import tile_size, write_tiles
from loopy_dist.importing.writing import (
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
_PARTITION = f"{KEPT}/partition"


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
        scheduler = site.client or "threads"
        edges = open_source(source, options, storage_options, batch_bytes, scheduler)
        with _write_errors(destination), new_draft(destination, overwrite) as draft:
            with replace(site, location=draft.location.plain()).vetted_store():
                pool = WorkerPool(site.workers_that_see([draft.location.plain()]))
            steps = _Steps(edges, bool(largest_component), draft, pool, scheduler, announce)
            try:
                with pool.reusing_memory():
                    retrying(steps.run, STEP, Loss.INPUTS)
            except KeyboardInterrupt:
                pool.wait_until_idle()  # or a task could write after the draft is deleted
                raise
    census = draft.attributes["census"]
    counts = ", ".join(counted(census[f"{noun}s"], noun) for noun in ("node", "edge", "component"))
    log.info("Imported %s: %s", destination, "; ".join([counts, *steps.notes]))
    return open_graph(destination)


@dataclass
class _Steps:
    """The steps of one import, of which it skips those that the draft's journal has."""

    edges: Source | Graph
    largest_component: bool
    draft: Draft
    pool: WorkerPool
    scheduler: Any  # for a Dask table
    announce: Callable[[str], None]
    notes: list[str] = field(default_factory=list)  # for the user, on how the source was read

    def run(self) -> None:
        """Write all of the store but its root, and set the draft's attributes for that.

        After `Lost`, call it again.
        """
        self._begin("reading")
        with self._scratch() as folder:
            if isinstance(self.edges, Graph):
                self.draft.forget("arrays")
                attributes = self._write_slabs(copy_graph(self.edges, folder, self.pool))
            else:
                attributes, tally = self._write_source(self.edges, folder)
                self.notes = [_what_was_read(tally), *tally.notes()]
        self.draft.attributes = attributes | self._write_tiles(self._rows(attributes))

    def _write_source(self, source: Source, folder: ScratchFolder) -> tuple[dict[str, Any], Tally]:
        draft, pool = self.draft, self.pool
        if draft.has("arrays"):  # only the digest is needed, and the disk may have no room for more
            _, tally, digest = parse(source, None, pool, self.scheduler)
            if attributes := draft.result_of("arrays", [digest, self.largest_component]):
                log.info("Resuming the import: the source has not changed.")
                rows = self._rows(attributes)
                list(pool.map(verify_checksums, [(rows, name) for name in (*ARRAYS, "nodes")]))
                return attributes, tally
        stored, tally, digest = parse(source, folder, pool, self.scheduler)
        self._begin("numbering nodes")
        numbered = number_labels(folder, stored, tally, pool)
        tally.check_first_row(numbered.named)
        self._begin("forming rows")
        attributes = self._write_slabs(assemble(numbered, tally, pool), tally)
        if tile_size(self._rows(attributes)):  # otherwise the import is as good as done
            draft.note("arrays", [digest, self.largest_component], attributes)
        return attributes, tally

    def _write_slabs(self, slabs: Slabs, tally: Tally | None = None) -> dict[str, Any]:
        self._begin("writing")
        rows, first_size = write_arrays(slabs, self.draft.location, self.pool)
        if tally and rows.statistics.components == first_size == 2:
            tally.check_first_row(rows.size, is_apart=lambda: True)
        if self.largest_component and rows.statistics.components > 1:
            rows, _ = write_arrays(keep_largest(rows, slabs, self.pool), rows.location, self.pool)
        return {
            "census": rows.statistics.census(),
            "labels": slabs.labels.encoding,
            "uniform_weight": rows.uniform_weight,
        }

    def _write_tiles(self, rows: StoredRows) -> dict[str, int]:
        self._begin("partitioning")
        made_from = [rows.statistics.fingerprint, size := tile_size(rows)]
        rows.location.delete_tree("tiles")
        with self._scratch() as folder:
            if slabs := self.draft.result_of("partition", made_from):
                self.pool.call(verify_checksums, rows, TILE_OF_NODE)
            else:
                rows.location.delete_tree(TILE_OF_NODE)
                if not size:
                    return {}
                slabs = divide_nodes(rows, size, replace(folder, prefix=_PARTITION), self.pool)
                self.draft.note("partition", made_from, slabs)
        self._begin("tiling")
        with self._scratch() as folder:
            write_tiles(rows, slabs, replace(folder, prefix=_PARTITION), self.pool)
        return {"tiles": len(slabs) - 1}

    def _rows(self, attributes: dict[str, Any]) -> StoredRows:
        statistics = Statistics(**attributes["census"])
        return draft_rows(self.draft.location, statistics, attributes["uniform_weight"])

    def _begin(self, step: str) -> None:
        self.draft.lease.confirm()
        self.announce(step)

    @contextmanager
    def _scratch(self) -> Iterator[ScratchFolder]:
        """Scratch for one attempt at some steps. A step whose results are lost is forgotten."""
        scratch = Scratch.new(self.draft.lease)
        try:
            with scratch.cleared_afterwards(self.pool.workers):
                yield ScratchFolder.new(scratch)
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
