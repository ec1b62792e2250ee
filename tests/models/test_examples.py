"""The Ising model and the k-core of examples/, against enumeration and closed forms."""

import itertools
import re
import signal

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import binom

import loopy_dist as ld
from examples.ising import Ising, ising
from examples.k_core import KCore
from tests.models.support import LOOPY, ROOT, forbid_restarts, python

TEMPERATURES = np.array([0.02, 0.5, 1.0, 2.5, 10.0])


def glued(*shapes):
    """Each shape shares one random node with those before it."""
    graph, random = nx.empty_graph(1), np.random.default_rng(len(shapes))
    for shape in shapes:
        names = [int(random.integers(len(graph))), *range(len(graph), len(graph) + len(shape) - 1)]
        graph.add_edges_from((names[a], names[b]) for a, b in shape.edges)
    return graph


def by_enumeration(graph, field):
    """The magnetizations, all pairs' correlations, and the energy and free energy per node."""
    spins = np.array(list(itertools.product([-1, 1], repeat=len(graph))))
    energy = -sum(spins[:, a] * spins[:, b] for a, b in graph.edges) - field * spins.sum(axis=1)
    exponents = -energy[:, None] / TEMPERATURES
    chances = softmax(exponents, axis=0)
    correlations = np.stack([(spins.T * one) @ spins for one in chances.T], axis=-1)
    free_energy = -TEMPERATURES * logsumexp(exponents, axis=0)
    return spins.T @ chances, correlations, energy @ chances / len(graph), free_energy / len(graph)


@pytest.mark.parametrize("field", [0.0, 0.01, -0.4])
@pytest.mark.parametrize(
    ("graph", "r"),
    [
        (glued(*map(nx.complete_graph, [3, 4, 2, 5, 3, 3])), 1),
        (nx.disjoint_union(nx.complete_graph(12), nx.empty_graph(1)), 1),
        (glued(*[nx.cycle_graph(4)] * 3, nx.complete_bipartite_graph(2, 3)), 2),
    ],
    ids=["cliques", "one clique", "squares"],
)
def test_ising_equals_enumeration(graph, r, field):
    found = ising(graph, TEMPERATURES, field, r=r, edges=True, blocks=2)
    wanted, correlations, energy, free_energy = by_enumeration(graph, field)
    wanted = wanted[found.nodes]
    assert found.exact and found.error == 0 and found.converged.all()
    assert_allclose(found.local_magnetization, wanted, rtol=0, atol=1e-8)
    assert_allclose(found.magnetization, wanted.mean(axis=0), rtol=0, atol=1e-8)
    assert_allclose(found.energy, energy, rtol=0, atol=1e-8)
    assert_allclose(found.free_energy, free_energy, rtol=0, atol=1e-8)
    assert sorted(map(sorted, found.edges.tolist())) == sorted(map(sorted, graph.edges))
    assert_allclose(found.edge_correlation, correlations[*found.edges.T], rtol=0, atol=1e-8)
    assert_allclose(found.correlation, found.edge_correlation.mean(axis=0))


def test_loops_improve_the_free_energy_where_neighborhoods_overlap():
    graph = nx.convert_node_labels_to_integers(nx.triangular_lattice_graph(3, 5))
    exact = by_enumeration(graph, 0.3)[3]
    plain, loopy = (ising(graph, TEMPERATURES, 0.3, r=r) for r in (0, 1))
    assert not loopy.exact
    assert abs(loopy.free_energy - exact).max() < abs(plain.free_energy - exact).max() / 2


def test_ising_keeps_the_loops_of_a_hub():
    hub = nx.star_graph(17)
    hub.add_edges_from([(1, 2), (3, 4)])
    wanted = by_enumeration(hub, 0.05)[0].mean(axis=0)
    assert_allclose(ising(hub, TEMPERATURES, 0.05).magnetization, wanted, rtol=0, atol=1e-8)


def test_ising_has_the_bethe_lattices_closed_form():
    temperatures = np.array([0.5, 1.5, 1.78, 1.86, 3.0])  # the critical one is 1.82
    found = ising(nx.random_regular_graph(3, 60, seed=0), temperatures, r=0, max_sweeps=5000)
    t = np.tanh(1 / temperatures)
    cavity = np.sqrt(np.maximum(2 * t - 1, 0)) / t  # solves m = 2 t m / (1 + t² m²)
    assert_allclose(found.magnetization, np.tanh(3 * np.arctanh(t * cavity)), rtol=0, atol=1e-8)
    assert_allclose(found.energy, -1.5 * (t + cavity**2) / (1 + t * cavity**2), rtol=0, atol=1e-8)
    cosh = np.cosh(1 / temperatures)
    of_node = cosh**3 * ((1 + t * cavity) ** 3 + (1 - t * cavity) ** 3)
    log_z = np.log(of_node) - 1.5 * np.log(cosh * (1 + t * cavity**2))
    assert_allclose(found.free_energy, -temperatures * log_z, rtol=0, atol=1e-8)
    assert not found.exact and found.error is None


