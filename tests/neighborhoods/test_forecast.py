"""A job's forecast, against the work that the run then does."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist import rates
from loopy_dist.engine import sizing
from loopy_dist.spectra.neighborhoods import method
from loopy_dist.spectra.neighborhoods.compiler import Instructions


@pytest.fixture
def forecasts(monkeypatch):
    """Nominal core-seconds, for each job that starts."""
    seconds = []
    monkeypatch.setattr(sizing, "announce", lambda total, *_: seconds.append(total))
    return seconds


def cone(graph):
    """With a hub, whose neighborhood is one piece."""
    graph = nx.convert_node_labels_to_integers(graph)
    graph.add_edges_from([(len(graph), node) for node in graph])
    return graph


@pytest.mark.parametrize(
    ("graph", "points", "eta"),
    [
        (nx.wheel_graph(250), 8, 0.05),
        (nx.wheel_graph(250), 1, 0.1),
        (nx.wheel_graph(250), 16, 2.0),
        (cone(nx.path_graph(200)), 8, 0.05),
        (cone(nx.circular_ladder_graph(80)), 8, 0.05),
        (cone(nx.random_regular_graph(3, 120, seed=1)), 8, 0.05),
        (nx.powerlaw_cluster_graph(1000, 3, 0.6, seed=1), 8, 0.05),
    ],
    ids=["wheel", "one point", "wide eta", "fan", "prism", "random cone", "clustered"],
)
def test_a_spectrum(graph, points, eta, forecasts, monkeypatch):
    swept, sweep = [], method.NeighborhoodModel.sweep

    def counting(model, plan, phase, columns, *state):
        code = Instructions(*(plan.arrays[name] for name in Instructions._fields))
        counts = method.count_operations(code)
        seconds = rates.PIECE_SECONDS_PER_MULTIPLY_ADD * counts.multiply_adds.sum()
        seconds += rates.PIECE_SECONDS_PER_COLUMN * counts.columns.sum()
        seconds += rates.SPECTRAL_MESSAGE_SECONDS * len(code.message_slot)
        swept.append(seconds * 8 * -(-len(columns) // 8))
        return sweep(model, plan, phase, columns, *state)

    monkeypatch.setattr(method.NeighborhoodModel, "sweep", counting)
    ld.spectral_density(graph, np.linspace(0.3, 1.7, points), eta=eta, r=1)
    assert 1 / 3 < forecasts[0] / sum(swept) < 5  # a small sample may ring for longer


def test_percolation_at_one_point_costs_as_much_as_at_eight(forecasts):
    for points in (1, 8, 16):
        ld.percolation(nx.wheel_graph(40), np.linspace(0.1, 0.2, points), r=1)
    one, eight, sixteen = forecasts
    assert 0.7 * eight < one <= eight  # the simulation beside it does cost less
    assert sixteen > 1.3 * eight
