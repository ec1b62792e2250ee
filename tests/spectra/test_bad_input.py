import re

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.engine import workers

TRIANGLE = nx.complete_graph(3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"eta": 0}, "eta must be above 0"),
        ({"eta": -0.1}, "eta must be above 0"),
        ({"eta": np.nan}, "eta must be finite"),
        ({"eta": [0.1, 0.2]}, "one per point"),
        ({"eta": 1e-20}, "lost in the rounding"),
        ({"x": [1j]}, "x must hold real numbers"),
        ({"x": []}, "non-empty"),
        ({"x": [[0, 1]]}, "flat"),
        ({"x": [0, np.inf]}, "x must be finite"),
        ({"x": [1e200]}, "scale all three"),
        ({"r": -1}, "r must be an integer of at least 0"),
        ({"r": 1.5}, "r must be an integer"),
        ({"r": 1, "vectors": 4}, "conflicts with r"),
        ({"r": 1, "method": "exact"}, "conflicts with method='exact'"),
        ({"method": "lanczos"}, "method must be one of"),
        ({"matrix": "modularity"}, "matrix must be one of"),
        ({"tol": 0}, "tol must be"),
        ({"r": 1, "blocks": 0}, "blocks must be"),
        ({"r": 1, "max_sweeps": 0}, "max_sweeps must be"),
        ({"r": 1, "local": [5]}, "no node of the graph"),
    ],
)
def test_the_error_names_the_cause(options, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.spectral_density(TRIANGLE, **{"x": [0.0, 1.0, 2.0], "eta": 0.1, **options})


def test_a_negative_degree_has_no_normalized_laplacian():
    with pytest.raises(ld.InputError, match="degrees of at least 0"):
        ld.spectral_density(-nx.to_numpy_array(TRIANGLE), matrix="normalized-laplacian")


def test_a_job_too_large_is_refused_with_options_that_do_fit(monkeypatch):
    monkeypatch.setattr(workers, "free_memory", lambda: 60e6)
    graph = nx.powerlaw_cluster_graph(1500, 5, 0.5, seed=0)
    with pytest.raises(ld.InputError, match="max_neighborhood") as refusal:
        ld.spectral_density(graph, [0.5], eta=1, r=3)
    order, cap = map(int, re.search(r"use r=(\d).*neighborhood=(\d+)", str(refusal.value)).groups())
    assert ld.spectral_density(graph, [0.5], eta=1, r=order).converged.all()
    assert ld.spectral_density(graph, [0.5], eta=1, r=3, max_neighborhood=cap).converged.all()


def test_facebook_at_order_four_is_refused(data):
    with pytest.raises(ld.InputError, match=r"use r=.*max_neighborhood"):
        ld.spectral_density(data / "graphs/facebook_combined.txt", [0.0], eta=0.05, r=4)


def test_a_job_of_hours_says_so_before_it_starts(monkeypatch, capsys):
    class Started(Exception):
        pass

    def start(*_):
        raise Started

    monkeypatch.setattr("loopy_dist.engine.driver.Driver.drive", start)
    with pytest.raises(Started):
        ld.spectral_density(nx.wheel_graph(50_000), np.linspace(-3, 3, 2000), eta=0.05, r=1)
    assert re.search(r"long job: roughly [\d,]+ (minutes|hours|days)", capsys.readouterr().err)
