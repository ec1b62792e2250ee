"""A fill-reducing elimination order for meshes: nested dissection, by METIS."""

import numpy as np
import scipy.sparse as sp

from loopy_dist.linalg.metis import call_metis

_FEWEST_NODES = 5000
_SQUARES_PER_EDGE = 2000  # one solve of that many takes as long as the dissection
_EVEN_DEGREES = 8  # the largest over the mean: where there are hubs, minimum degree wins
_IMBALANCE = 400  # in thousandths. Shorter separators gain more than uneven halves lose


def dissection_ranks(edges: sp.csr_array, squares: float) -> np.ndarray | None:
    """Each node's place in the order. None if it is unlikely to pay, or METIS is not installed.

    ``squares`` is the sum of squared column counts that it has to beat.
    """
    degrees = np.diff(edges.indptr)
    if len(degrees) < _FEWEST_NODES or squares < _SQUARES_PER_EDGE * edges.nnz / 2:
        return None
    if degrees.max() > _EVEN_DEGREES * degrees.mean():
        return None
    ranks = call_metis("nested_dissection", edges, {"seed": 0, "ufactor": _IMBALANCE})
    return None if ranks is None else ranks.astype(np.int32)
