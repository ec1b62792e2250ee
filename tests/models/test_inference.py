"""Global sums, starts by message, sums over states, and values that are vectors or on edges."""

import itertools

import networkx as nx
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.stats import kstest

import loopy_dist as ld
from tests.models.support import LOOPY, Percolation

RING = nx.cycle_graph(12)


class MeanField(ld.Model):
    """Spins that feel only the mean spin. The messages never change, so only the sums can tell."""

    def __init__(self):
        self.global_sums = {"spin": 1e-9, "powers": [1j, 1j]}

    def start(self, x):
        return 1.0

    def update(self, batch, x):
        return np.ones((len(batch), len(x)))

    def summands(self, batch, x):
        nodes = batch.sums["powers"][0].imag
        spin = np.tanh(x * batch.sums["spin"] / nodes) * self.update(batch, x)
        powers = 1j * batch.rows[:, None, None] ** np.array([[0], [1]]) + spin[:, None]
        return {"spin": spin, "powers": powers}

    def observe(self, batch, x):
        return {name: one * np.ones((len(batch), *one.shape)) for name, one in batch.sums.items()}


@pytest.mark.parametrize("damping", [0, 0.4])
def test_global_sums_are_read_and_count_in_convergence(damping):
    grid, graph = np.linspace(1.2, 3, 11), nx.disjoint_union(RING, nx.empty_graph(8))
    found = ld.solve(MeanField(), graph, grid, tol=1e-9, damping=damping, blocks=3)
    spin = np.array([brentq(lambda m, x=x: np.tanh(x * m) - m, 0.1, 1) for x in grid])
    assert_allclose(found.spin, 20 * spin, rtol=1e-8)
    assert_allclose(found.powers, 20 * spin[:, None] + [20j, 190j], rtol=1e-8)
    alone = ld.solve(MeanField(), graph, grid[-1:], tol=1e-9, damping=damping, blocks=1)
    assert_allclose(alone.spin, found.spin[-1], rtol=1e-14)


class Frozen(ld.Model):
    """Damping keeps it at its start, which it reports on the edges."""

    def start(self, x):
        return np.zeros((4, len(x)))

    def start_each(self, senders, receivers, random, x):
        random[:, 0], random[:, 1] = senders[:, None] * x, receivers[:, None]
        return random

    def update(self, batch, x):
        return np.zeros((len(batch), 4, len(x)))

    def observe(self, batch, x):
        return {"total": batch.reduce(np.add, batch.messages)}

    def observe_edges(self, batch, x):
        return {"message": batch.messages}


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
def test_a_start_depends_on_the_ends_and_the_seed_alone(processes):
    def start(grid, **options):
        found = ld.solve(Frozen(), LOOPY, grid, damping=0.5, max_sweeps=1, edges=True, **options)
        return found.edges, 2 * found.edge_message

    edges, whole = start([1.0, 2.0], blocks=1)
    assert_array_equal(whole[:, 0, :2], edges[:, ::-1])
    assert_array_equal(whole[:, 1, 0], 2 * edges[:, 1])
    assert_array_equal(start([2.0], blocks=4, client=processes)[1][:, 0], whole[:, 1])
    random = np.hstack([whole[:, 0, 2:], start([1.0], seed=1)[1][:, 0, 2:]])
    assert kstest(random.ravel(), "uniform").pvalue > 0.01
    assert abs(np.corrcoef(np.hstack([random, edges]).T)[:4] - np.eye(4, 6)).max() < 0.25


class Potts(ld.Model):
    """Three states, with a field on each node and an asymmetric factor on each edge."""

    grid_name = "beta"

    def __init__(self, nodes):
        random = np.random.default_rng(0)
        self.fields = random.normal(size=(nodes, 3))
        couplings = random.normal(size=(nodes, nodes, 3, 3)) / 2
        self.couplings = couplings + couplings.transpose(1, 0, 3, 2)

    def start(self, beta):
        return np.ones((3, len(beta)))

    def sums(self, batch, beta, **options):
        pieces = len(batch.member_start) - 1
        centre = batch.rows[batch.reduce(np.add, np.eye(pieces)).argmax(axis=0)]
        piece = np.repeat(np.arange(pieces), np.diff(batch.edge_start))
        ends = batch.members[batch.member_start[piece, None] + batch.edges]
        ends = np.where(batch.edges < 0, centre[piece, None], ends)
        factors = np.exp(self.couplings[*ends.T][..., None] * beta)
        return batch.sum_states(batch.messages, factors, **options), centre, piece

    def update(self, batch, beta):
        own = np.exp(self.fields[batch.rows][..., None] * beta)
        chances = own * batch.reduce(np.multiply, self.sums(batch, beta)[0])
        return chances / chances.sum(axis=1, keepdims=True)

    def observe(self, batch, beta):
        return {"group": self.update(batch, beta)}

    def observe_edges(self, batch, beta):
        sums, centre, piece = self.sums(batch, beta)
        own = np.exp(self.fields[centre][..., None] * beta)
        cavity = own * batch.reduce_others(np.multiply, sums)
        member = batch.member_start[piece] + batch.edges[:, 1]
        joint = cavity[piece][:, :, None] * self.sums(batch, beta, by_member=True)[0][member]
        return {"pair": joint / joint.sum(axis=(1, 2), keepdims=True)}


