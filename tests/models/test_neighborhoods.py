"""The neighborhoods that a model gets, against their definition."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import loopy_dist as ld
from loopy_dist.models import block_model
from tests.models.support import LOOPY, Percolation
from tests.reference.neighborhoods import members, neighborhoods


def pieces_by_definition(centre, edges):
    """The connected parts of ``edges`` without the centre, where they touch it."""
    graph = nx.Graph(map(tuple, edges))
    graph.add_node(centre)
    rest = graph.subgraph(set(graph) - {centre})
    return frozenset(
        frozenset(edge for edge in edges if edge & part)
        for part in nx.connected_components(rest)
        if part & set(graph[centre])
    )


class Recorder(ld.Model):
    """Each node sends its own row, so from the second sweep on a message names its sender."""

    def __init__(self, graph):
        self.graph, self.seen = graph, {"update": Counter(), "observe": Counter()}

    def start(self, x):
        return np.full(len(x), -1.0)

    def update(self, batch, x):
        self.record("update", batch)
        return np.repeat(batch.rows[:, None], len(x), axis=1)

    def observe(self, batch, x):
        self.record("observe", batch)
        return {"zero": np.zeros((len(batch), len(x)))}

    def record(self, method, batch):
        if (batch.messages < 0).any() or not self.seen.get("is_running"):
            return
        has = batch.reduce(np.add, np.eye(len(batch.member_start) - 1))
        assert set(has.flat) <= {0, 1}
        assert_array_equal(batch.members, batch.messages[:, 0])
        nodes = zip(batch.rows.tolist(), batch.receivers.tolist(), strict=True)
        for (centre, receiver), row in zip(nodes, has, strict=True):
            pieces = frozenset(self.edges(batch, centre, piece) for piece in np.flatnonzero(row))
            self.seen[method][centre, receiver, pieces] += 1

    def edges(self, batch, centre, piece):
        own = batch.messages[batch.member_start[piece] : batch.member_start[piece + 1], 0]
        span = slice(batch.edge_start[piece], batch.edge_start[piece + 1])
        assert (batch.edges[span, 0] < batch.edges[span, 1]).all()
        ends = np.append(own, centre).astype(int)[batch.edges[span]].tolist()
        assert sorted(own) == sorted(set().union(*ends) - {centre})
        assert batch.weights[span].tolist() == [self.graph.edges[edge]["weight"] for edge in ends]
        return frozenset(map(frozenset, ends))


@pytest.mark.parametrize("cap", [None, 7])
@pytest.mark.parametrize("r", [0, 1, 2])
@pytest.mark.parametrize("blocks", [1, 3])
def test_pieces_are_those_of_the_definition(r, cap, blocks, monkeypatch):
    graph = nx.powerlaw_cluster_graph(45, 2 + blocks // 3, 0.6, seed=r)
    graph.add_node(45)
    nx.set_edge_attributes(graph, {e: 1.0 + k for k, e in enumerate(graph.edges)}, "weight")
    model = Recorder(graph)

    plan = block_model.UserBlockModel.plan

    def mark_end_of_trial(*arguments):
        model.seen["is_running"] = True
        plan(*arguments)

    monkeypatch.setattr(block_model.UserBlockModel, "plan", mark_end_of_trial)
    monkeypatch.setattr(block_model.UserBlockModel, "chunk_edges", 20)  # so that hubs span several
    found = ld.solve(model, graph, [0.0], r=r, max_neighborhood=cap, blocks=blocks)
    assert found.sweeps.tolist() == [2]
    edges = neighborhoods(graph, r, cap)
    assert model.seen["observe"] == Counter(
        (i, -1, pieces_by_definition(i, edges[i])) for i in graph
    )
    assert model.seen["update"] == Counter(
        (j, i, pieces_by_definition(j, edges[j] - edges[i]))
        for i in graph
        for j in members(i, edges[i])
    )


class Reductions(Percolation):
    def observe(self, batch, x):
        weights = batch.weights[:, None] * x
        return {
            "largest": batch.reduce(np.maximum, weights, 2.5),
            "total": batch.reduce(np.add, weights, 10),
            "product": batch.reduce(lambda a, b: a * b, weights, 1),
            "degree": batch.reduce(np.add, weights != 0),
            "by_point": batch.reduce(np.add, batch.weights, x),
        }


def test_reduce_takes_any_function_and_counts_initial_once():
    matrix = np.array([[0, 1, 2, 4, 0], [1, 0, 3, 0, 0], [2, 3, 0, 0, 0], [4, 0, 0, 0, 0], [0] * 5])
    found = ld.solve(Reductions(), matrix, [1.0, 0.5], local=True)
    assert found.local_largest[:, 0].tolist() == [4, 3, 3, 4, 2.5]
    assert found.local_total[:, 0].tolist() == [17, 14, 15, 14, 10]
    assert found.local_product[:, 0].tolist() == [8, 3, 6, 4, 1]
    assert found.local_degree[:, 0].tolist() == [3, 2, 2, 1, 0]
    assert found.local_by_point[:, 1].tolist() == [7.5, 4.5, 5.5, 4.5, 0.5]


def test_a_hub_costs_work_linear_in_its_degree():
    rows = []

    class Count(ld.Model):
        def start(self, x):
            return np.zeros(len(x))

        def update(self, batch, x):
            return 1 + batch.reduce(lambda a, b: rows.append(len(a)) or a + b, batch.messages, 0)

        def observe(self, batch, x):
            return {"size": self.update(batch, x)}

    leaves = 100_000
    star = nx.to_scipy_sparse_array(nx.star_graph(leaves))
    found = ld.solve(Count(), star, [0.0], local=True)
    assert (found.local_size == leaves + 1).all() and found.exact
    assert sum(rows) < 40 * leaves


def test_the_answer_has_the_same_bits_on_any_blocks_and_batches(monkeypatch):
    p = np.linspace(0.05, 0.95, 19)
    whole = ld.solve(Percolation(), LOOPY, p, local=True, blocks=1)
    monkeypatch.setattr(block_model, "CALL_VALUES", 64)
    split = ld.solve(Percolation(), LOOPY, p[::-2], local=True, blocks=4)
    assert_array_equal(split.local_giant, whole.local_giant[:, ::-2])
    built_in = ld.percolation(LOOPY, p[6:], r=0, tol=1e-8)
    assert_allclose(whole.giant[6:], built_in.giant_fraction, atol=1e-5)


class Resolvent(ld.Model):
    """Complex messages with a shape: one for each of two broadenings."""

    eta = np.array([[0.3], [1.0]])

    def start(self, x):
        return np.zeros((2, len(x)), complex)

    def update(self, batch, x):
        loops = batch.reduce(np.add, batch.weights[:, None, None] ** 2 * batch.messages)
        return 1 / (x + 1j * self.eta - loops)

    def observe(self, batch, x):
        narrow, wide = self.update(batch, x).transpose(1, 0, 2)
        return {"narrow": narrow, "wide": -wide.imag}


def test_complex_vector_messages_give_a_trees_resolvent(tmp_path):
    matrix = nx.to_numpy_array(nx.balanced_tree(2, 4)) * np.add.outer(*[np.linspace(0, 1, 31)] * 2)
    x = np.array([-1.0, 0.2, 2.0])
    found = ld.solve(Resolvent(), matrix, x, tol=1e-12, local=True, blocks=2)

    def diagonals(eta):
        return np.array([np.linalg.inv((v + 1j * eta) * np.eye(31) - matrix).diagonal() for v in x])

    assert_allclose(found.local_narrow, diagonals(0.3).T, atol=1e-10)
    assert_allclose(found.wide, -diagonals(1.0).imag.mean(axis=1), atol=1e-10)
    found.save(tmp_path / "table.csv")
    table = np.loadtxt(tmp_path / "table.csv", delimiter=",", skiprows=1)
    assert_array_equal(table[:, 1] + 1j * table[:, 2], found.narrow)
