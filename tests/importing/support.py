"""Shards of a list of edges, and the comparison of an import with `read_graph` of one file."""

import gzip
from itertools import pairwise

import numpy as np
import pandas as pd

from loopy_dist.graph.graph import rows_of_graph


def assert_same(found, expected):
    assert found.nodes.dtype == expected.nodes.dtype
    assert found.nodes.tolist() == expected.nodes.tolist()
    for name in ("indptr", "indices", "data"):
        assert np.array_equal(getattr(found.matrix, name), getattr(expected.matrix, name))
    own, other = rows_of_graph(found), rows_of_graph(expected)
    assert own.statistics == other.statistics
    assert np.array_equal(own.diagonal, other.diagonal)
    assert np.array_equal(own.strength, other.strength)


def random_edges(nodes=500, rows=500, seed=0):
    """With repeats, self-loops, several components, and ids that are large, gappy and signed."""
    rng = np.random.default_rng(seed)
    ids = rng.integers(-(2**62), 2**62, nodes)
    source, target = ids[rng.integers(nodes, size=(2, rows))]
    return pd.DataFrame({"source": source, "target": target, "weight": rng.random(rows)})


def write_shards(frame, folder, suffix, count=4):
    folder.mkdir(exist_ok=True)
    for k, (a, b) in enumerate(pairwise(np.linspace(0, len(frame), count + 1).astype(int))):
        path = folder / f"part-{k}.{suffix}"
        if suffix == "parquet":
            frame[a:b].to_parquet(path, row_group_size=40)
        else:
            text = frame[a:b].to_csv(index=False).encode()
            path.write_bytes(gzip.compress(text) if suffix.endswith("gz") else text)
    return folder


def one_file(frame, folder):
    frame.to_csv(path := folder / "whole.csv", index=False)
    return path