GLUED = nx.Graph(["ab", "ac", "bc", "cd", "ce", "cf", "de", "df", "ef", "fg", "ch"])
BETA = np.linspace(0.2, 2, 11)


@pytest.fixture(scope="module")
def potts():
    return ld.solve(Potts(len(GLUED)), GLUED, BETA, r=1, tol=1e-12, edges=True, blocks=3)


def test_marginals_of_nodes_and_edges_equal_enumeration(potts):
    model, row = Potts(len(GLUED)), {label: at for at, label in enumerate(potts.nodes)}
    states = np.array(list(itertools.product(range(3), repeat=len(row)))).T
    energy = sum(model.fields[i, states[i]] for i in row.values())
    for u, v in GLUED.edges:
        energy += model.couplings[row[u], row[v], states[row[u]], states[row[v]]]
    chances = np.exp(energy[:, None] * BETA)
    chances, is_in = chances / chances.sum(axis=0), np.eye(3)[states]
    assert_allclose(potts.local_group, np.einsum("isa,sp->ipa", is_in, chances), atol=1e-10)
    assert_allclose(potts.group, potts.local_group.mean(axis=0))
    assert set(map(frozenset, potts.edges)) == set(map(frozenset, GLUED.edges))
    for (u, v), found in zip(potts.edges, potts.edge_pair, strict=True):
        wanted = np.einsum("sa,sb,sp->pab", is_in[row[u]], is_in[row[v]], chances)
        assert_allclose(found, wanted, atol=1e-10)
    means = ld.solve(model, GLUED, BETA, r=1, tol=1e-12, local=["c"])
    assert_allclose(means.pair, potts.edge_pair.mean(axis=0))
    assert_array_equal(means.local_group[0], potts.local_group[row["c"]])


def test_vectors_edges_and_the_grids_name_reach_every_output(potts, tmp_path):
    potts.save(tmp_path / "saved.zarr")
    again = ld.load(tmp_path / "saved.zarr")
    assert again.to_xarray().equals(potts.to_xarray()) and again.observables == ("group", "pair")
    assert_array_equal(again.edges, potts.edges)
    assert_array_equal(again.edge_pair, potts.edge_pair)
    dataset = xarray.open_zarr(tmp_path / "saved.zarr")
    assert_array_equal(dataset.local_group.sel(node="a", beta=2), potts.local_group[0, -1])
    assert_array_equal(potts.to_pandas().set_index("beta")["pair[0][2]"], potts.pair[:, 0, 2])
    assert_array_equal(potts.to_pandas("nodes").local_group_1, potts.local_group[..., 1].ravel())
    assert_array_equal(potts.to_pandas("edges").edge_pair_5, potts.edge_pair[..., 1, 2].ravel())
    assert potts.plot().get_xlabel() == potts.plot_nodes().get_xlabel() == "beta"
    assert "beta from 0.2" in repr(potts)


def test_edges_of_a_graph_that_has_none():
    found = ld.solve(Frozen(), nx.empty_graph(3), [1.0], edges=True, blocks=2)
    assert found.edges.shape == (0, 2) and found.edge_message.shape == (0, 1, 4)
    assert not found.message.any()


def test_a_model_without_edges_may_use_their_names():
    class Named(Percolation):
        def observe(self, batch, x):
            return dict.fromkeys(["edges", "edge_count"], batch.reduce(np.add, batch.messages**0))

    found = ld.solve(Named(), RING, [0.5], local=True)
    assert found.edges == found.edge_count == 2 and found.local_edge_count.shape == (12, 1)
