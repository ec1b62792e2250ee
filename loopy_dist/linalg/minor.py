"""A quick sign that a large graph has too much fill, without ordering all of it."""

import numpy as np

from loopy_dist.compiled.jit import kernel
from loopy_dist.linalg.ordering import minimum_degree_within

_BALL = 24


@kernel
def minor_exceeds(indptr: np.ndarray, indices: np.ndarray, seeds: np.ndarray, limit: float) -> bool:
    """True if a contraction of the component ``seeds`` already costs more than ``limit``.

    The cost is the sum of the factor's squared column counts. Small connected balls are contracted
    to points, which cannot raise the treewidth. False says nothing about the component.
    """
    size = len(indptr) - 1
    ball, nodes = np.full(size, -1, np.int32), np.empty(size, np.int32)
    first, balls, end = np.zeros(size + 1, np.int64), 0, 0
    for seed in seeds:
        if ball[seed] >= 0:
            continue
        ball[seed], nodes[end], taken, end = balls, seed, end, end + 1
        while taken < end < first[balls] + _BALL:
            for other in indices[indptr[nodes[taken]] : indptr[nodes[taken] + 1]]:
                if ball[other] < 0 and end < first[balls] + _BALL:
                    ball[other], nodes[end] = balls, other
                    end += 1
            taken += 1
        if end - first[balls] < _BALL // 4:
            # A scrap between finished balls would only slow the ordering down.
            for node in nodes[first[balls] : end]:
                ball[node] = size
            end = first[balls]
            continue
        balls += 1
        first[balls] = end
    start, touching = np.zeros(balls + 1, np.int64), np.empty(len(indices) + 1, np.int32)
    seen, end = np.full(size + 1, -1, np.int32), 0
    for own in range(balls):
        seen[own] = seen[size] = own
        for node in nodes[first[own] : first[own + 1]]:
            for other in indices[indptr[node] : indptr[node + 1]]:
                touching[end] = ball[other]
                end += seen[ball[other]] != own
                seen[ball[other]] = own
        start[own + 1] = end
    return len(minimum_degree_within(start, touching[:end], limit)) < balls
