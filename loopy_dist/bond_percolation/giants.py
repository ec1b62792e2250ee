"""Which giant cluster each node could be in.

Message passing gives one to anything with long loops. An outbreak must not jump between two that
no path of present nodes joins.
"""

import numpy as np

from loopy_dist.graph.components import label_kept
from loopy_dist.graph.rows import Rows


def number_giants(rows: Rows, present: np.ndarray | None, is_seed: np.ndarray) -> np.ndarray | None:
    """A number for each node, or None if all would be 0.

    Once absent nodes are gone, a further component with a loop has its own number if it has a seed.
    Those without share one. Trees and absent nodes go with the largest component, as 0.
    """
    kept = np.ones(rows.size, bool) if present is None else present > 0
    if rows.statistics.components == 1 and kept.all():
        return None
    label, degrees = label_kept(rows, kept)
    nodes = np.bincount(label)
    is_apart = np.bincount(label, degrees) >= 2 * nodes
    is_apart[np.argmax(nodes)] = False
    if not is_apart.any():
        return None
    has_seed = is_apart & (np.bincount(label, is_seed) > 0)
    return np.where(has_seed, 1 + np.cumsum(has_seed), is_apart).astype(np.int32)[label]
