"""An elimination checks itself, and what fails the check is never called exact."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.spectra import exact
from loopy_dist.spectra.neighborhoods import sweep
from loopy_dist.spectra.regions import model
from tests.spectra.magnetic import in_another_gauge, open_lattice

LATTICE, LOCAL_RESOLVENT = open_lattice(60)
X = np.array([-2, -0.37, 0, 1.234])  # at −2 and 0, pivots and eigenvalues vanish


@pytest.fixture
def inject(monkeypatch):
    """A function that makes each elimination start with an error of some size in one pivot."""
    clean = model.new_workspace

    def inject(size):
        def new_workspace(schedule, dtype):
            work = clean(schedule, dtype)
            work.front[: 64 // work.front.itemsize] = size
            return work

        monkeypatch.setattr(model, "new_workspace", new_workspace)

    return inject


@pytest.mark.parametrize("matrix", [LATTICE, in_another_gauge(LATTICE)], ids=["real", "complex"])
@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"region_size": 500}])
def test_a_fault_in_one_pivot_fails_a_spectrum(matrix, options, inject):
    inject(0.1)
    with pytest.raises(ld.RunError, match="failed its own check"):
        ld.spectral_density(matrix, X, eta=0.05, max_sweeps=3, **options)


def test_a_slight_fault_is_reported_as_the_error(inject, tmp_path):
    inject(1e-4)
    found = ld.spectral_density(LATTICE, X, eta=0.05, method="exact", store=tmp_path / "run")
    assert found.converged.all() and not found.exact
    assert 1e-5 < found.error == ld.load(tmp_path / "run").error < 1e-3


def test_a_fault_at_the_poles_of_a_function_is_an_error(inject):
    job = {"f": "inverse", "t": 0.1, "matrix": "laplacian", "method": "exact"}
    assert ld.matrix_function(LATTICE, **job).exact
    inject(1e-3)
    found = ld.matrix_function(LATTICE, **job)
    assert not found.exact and found.error[0] > 1e-5
    inject(1)
    with pytest.raises(ld.RunError, match="failed its own check"):
        ld.matrix_function(LATTICE, **job)


def test_a_fault_fails_neighborhoods_that_would_be_exact(monkeypatch):
    graph, clean = nx.barbell_graph(6, 2), sweep._new_buffers
    assert ld.spectral_density(graph, X, eta=0.05, r=1).exact

    def new_buffers(code):
        buffers = clean(code)
        buffers.front[:] = 0.5
        return buffers

    monkeypatch.setattr(sweep, "_new_buffers", new_buffers)
    with pytest.raises(ld.RunError, match="failed its own check"):
        ld.spectral_density(graph, X, eta=0.05, r=1, max_sweeps=20)


def test_rounding_within_tol_is_reported_and_not_called_exact():
    found = ld.spectral_density(LATTICE, X, eta=1e-6, method="exact", local=True)
    expected = LOCAL_RESOLVENT(X + 1e-6j).imag / -np.pi
    error = (abs(found.local_density - expected).sum(axis=0) / expected.sum(axis=0)).max()
    assert found.converged.all() and not found.exact
    assert found.error / 5 < error < 5 * found.error


def test_eigenvalues_take_over_where_rounding_spoils_the_elimination(monkeypatch):
    monkeypatch.setattr(exact, "_SECONDS_FOR_STABILITY", 0)  # as for a larger lattice
    lattice, local_resolvent = open_lattice(36)
    found = ld.spectral_density(lattice, X, eta=1e-9, method="exact", local=True)
    assert found.exact
    np.testing.assert_allclose(found.local_density, local_resolvent(X + 1e-9j).imag / -np.pi, 1e-4)
