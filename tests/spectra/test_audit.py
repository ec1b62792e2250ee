"""When the audit runs, what the summary says of it, and the run that falls back after it."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.engine import sweeping
from loopy_dist.engine.driver import Driver
from loopy_dist.engine.job import Start
from loopy_dist.spectra import audit, choose
from loopy_dist.spectra.audit import Trial
from tests.spectra.hard_graphs import cubic

SIDE, ETA = 14, 0.05
X = np.linspace(-6, 6, 41)
LINE = 2 * np.cos(2 * np.pi * np.arange(SIDE) / SIDE)
EIGENVALUES = np.add.outer(np.add.outer(LINE, LINE), LINE).ravel()
CUBE = ld.read_graph(cubic(SIDE))

pytestmark = pytest.mark.filterwarnings("error::loopy_dist.AccuracyWarning")


def true_error(found):
    exact = (1 / (found.x + 1j * found.eta - EIGENVALUES[:, None])).mean(axis=0).imag / -np.pi
    return abs(found.density - exact).sum() / exact.sum()


def summary(result):
    return " ".join(repr(result).split())


@pytest.fixture
def regions_first(monkeypatch):
    """So small a graph would otherwise be solved exactly."""

    def with_regions(methods):
        other = "kpm" if methods.problem.selected is None else "exact"
        fallback = {"method": other, "reason": "second"}
        return {"method": "regions", "region_size": 50, "reason": "first", "fallback": fallback}

    monkeypatch.setattr(choose, "choose_for_density", with_regions)


@pytest.mark.parametrize("method", [{"region_size": 50}, {"r": 0}])
def test_accuracy_calls_for_an_audit(method):
    with pytest.warns(ld.AccuracyWarning, match="more than the 3% aimed at"):
        found = ld.spectral_density(CUBE, X, eta=ETA, accuracy=0.03, **method)
    assert 0.5 < found.error / true_error(found) < 2
    assert "audit against KPM at eta = 0." in summary(found)


def test_a_loose_accuracy_gives_the_error_without_a_warning():
    found = ld.spectral_density(CUBE, X, eta=0.3, accuracy=0.5, region_size=50)
    assert 0.5 < found.error / true_error(found) < 2


@pytest.mark.parametrize("method", [{"region_size": 50}, {"r": 0}])
def test_no_costly_audit_runs_unasked(method):
    found = ld.spectral_density(CUBE, X, eta=ETA, **method)
    assert found.error is None and "not measured: no audit ran" in summary(found)


def test_a_cheap_audit_runs_unasked():
    with pytest.warns(ld.AccuracyWarning):
        found = ld.spectral_density(CUBE, np.linspace(-6, 6, 1000), eta=0.3, region_size=300)
    assert 0.5 < found.error / true_error(found) < 2


def test_a_check_measures_the_error_at_the_same_eta():
    with pytest.warns(ld.AccuracyWarning, match="by the check"):
        found = ld.spectral_density(CUBE, X, eta=ETA, r=0, check=True)
    assert found.error == pytest.approx(true_error(found), rel=0.05)


def test_an_audit_that_cannot_be_afforded_is_announced(monkeypatch):
    monkeypatch.setattr(audit, "_PATIENCE_SECONDS", 0)
    with pytest.warns(ld.AccuracyWarning, match="could not be confirmed"):
        found = ld.spectral_density(CUBE, X, eta=1e-3, accuracy=0.01, region_size=50, tol=0.1)
    assert found.error is None


def test_an_unconverged_trial_measures_nothing_until_it_is_resumed(tmp_path):
    options = {"eta": 0.3, "accuracy": 0.5, "region_size": 50, "store": tmp_path / "run.zarr"}
    with pytest.warns(ld.ConvergenceWarning), pytest.warns(ld.AccuracyWarning, match="confirmed"):
        found = ld.spectral_density(CUBE, X, max_sweeps=1, **options)
    assert found.error is None
    found = ld.spectral_density(CUBE, X, **options)
    assert 0.5 < found.error / true_error(found) < 2


def test_exact_results_have_no_error():
    for options in {}, {"r": 0}, {"region_size": 5, "accuracy": 0.001}:
        found = ld.spectral_density(nx.balanced_tree(2, 5), X, eta=ETA, **options)
        assert found.exact and found.error == 0


def test_few_vectors_are_warned_of_only_against_an_accuracy():
    assert ld.spectral_density(CUBE, X, eta=ETA, vectors=4).error > 0.02
    with pytest.warns(ld.AccuracyWarning, match="more vectors"):
        ld.spectral_density(CUBE, X, eta=ETA, vectors=4, accuracy=0.01)


@pytest.mark.parametrize("method", [{"method": "exact"}, {"r": 0}])
def test_the_summary_says_when_eta_is_below_the_level_spacing(method):
    graph, x = nx.random_regular_graph(3, 300, seed=0), np.linspace(-3, 3, 201)
    assert "below the spacing" in summary(ld.spectral_density(graph, x, eta=0.004, **method))
    assert "below the spacing" not in summary(ld.spectral_density(graph, x, eta=0.05, **method))


def test_rejected_regions_give_way_on_worker_processes(regions_first, processes, tmp_path):
    options = {"eta": ETA, "store": tmp_path / "run.zarr", "client": processes, "blocks": 2}
    found = ld.submit(ld.spectral_density, CUBE, X, **options).result()
    assert (found.method, found.parameters["reason"]) == ("kpm", "second")
    assert true_error(found) < 0.015 and found.error < 0.01
    found.save(tmp_path / "result.zarr")
    for name in "run.zarr", "result.zarr":
        assert summary(ld.load(tmp_path / name)) == summary(found)
    assert found.to_xarray().attrs["error"] == found.error


def test_the_fallback_gives_every_node(regions_first):
    found = ld.spectral_density(CUBE, X[:8], eta=ETA, local=True)
    assert found.method == "exact" and true_error(found) < 1e-9
    np.testing.assert_allclose(found.local_density, np.tile(found.density, (SIDE**3, 1)))


def test_a_resumed_run_keeps_its_audit(regions_first, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("power cut")

    def fail_at_the_points(driver, stage, *inputs, run=Driver.run):
        return (fail if stage.name == "points" else run)(driver, stage, *inputs)

    options = {"eta": ETA, "store": tmp_path / "run.zarr"}
    with monkeypatch.context() as patch, pytest.raises(Exception, match="power cut"):
        patch.setattr(Driver, "run", fail_at_the_points)
        ld.spectral_density(CUBE, X, **options)
    monkeypatch.setattr(sweeping.Sweeper, "sweep", fail)
    found = ld.spectral_density(CUBE, X, **options)
    assert found.method == "kpm" and true_error(found) < 0.015


def test_points_from_before_an_audit_are_not_the_fallbacks(regions_first, tmp_path, monkeypatch):
    options = {"eta": ETA, "store": tmp_path / "run.zarr"}
    with monkeypatch.context() as patch, pytest.warns(UserWarning):
        patch.setattr(Start, "fits", lambda *_: False)
        ld.spectral_density(CUBE, X, max_sweeps=1, **options)
    with pytest.warns(ld.AccuracyWarning):
        found = ld.spectral_density(CUBE, X, **options)
    assert (found.method, found.error) == ("regions", None)


@pytest.mark.parametrize("local", [False, [9, 2, 9]])
def test_the_grid_takes_over_the_points_of_its_trial(local, monkeypatch, tmp_path):
    options = {"eta": 0.3, "region_size": 50, "local": local}
    monkeypatch.setattr(audit, "_BROADENINGS", [1])
    monkeypatch.setattr(audit, "_cheap_audit", lambda *_: None)
    expected, left, sweep = ld.spectral_density(CUBE, X, **options), [], sweeping.Sweeper.sweep

    def counting(sweeper):
        left.append(len(sweeper.progress.pending))
        sweep(sweeper)

    monkeypatch.setattr(sweeping.Sweeper, "sweep", counting)
    found = ld.spectral_density(CUBE, X, accuracy=0.9, store=tmp_path / "run.zarr", **options)
    assert len(left) == 2 and min(left) > 0 and sum(left) == len(X)
    np.testing.assert_allclose(found.density, expected.density, rtol=1e-3)
    if local:
        np.testing.assert_allclose(found.local_density, expected.local_density, rtol=1e-3)


def test_a_trial_stands_for_every_point_at_its_own_eta():
    grid = np.r_[np.linspace(0, 4, 400) + 0.05j, np.linspace(0, 400, 5) + 30j]
    trial = Trial.of(np.random.default_rng(0).permutation(grid), 4)
    fine = trial.z.imag < 1
    assert trial.weights[fine].sum() == 400 and fine.sum() == 11
    assert (trial.z.imag[fine] == 0.2).all() and (trial.broadening[fine] == 4).all()
    assert set(trial.z[~fine]) == set(grid[400:]) and (trial.broadening[~fine] == 1).all()
