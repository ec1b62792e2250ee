"""Slabs from a graph that is already made, in memory or in a store."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from loopy_dist.graph.graph import Graph, rows_of_graph
from loopy_dist.graph.labels import encode_labels
from loopy_dist.graph.rows import CHUNK, StoredRows
from loopy_dist.importing.assembly import PATTERN_BYTES
from loopy_dist.importing.crew import Crew
from loopy_dist.importing.numbering import Labels
from loopy_dist.importing.segments import Folder, Segments
from loopy_dist.importing.slabs import Counts, Slabs, write_slab
from loopy_dist.io.arrow import TEXT
from loopy_dist.io.options import shown
from loopy_dist.storage.documents import read_root


def copy_graph(graph: Graph, folder: Folder, crew: Crew) -> Slabs:
    """The caller does this a slab at a time, since the workers may not see the graph."""
    rows = rows_of_graph(graph)
    counts: list[Counts] = []
    lengths: list[int] = []
    crew.check_nodes(rows.size)
    if isinstance(rows, StoredRows):
        read, encoding = rows.read, (read_root(rows.location) or {}).get("labels", "")
    else:
        nodes, encoding = encode_labels(graph.nodes)

        def read(name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
            return (nodes if name == "nodes" else getattr(rows.whole(), name))[start:stop]

    for first in range(0, rows.size, CHUNK):
        indptr, names = (
            read("indptr", first, first + CHUNK + 1),
            read("nodes", first, first + CHUNK),
        )
        degrees = np.diff(indptr)
        hub = int(degrees.argmax())
        crew.check_hub(int(degrees[hub]), PATTERN_BYTES, partial(shown, names[hub]))
        labels: Any = names if encoding == "integer" else pa.array(names.tolist(), TEXT)
        folder.write_segment("nodes", len(lengths), labels)
        lengths.append(len(names))
        cuts = np.unique(indptr[:-1] // (2 * crew.block_rows), return_index=True)[1]
        for low, high in pairwise([*cuts.tolist(), len(degrees)]):
            span = int(indptr[low]), int(indptr[high])
            slab = first + low, degrees[low:high], read("indices", *span), read("data", *span)
            counts.append(write_slab(folder, len(counts), *slab))
    return Slabs(folder, counts, Labels(Segments.of(folder, "nodes", lengths), encoding))
