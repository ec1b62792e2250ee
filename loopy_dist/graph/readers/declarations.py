"""What the opening comments of KONECT and SNAP files say about their edges."""

import re
from dataclasses import dataclass

import numpy as np

from loopy_dist.graph.readers.document import Comment
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown
from loopy_dist.graph.readers.table import Table

_KONECT_KIND = re.compile(r"(sym|asym|bip)(\s+[\w-]+)?")
_KONECT_SIZES = re.compile(r"(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})")
_SNAP_KIND = re.compile(r"(un)?directed (graph|network)\b", re.I)
_SNAP_SIZES = re.compile(r"Nodes:\s*(\d{1,18}),?\s+Edges:\s*(\d{1,18})")


@dataclass
class Declarations:
    directed: bool | None = None
    is_bipartite: bool = False
    is_dynamic: bool = False  # rows add and remove edges
    edges: int = 0
    edges_line: int = 0
    nodes: tuple[int, int] = (0, 0)  # in the first and the second column

    def check_rows(self, rows: int) -> None:
        # More rows are no fault: some files list both directions of the edges that they count.
        if rows < self.edges:
            raise line_error(
                self.edges_line,
                f"it declares {self.edges:,} edges but lists {rows:,}, so it is truncated; if "
                "rows were removed on purpose, remove this line too",
            )

    def with_isolated(
        self, labels: np.ndarray, indices: list[np.ndarray], side: int, options: ReadOptions
    ) -> list[np.ndarray]:
        """The labels, then the indices into them, with the declared nodes that no edge names."""
        nodes = self.nodes[side] if self.is_bipartite else max(self.nodes)
        if len(labels) >= nodes:
            return [labels, *indices]
        start = int(labels[0] != 0)
        if labels.dtype.kind != "i" or labels[0] < 0 or labels[-1] >= start + nodes:
            options.notes.append(f"it declares {nodes:,} nodes, but only those with edges are kept")
            return [labels, *indices]
        options.limits.check_nodes(nodes)
        options.notes.append(f"declared nodes without edges: {nodes - len(labels):,}")
        rows = (labels - start).astype(np.int32)
        return [np.arange(nodes, dtype=np.int64) + start, *(rows[column] for column in indices)]


def find_declarations(comments: list[Comment]) -> Declarations:
    found, is_konect = Declarations(), False
    for line, text in comments:
        if match := _KONECT_KIND.fullmatch(text):
            found.directed, found.is_bipartite = match[1] == "asym", match[1] == "bip"
            found.is_dynamic, is_konect = (match[2] or "").strip() == "dynamic", True
        elif is_konect and (match := _KONECT_SIZES.fullmatch(text)):
            found.edges, found.edges_line = int(match[1]), line
            found.nodes = int(match[2]), int(match[3])
        elif found.directed is None and (match := _SNAP_KIND.match(text)):
            found.directed = match[1] is None
        elif match := _SNAP_SIZES.match(text):
            found.edges, found.edges_line = int(match[2]), line
            found.nodes = int(match[1]), int(match[1])
    return found


def final_edges(events: Entries, table: Table, options: ReadOptions) -> Entries:
    """The edges that are left at the end of a dynamic file, where +1 adds one and -1 removes it."""
    cells = table.column(2)
    changes = cells.numbers("the change")
    if (is_odd := abs(changes) != 1).any():
        row = np.argmax(is_odd)
        cause = f"in a dynamic file the third column is +1 or -1, not {shown(cells.word(row))}"
        raise cells.error(row, cause)
    times = table.column(3)
    has_times = len(times) == len(table) and times.are_filled().all()
    ends = np.array([events.rows, events.columns], np.int64)
    first, second = ends if events.directed else np.sort(ends, axis=0)
    pairs = first << 32 | second
    order = np.lexsort([times.numbers("the time"), pairs] if has_times else [pairs])
    last = order[np.diff(pairs[order], append=-1) != 0]
    kept = np.sort(last[changes[last] > 0])
    options.notes.append(f"dynamic, so this is its last state ({len(last) - len(kept):,} removed)")
    return events.select(kept)
