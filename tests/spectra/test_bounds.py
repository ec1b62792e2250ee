import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.engine.site import RunOptions
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.spectra import grid, sample

GRAPHS = {
    "path": nx.path_graph(700),
    "lattice": nx.grid_2d_graph(25, 25),
    "hubs": nx.barabasi_albert_graph(600, 2, seed=1),
    "scattered": nx.gnm_random_graph(600, 400, seed=1),
    "clique": nx.complete_graph(40),
    "edge": nx.path_graph(2),
}


def matrix_of(source, kind="adjacency"):
    return Matrix(rows_of_graph(ld.read_graph(source)), kind)


def spectral_bounds(matrix):
    return grid.spectral_bounds(matrix, RunOptions())


def eigenvalues(matrix):
    rows = matrix.whole()
    return np.linalg.eigvalsh(rows.edges.toarray() + np.diag(rows.diagonal))


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("name", GRAPHS)
def test_bounds_hold_the_spectrum_tightly(name, kind):
    matrix = matrix_of(GRAPHS[name], kind)
    low, high = spectral_bounds(matrix)
    least, most = eigenvalues(matrix)[[0, -1]]
    assert low <= least + 1e-12 and most - 1e-12 <= high
    assert high - low <= 1.031 * (most - least)


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e8)])
def test_bounds_follow_scale_and_shift(scale, shift):
    plain = nx.to_scipy_sparse_array(GRAPHS["hubs"], dtype=float)
    moved = spectral_bounds(matrix_of(scale * plain + shift * sp.eye_array(600)))
    expected = spectral_bounds(matrix_of(plain))
    np.testing.assert_allclose((np.array(moved) - shift) / scale, expected, rtol=1e-6)


def test_one_repeated_eigenvalue_has_no_width():
    assert spectral_bounds(matrix_of(3 * np.eye(4))) == (3, 3)


@pytest.mark.parametrize("name", GRAPHS)
def test_blocks_find_the_bounds_of_a_matrix_too_large_to_load(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "_LARGEST_LOADED", 0)
    ld.read_graph(GRAPHS[name]).save(tmp_path / "g.zarr")
    options = RunOptions(blocks=3, store=tmp_path / "run.zarr")
    low, high = grid.spectral_bounds(matrix_of(tmp_path / "g.zarr", "laplacian"), options)
    least, most = eigenvalues(matrix_of(GRAPHS[name], "laplacian"))[[0, -1]]
    assert low <= least and most <= high and high - low <= 1.031 * (most - least)
    assert not list((tmp_path / "run.zarr").iterdir())
