"""The nodes whose own results a call wants."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph
from loopy_dist.graph.labels import encode_labels, rows_of


@dataclass(frozen=True)
class Selection:
    rows: np.ndarray | None  # in the order asked; None: all, in the graph's order
    selected: np.ndarray  # the same, ascending and distinct
    labels: np.ndarray  # in the order asked, encoded for the store
    encoding: str

    @classmethod
    def of(cls, graph: Graph, local: Any) -> "Selection | None":
        if local is None or isinstance(local, bool | np.bool_):
            if not local:
                return None
            return cls(None, np.arange(len(graph.nodes)), *encode_labels(graph.nodes))
        if isinstance(local, str | bytes) or not isinstance(local, Iterable):
            raise InputError(f"local must be True, False or a list of node labels: try [{local!r}]")
        asked = local if isinstance(local, np.ndarray) else list(local)
        if len(asked) == 0:
            raise InputError("local lists no node: give some labels, True or False")
        if np.ndim(asked[0]) == 0 and isinstance(asked[0], bool | np.bool_):
            raise InputError("local must list node labels, not a mask: try graph.nodes[mask]")
        rows = rows_of(graph.nodes, asked)
        return cls(rows, np.unique(rows), *encode_labels(graph.nodes[rows]))

    def identity(self) -> dict[str, Any]:
        labels = self.labels
        digest = xxhash.xxh3_128(
            labels.tobytes() if self.encoding == "integer" else "\0".join(labels.tolist()).encode()
        )
        if self.rows is not None:
            digest.update(self.rows.astype(np.int64).tobytes())
        return {
            "all": self.rows is None,
            "nodes": len(labels),
            "labels": self.encoding,
            "fingerprint": digest.hexdigest(),
        }
