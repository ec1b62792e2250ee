"""``groups``: the mean local density of each group of nodes."""

import csv

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray

import loopy_dist as ld
from loopy_dist.spectra import exact
from tests.graph.tiled import tiled
from tests.reference.spectra import dense_local_resolvent
from tests.spectra.magnetic import with_random_phases

X, ETA = np.linspace(-3, 3, 11), 0.4
GRAPH = nx.disjoint_union_all(
    [nx.powerlaw_cluster_graph(300, 2, 0.6, seed=0), nx.complete_graph(4), nx.empty_graph(2)]
)
GROUPS = np.array([min(degree, 4) for _, degree in GRAPH.degree])
HERMITIAN = with_random_phases(GRAPH)
REAL = HERMITIAN.real


def means(local, groups=GROUPS):
    return np.array([local[groups == group].mean(axis=0) for group in np.unique(groups)])


def expected(matrix, groups=GROUPS):
    return means(dense_local_resolvent(matrix.toarray(), X + 1j * ETA).imag / -np.pi, groups)


def solve(graph, **options):
    return ld.spectral_density(graph, X, **{"eta": ETA, "groups": GROUPS} | options)


@pytest.mark.parametrize("matrix", [REAL, HERMITIAN])
@pytest.mark.parametrize("is_dense", [False, True])
def test_the_exact_method(matrix, is_dense, monkeypatch):
    monkeypatch.setattr(exact, "_MOST_SQUARES" if is_dense else "_MOST_DENSE_BYTES", 0)
    found = solve(matrix, method="exact")
    assert found.groups.tolist() == [0, 2, 3, 4] and found.local_density is None
    np.testing.assert_allclose(found.group_density, expected(matrix), rtol=1e-9)


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("options", [{"region_size": 10}, {"r": 1}])
def test_message_passing_gives_the_means_of_its_own_nodes(options, blocks):
    by_node = solve(REAL, groups=None, local=True, tol=1e-9, **options)
    found = solve(REAL, blocks=blocks, tol=1e-6, **options)
    np.testing.assert_allclose(found.group_density, means(by_node.local_density), rtol=1e-5)
    assert "their error is not measured" in " ".join(repr(found).split())


@pytest.mark.parametrize("matrix", [REAL, HERMITIAN])
def test_kpm_is_within_its_standard_errors(matrix):
    found = solve(matrix, vectors=200)
    scores = (found.group_density - expected(matrix))[1:] / found.group_stderr[1:]
    assert 0.6 < scores.std() < 1.5 and abs(scores).max() < 4
    np.testing.assert_allclose(
        np.bincount(GROUPS)[found.groups] @ found.group_density / len(GROUPS), found.density
    )


def test_kpm_solves_a_tiny_group_by_node_and_samples_the_rest():
    lattice = nx.to_scipy_sparse_array(nx.grid_2d_graph(60, 60, periodic=True))
    groups = np.r_[[2, 2], np.arange(2, 3600) % 2]
    waves = 2 * np.cos(2 * np.pi * np.arange(60) / 60)
    levels = np.add.outer(waves, waves).reshape(-1, 1)
    truth = (1 / (X + 1j * ETA - levels)).mean(axis=0).imag / -np.pi
    errors = abs(solve(lattice, groups=groups, method="kpm").group_density - truth).sum(axis=1)
    assert errors[2] / truth.sum() < 1e-3 < errors[:2].min() / truth.sum() < 0.02


@pytest.mark.parametrize("options", [{"region_size": 10}, {"vectors": 8}])
def test_on_tiles_and_processes(options, processes, tmp_path):
    graph = tiled(REAL, tmp_path / "graph", 200)
    found = solve(graph, client=processes, blocks=3, store=tmp_path / "run", tol=1e-4, **options)
    if "vectors" in options:
        same = solve(REAL, tol=1e-4, **options).group_density
    else:
        same = means(solve(graph, groups=None, local=True, tol=1e-6, **options).local_density)
    np.testing.assert_allclose(found.group_density, same, rtol=2e-3)
    np.testing.assert_array_equal(ld.load(tmp_path / "run").group_density, found.group_density)
    with pytest.raises(ld.InputError, match="differs in groups"):
        solve(graph, store=tmp_path / "run", groups=GROUPS[::-1], tol=1e-4, **options)


def test_the_check_measures_the_groups_error():
    found = solve(REAL, r=0, check=True)
    error = abs(found.group_density - expected(REAL)).sum() / expected(REAL).sum()
    said = " ".join(repr(found).split()).split("their error is about ")[1].split("%")[0]
    assert float(said) / 100 == pytest.approx(error, rel=0.3)


def test_text_groups_stay_text_when_saved(tmp_path):
    names = ["=1+1", 'a,"b"', "007"]
    graph = nx.relabel_nodes(nx.path_graph(6), str)
    found = solve(graph, groups={node: names[int(node) % 3] for node in reversed(list(graph))})
    assert found.groups.tolist() == sorted(names)
    by_node = solve(graph, groups=pd.Series(2 * names, index=list(graph)), local=True)
    np.testing.assert_allclose(
        found.group_density, means(by_node.local_density, np.array(2 * names))
    )
    found.save(tmp_path / "a.zarr")
    found.save(tmp_path / "a.csv")
    assert ld.load(tmp_path / "a.zarr").groups.tolist() == sorted(names)
    stored = xarray.open_zarr(tmp_path / "a.zarr").group_density.sel(group="007")
    np.testing.assert_array_equal(stored, found.group_density[0])
    with open(tmp_path / "a.csv") as table:
        assert next(csv.reader(table))[-3:] == [f"density_{name}" for name in sorted(names)]


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ([0, 1], "2 values, but the graph has 3 nodes"),
        ({0: "a", 1: "b"}, "1 node without a group, such as 2"),
        ({0: 1, 1: 1, 2: 1, 9: 1}, "groups names 9, which is no node"),
        ([0, np.nan, 1], "without a group, such as 1"),
        ([0, None, 1], "without a group, such as 1"),
        ([0, "a", 1], "all numbers or all text"),
        ([[0], [1], [2]], "one group"),
        ("abc", "must map node labels"),
    ],
)
def test_bad_groups(groups, cause):
    with pytest.raises(ld.InputError, match=cause):
        solve(nx.path_graph(3), groups=groups)
