"""A spectrum's `.error` against its true error, on graphs where regions lose loops."""

import warnings
from functools import cache

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.spectra import audit
from loopy_dist.spectra.difference import Difference
from loopy_dist.spectra.methods import Methods
from tests.repeats import slow
from tests.spectra.hard_graphs import (
    Case,
    diamond,
    drawn_case,
    hidden_loops,
    known_cases,
    subdivided,
    with_deep_levels,
)

known_cases, hidden_loops = cache(known_cases), cache(hidden_loops)


def assert_honest(case, *option_sets, vectors=96):
    """Within 2% or warned of, with `.error` within a factor of 3 wherever that matters.

    The reference is a long KPM run, which tests/spectra/krylov holds to dense eigenvalues.
    """
    graph = ld.read_graph(case.matrix)
    truth = ld.spectral_density(graph, case.x, eta=case.eta, vectors=vectors, seed=1)
    errors = []
    for options in option_sets:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            found = ld.spectral_density(graph, case.x, eta=case.eta, **options)
        seen = abs(found.density - truth.density).sum() / truth.density.sum()
        error = np.sqrt(max(0, seen**2 - truth.error**2))
        assert [one.category for one in warned] in ([], [ld.AccuracyWarning])
        assert error < 0.02 or warned
        assert error > 0.005 or not warned
        if error > max(0.005, truth.error):
            assert error / 3 < found.error < 3 * error
        errors.append(error)
    return errors


DEFAULT, REGIONS = {}, {"method": "regions", "accuracy": 0.01}


@pytest.mark.parametrize(
    "name",
    [
        "groups",
        "diamond with bond sites",
        "diamond with leaves",
        slow("pentagons with leaves"),
        slow("diamond on two grids"),
    ],
)
def test_the_default_is_right_where_regions_are_far_off(name):
    default, regions = assert_honest(known_cases()[name], DEFAULT, REGIONS)
    assert default < 0.012 and regions > 0.025


@pytest.mark.parametrize(
    "seed",  # six in a row draw one graph of each kind
    [n if 112 <= n < 118 else slow(n) for n in range(100, 130)],
)
def test_a_seeded_family(seed):
    assert_honest(drawn_case(seed, nodes=10_000)[1], DEFAULT, REGIONS)


@pytest.mark.parametrize("index", range(6))
def test_other_nodes_do_not_hide_lost_loops(index):
    matrix = list(hidden_loops().values())[index]
    assert assert_honest(Case(matrix, np.linspace(-4, 8, 25)), REGIONS, vectors=256)[0] > 0.008


@pytest.mark.parametrize(("sites", "eta"), [(1, 0.2), (3, 0.08), (5, 0.05)])
def test_slow_loops_are_not_damped_away_by_the_broader_eta(sites, eta, monkeypatch):
    monkeypatch.setattr(audit, "_SPARE_SECONDS", 0)
    matrix = with_deep_levels(subdivided(diamond(12), sites), 12**3, 10)
    options = REGIONS | {"region_size": 100}
    assert assert_honest(Case(matrix, np.linspace(-2.5, 2.5, 51), eta), options)[0] > 0.02


@pytest.mark.parametrize("x", [[0.0], np.linspace(-0.5, 0.5, 21)], ids=["on it", "around it"])
def test_a_lone_eigenvalue_in_a_gap_is_not_diluted_by_the_broader_eta(x, monkeypatch):
    monkeypatch.setattr(audit, "_BROADENINGS", [4])
    monkeypatch.setattr(Methods, "echo_time", 0)
    matrix = nx.laplacian_matrix(nx.random_regular_graph(6, 12_000, seed=0))
    assert assert_honest(Case(matrix, x), REGIONS, vectors=1024)[0] > 0.01


@pytest.mark.parametrize("points", [8, 64, 512])
@pytest.mark.parametrize("signal", [0, 1, 3])
def test_noise_is_taken_out_of_a_difference(points, signal):
    random, z, one = np.random.default_rng(0), np.arange(points) + 0.1j, np.ones(points)
    lost = random.normal(size=points)
    lost *= signal / abs(lost).mean()
    found = [Difference.of(z, lost + random.normal(size=points), one, one) for _ in range(300)]
    if signal:
        errors = np.array([one.error for one in found])
        assert errors.mean() == pytest.approx(signal, rel=0.12)
        assert 0.5 < errors.std() / np.mean([one.uncertainty for one in found]) < 1.6
    else:
        assert np.mean([one.is_resolved for one in found]) < 0.25
        assert max(one.error - 2 * one.uncertainty for one in found) < 2 * found[0].resolution


def test_points_closer_than_eta_count_once():
    def scatter(points):
        one = np.ones(points)
        return Difference.of(np.linspace(0, 10, points) + 0.5j, one, one, one).scatter

    assert scatter(10_000) == pytest.approx(scatter(100), rel=0.05)