def test_ising_is_stable_at_a_hub_and_ignores_weights():
    star = nx.star_graph(5000)
    nx.set_edge_attributes(star, 0.3, "weight")
    found = ising(star, [0.001, 2.0], 1e-4, local=[0])
    hub = 1e-4 / 2 + 5000 * np.arctanh(np.tanh(1 / 2) * np.tanh(1e-4 / 2))
    assert_allclose(found.local_magnetization, [[1, np.tanh(hub)]], rtol=0, atol=1e-8)


def test_ising_refuses_what_it_cannot_do():
    with pytest.raises(ld.InputError, match="temperatures must be above 0, not 0"):
        ising(LOOPY, [1, 0])
    with pytest.raises(ld.InputError, match=r"29 members.*max_neighborhood"):
        ising(nx.complete_graph(30), [1])


@pytest.fixture(scope="module")
def undisturbed():
    return ising(
        LOOPY, TEMPERATURES, 0.1, local=True, max_neighborhood=16, blocks=1
    ).local_magnetization


def test_ising_is_the_same_on_four_blocks_and_on_processes(undisturbed, processes):
    for client in (None, processes):
        found = ising(
            LOOPY, TEMPERATURES, 0.1, local=True, max_neighborhood=16, blocks=4, client=client
        )
        assert_array_equal(found.local_magnetization, undisturbed)


KILLED = f"""
import os, signal, dask.config
from examples.ising import ising
from tests.engine.faults import Script, after_checkpoint
from tests.models.support import LOOPY

dask.config.set({{"loopy-dist.checkpoint-seconds": 0}})
Script(setattr).once(after_checkpoint, lambda step: os.kill(os.getpid(), signal.SIGKILL))
grid = {TEMPERATURES.tolist()}
ising(LOOPY, grid, 0.1, local=True, max_neighborhood=16, blocks=2, store="run.zarr")
"""


def test_ising_is_the_same_after_a_kill(undisturbed, tmp_path, monkeypatch):
    done = python("-c", KILLED, cwd=tmp_path, check=False, PYTHONHASHSEED="1")
    assert done.returncode == -signal.SIGKILL, done.stderr
    store = tmp_path / "run.zarr"
    assert ld.Run(store).status()["state"] == "interrupted"
    with pytest.raises(ld.InputError, match="differs in model_fingerprint"):
        ising(LOOPY, TEMPERATURES, 0.2, local=True, max_neighborhood=16, store=store)
    forbid_restarts(monkeypatch)
    found = ising(LOOPY, TEMPERATURES, 0.1, local=True, max_neighborhood=16, store=store)
    assert_allclose(found.local_magnetization, undisturbed, rtol=0, atol=1e-9)


def test_ising_can_be_submitted(undisturbed, processes, tmp_path):
    options = {"r": 1, "max_neighborhood": 16, "tol": 1e-10, "local": True, "client": processes}
    run = ld.submit(ld.solve, Ising(0.1), LOOPY, TEMPERATURES, store=tmp_path / "run", **options)
    assert_array_equal(run.result().local_magnetization, undisturbed)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_k_core_of_a_regular_graph(k):
    p, stays = np.array([0.1, 0.5, 0.7, 0.9]), np.ones(4)
    for _ in range(2000):
        stays = binom.sf(k - 2, 4, p * stays)
    found = ld.solve(KCore(k), nx.random_regular_graph(5, 40, seed=0), p, tol=1e-9)
    assert_allclose(found.core, binom.sf(k - 1, 5, p * stays), rtol=0, atol=1e-8)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_k_core_with_all_edges_is_that_of_pruning(k):
    graph = nx.gnm_random_graph(200, 560, seed=0)
    found = ld.solve(KCore(k), graph, [1.0], local=True)
    assert set(np.flatnonzero(found.local_core[:, 0])) == set(nx.k_core(graph, k))


@pytest.mark.parametrize(
    ("name", "most_lines", "words"),
    [("ising.py", 150, []), ("k_core.py", 60, []), ("communities.py", 120, [2, 8, 1])],
)
def test_an_example_is_a_short_script_on_public_names(name, most_lines, words, tmp_path):
    text = (ROOT / "examples" / name).read_text(encoding="utf-8")
    assert len(text.splitlines()) < most_lines
    assert text.count("loopy_dist") == 1 and set(re.findall(r"\bld\.(\w+)", text)) <= {*ld.__all__}
    nx.write_edgelist(nx.karate_club_graph(), tmp_path / "network.txt", data=False)
    assert (
        "34 nodes" in python(ROOT / "examples" / name, "network.txt", *words, cwd=tmp_path).stdout
    )


def test_the_manual_shows_the_k_core_as_it_is():
    text = (ROOT / "examples" / "k_core.py").read_text(encoding="utf-8")
    page = (ROOT / "docs" / "own-models.md").read_text(encoding="utf-8")
    definitions = [part for part in text.split("\n\n\n") if part.startswith(("class ", "def "))]
    assert len(definitions) == 3 and all(part in page for part in definitions)
