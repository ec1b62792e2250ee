"""Outbreaks that may reach the giant cluster, and each node's influence on them."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from tests.bond_percolation.test_unequal_chances import MODELS, SQUARES, name_of, weighted
from tests.reference.epidemics import enumerate_states
from tests.repeats import checkerboard, slow

pytestmark = pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")


def clustered(nodes, seed=0):
    """Each node has two single edges and is in one triangle."""
    graph = nx.Graph(nx.random_clustered_graph([(2, 1)] * nodes, seed=seed))
    graph.remove_edges_from(nx.selfloop_edges(graph))
    return weighted(graph)


@pytest.mark.parametrize(
    ("model", "seeds"),
    checkerboard([MODELS[0], MODELS[2], MODELS[6]], ["one", "neighbors", "scattered"]),
)
def test_an_outbreak_may_die_out(model, seeds):
    graph, p = clustered(3000), [0.15, 0.7]
    seeds = {"one": [9], "neighbors": [9, *graph[9]][:3], "scattered": [9, 1000, 2000]}[seeds]
    result = ld.percolation(graph, p, r=1, seeds=seeds, check=True, realizations=4000, **model)
    check = result.check
    np.testing.assert_allclose(result.giant_fraction[1], check.giant_fraction[1], atol=0.01)
    gap = abs(result.outbreak_size - check.outbreak_size)
    assert (gap < 4 * check.outbreak_size_stderr + 0.02 * check.outbreak_size).all()
    assert "outbreak size: furthest" in repr(result)


@pytest.mark.parametrize("model", MODELS[1::2], ids=name_of)
def test_influence_equals_enumeration(model):
    p, seeds = [0.2, 0.6, 1], [1, 2]
    result = ld.percolation(SQUARES, p, r=2, seeds=seeds, influence=True, blocks=3, **model)

    def outbreak(node, chance):  # which is linear in the chance
        changed = model | {"present": model["present"] | {node: chance}}
        return enumerate_states(SQUARES, p, seeds, **changed).risk.sum(axis=0)

    expected = [outbreak(node, 1) - outbreak(node, 0) for node in SQUARES]
    np.testing.assert_allclose(result.local_influence, expected, atol=1e-9)


@pytest.mark.parametrize("model", [{}, {"weights_as": "contacts"}], ids=["uniform", "contacts"])
def test_influence_in_a_clique_whose_nodes_are_always_present(model):
    graph, p = weighted(nx.complete_graph(4)), [0.3, 0.7, 1]
    result = ld.percolation(graph, p, seeds=[2], influence=True, **model)

    def outbreak(present):
        return enumerate_states(graph, p, [2], present=present, **model).risk.sum(axis=0)

    expected = [outbreak({}) - outbreak({node: 0}) for node in graph]
    assert result.exact
    np.testing.assert_allclose(result.local_influence, expected, atol=1e-9)


@pytest.mark.parametrize(("r", "seeds"), checkerboard([0, 1, 2], [None, [3], [3, 4, 90]]))
def test_influence_equals_finite_differences(r, seeds):
    model = [MODELS[0], MODELS[2], MODELS[6]][r]
    graph, p, step = clustered(150), [0.15, 0.8], 1e-4
    options = model | {"r": r, "seeds": seeds, "present": np.full(150, 0.9)}

    def total(node, shift):
        present = options["present"] + shift * (np.arange(150) == node)
        found = ld.percolation(graph, p, tol=1e-11, **options | {"present": present})
        return found.outbreak_size if seeds else 150 * found.giant_fraction

    result = ld.percolation(graph, p, influence=True, blocks=2, **options)
    for node in (3, next(iter(graph[3])), 77):
        expected = (total(node, step) - total(node, -step)) / (2 * step)
        np.testing.assert_allclose(result.local_influence[node], expected, rtol=1e-3, atol=1e-5)


def test_influence_where_an_outbreak_is_certain():
    dense = nx.random_regular_graph(20, 200, seed=1)
    found = ld.percolation(dense, [0.5, 0.9], r=0, seeds=[0], influence=True).local_influence
    np.testing.assert_allclose(found[:2], [[200, 200], [1, 1]], rtol=1e-3)
    tailed = nx.Graph([*nx.random_regular_graph(3, 200, seed=1).edges, (200, 201), (201, 0)])
    found = ld.percolation(tailed, [1], r=1, seeds=[200], influence=True)
    by_node = dict(zip(found.nodes.tolist(), found.local_influence[:, 0], strict=True))
    np.testing.assert_allclose([by_node[n] for n in (200, 201, 0, 5)], [202, 201, 200, 1], 0.01)


@pytest.mark.filterwarnings("ignore:components other")
@pytest.mark.parametrize("is_linked", [False, True])
def test_an_outbreak_stays_among_the_nodes_that_it_can_reach(is_linked):
    graph = nx.disjoint_union(*(nx.random_regular_graph(6, n, seed=1) for n in (200, 100)))
    graph.add_edges_from([(0, 200)] * is_linked)
    for seeds, sizes in ([5], [199, 0]), ([205], [0, 100]), ([5, 205], [199, 100]):
        found = ld.percolation(graph, [0.9], r=1, seeds=seeds, present={0: 0}, local=True, blocks=2)
        risks = np.split(found.local_infection_probability[np.argsort(found.nodes), 0], [200])
        np.testing.assert_allclose([part.sum() for part in risks], sizes, atol=0.02)


@pytest.mark.parametrize("node", [slow(1), 2, slow(3)])  # node 2 is present in half of the samples
def test_influence_through_sampled_pieces_has_no_bias(node):
    graph, p, present = weighted(nx.complete_graph(7)), [0.3], {2: 0.5, 3: 0}
    graph.remove_edges_from([(0, 1), (2, 4), (5, 6)])
    options = {"weights_as": "contacts", "seeds": [0]}
    result = ld.percolation(
        graph, p, r=3, samples=20_000, influence=True, present=present, **options
    )
    with_it, without = (
        enumerate_states(graph, p, present=present | {node: chance}, **options).risk.sum()
        for chance in (1, 0)
    )
    assert result.local_influence[node, 0] == pytest.approx(with_it - without, rel=0.03)


def test_influence_on_worker_processes_and_from_a_store(processes, tmp_path):
    graph, options = clustered(150), {"seeds": [3], "influence": True, "tol": 1e-8, "max_size": 3}
    here = ld.percolation(graph, [0.2, 0.7], **options)
    ld.percolation(graph, [0.2, 0.7], client=processes, blocks=3, store=tmp_path / "run", **options)
    ld.load(tmp_path / "run").save(tmp_path / "saved.zarr")
    there = ld.load(tmp_path / "saved.zarr")
    for name in ("local_influence", "local_infection_probability", "outbreak_size"):
        np.testing.assert_allclose(getattr(there, name), getattr(here, name), rtol=1e-5, atol=1e-7)
    for other in ({"seeds": [4]}, {"present": {0: 0.5}}, {"kind": "site"}):
        with pytest.raises(ld.InputError, match="another job"):
            ld.percolation(graph, [0.2, 0.7], store=tmp_path / "run", **options | other)


def test_a_wrong_outbreak_warns_even_where_the_giant_fraction_is_right():
    lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(40, 40, periodic=True))
    with pytest.warns(ld.AccuracyWarning, match="outbreak's size is furthest off at p = 0.325"):
        ld.percolation(lattice, [0.325], r=0, seeds=range(0, 1600, 100))


@pytest.mark.parametrize(
    ("weight", "options", "message"),
    [
        (-1, {"weights_as": "contacts"}, "between 0 and 1 has the weight -1"),
        (2, {"weights_as": "probabilities"}, r"in \[0, 1\].* weight 2"),
        (1, {"weights_as": "contacts"}, "unweighted"),
        (2, {"weights_as": "counts"}, "weights_as"),
        (1, {"kind": "node"}, "kind"),
        (1, {"present": {1: 1.5}}, "is 1.5 for node 1"),
        (1, {"present": {1: "no"}}, "is 'no' for node 1"),
        (1, {"present": [1, np.nan, 1]}, "is nan for node 1"),
        (1, {"present": {7: 0}}, "present names 7"),
        (1, {"present": [1, 1]}, "2 values"),
        (1, {"seeds": ["x"]}, "seeds names 'x'"),
        (1, {"seeds": 1}, r"try \[1\]"),
        (1, {"seeds": {0: True, 1: False}}, "not a mapping"),
        (1, {"seeds": []}, "no node"),
        (1, {"seeds": np.array([True, False, True])}, "not a mask"),
        (1, {"influence": [1]}, "True or False"),
    ],
)
def test_bad_input(weight, options, message):
    with pytest.raises(ld.InputError, match=message):
        ld.percolation(nx.Graph([(0, 1, {"weight": weight}), (1, 2)]), [0.5], **options)


def test_the_seeds_may_be_a_view_of_the_nodes():
    graph = nx.petersen_graph()
    assert ld.percolation(graph, 0.1, seeds=graph.nodes()).outbreak_size == 10


def test_a_p_for_each_edge_gets_a_note(caplog):
    caplog.set_level("INFO", "loopy_dist")
    ld.percolation(nx.path_graph(6), [0.1, 0.5, 0.2, 0.3, 0.9], r=1)
    assert "use weights_as" in caplog.text
