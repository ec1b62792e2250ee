"""Arguments that name nodes: those whose own results are wanted, and a value for each node."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, rows_of_graph
from loopy_dist.graph.labels import encode_labels, label_array, rows_of
from loopy_dist.reporting import counted
from loopy_dist.validation import is_instance


@dataclass(frozen=True)
class Selection:
    """The nodes that the argument ``local`` asks results for."""

    rows: np.ndarray | None  # in the order asked; None: all, in the graph's order
    selected: np.ndarray  # the same, ascending and distinct
    labels: np.ndarray  # in the order asked, encoded for the store
    encoding: str

    @classmethod
    def of(cls, graph: Graph, local: Any) -> "Selection | None":
        """Read the argument: True for all nodes, or a list of labels. False and None give None."""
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
        """What a run's store records of the selection, in order to recognize it on resuming."""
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


def by_row(name: str, given: Any, graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Read an argument that gives nodes values, by label or in the order of the rows.

    Returns the rows that have a value, and those values. ``name`` is the argument, for errors.
    """
    size = rows_of_graph(graph).size
    if isinstance(given, Mapping) or is_instance(given, "pandas", "Series"):
        labels, values = zip(*given.items(), strict=True) if len(given) else ((), ())
        rows = rows_of(graph.nodes, labels, name)
        if len(np.unique(rows)) < len(rows):
            twice = labels[np.flatnonzero(np.bincount(rows)[rows] > 1)[0]]
            raise InputError(f"{name} names {twice!r} twice")
        return rows, label_array(values)
    if isinstance(given, str | bytes | set | frozenset) or not hasattr(given, "__len__"):
        raise InputError(
            f"{name} must map node labels to values, or list a value for each row, but is a "
            f"{type(given).__name__}"
        )
    if getattr(given, "ndim", 1) != 1 or len(given) != size:
        found = f"the shape {given.shape}" if hasattr(given, "shape") else f"{len(given):,} values"
        raise InputError(f"{name} has {found}, but the graph has {counted(size, 'node')}")
    is_plain = isinstance(given, np.ndarray) and given.dtype.kind != "O"
    return np.arange(size), given if is_plain else label_array(given)


@dataclass(frozen=True)
class Grouping:
    """The group of every node, from the argument ``groups``."""

    labels: np.ndarray  # of the groups: sorted, and encoded for the store
    encoding: str
    of_row: np.ndarray  # int32 positions among the labels

    @classmethod
    def of(cls, graph: Graph, groups: Any) -> "Grouping":
        rows, values = by_row("groups", groups, graph)
        of_row = np.full(rows_of_graph(graph).size, -1, np.int32)
        try:
            is_given = (values == values) & (values != np.array(None))  # neither NaN nor None
            labels, of_row[rows[is_given]] = np.unique(values[is_given], return_inverse=True)
            if labels.dtype == object:
                set(labels)  # raises TypeError for lists
        except TypeError as error:
            raise InputError(
                f"groups must give each node one group, all numbers or all text ({error})"
            ) from None
        if (without := np.flatnonzero(of_row < 0)).size:
            raise InputError(
                f"groups leaves {counted(len(without), 'node')} without a group, such as "
                f"{graph.nodes[without[:1]].tolist()[0]!r}: give each node one"
            )
        return cls(*encode_labels(label_array(labels)), of_row)

    @property
    def fingerprint(self) -> str:
        digest = xxhash.xxh3_128(self.of_row.tobytes())
        digest.update(repr((self.encoding, self.labels.tolist())).encode())
        return digest.hexdigest()
