"""Random graphs with many short loops, for the demo, the tests and the benchmarks."""

import numpy as np
import scipy.sparse as sp

from loopy_dist.graph.graph import Graph, graph_from_symmetric


def triangle_graph(nodes: int, triangles: int = 2, edges: int = 2, seed: int = 0) -> Graph:
    """Every node has that many triangles and plain edges, wired at random.

    The model is that of Newman, Phys. Rev. Lett. 103, 058701 (2009). The few self-loops and
    repeated edges that chance makes are dropped.
    """
    generator = np.random.default_rng(seed)

    def groups(per_node: int, size: int) -> np.ndarray:
        stubs = np.repeat(np.arange(nodes, dtype=np.int32), per_node)
        generator.shuffle(stubs)
        return stubs[: len(stubs) // size * size].reshape(-1, size)

    corners, pairs = groups(triangles, 3), groups(edges, 2)
    tails = np.concatenate([corners.ravel(), pairs[:, 0]])
    heads = np.concatenate([np.roll(corners, 1, axis=1).ravel(), pairs[:, 1]])
    one_way = sp.csr_array((tails != heads, (tails, heads)), shape=(nodes, nodes))
    return graph_from_symmetric(sp.csr_array(one_way + one_way.T), np.arange(nodes))
