"""`.local_error` of a spectrum, against dense eigenvectors."""

import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.spectra import audit, choose, node_audit
from tests.spectra.test_entries import assert_truthful, network

X, ETA, EDGES = np.linspace(0, 12, 61), 0.1, network(1500)
OPTIONS = {"eta": ETA, "matrix": "laplacian"}


@pytest.fixture(scope="module")
def exact():
    whole = EDGES.toarray()
    values, vectors = np.linalg.eigh(np.diag(whole.sum(axis=1)) - whole)
    return vectors**2 @ (ETA / np.pi / ((X - values[:, None]) ** 2 + ETA**2))


def errors_of(found, exact):
    return abs(found.local_density - exact).sum(axis=1) / exact.sum(axis=1)


@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
@pytest.mark.parametrize("is_costly", [False, True], ids=["at eta", "broadened and capped"])
def test_regions(is_costly, exact, monkeypatch):
    if is_costly:
        monkeypatch.setattr(audit, "_BROADENINGS", (2,))
        cheapest = node_audit.NodeAudit.of
        monkeypatch.setattr(node_audit.NodeAudit, "of", lambda kpm, _: cheapest(kpm, 0))
        monkeypatch.setattr(audit.Methods, "echo_time", 1)
    found = ld.spectral_density(EDGES, X, region_size=100, local=True, **OPTIONS)
    true = errors_of(found, exact)
    assert true.mean() > 0.02 and not found.local_error[-12:].any()
    assert_truthful(found.local_error, true, np.diff(EDGES.indptr), exact.sum(axis=1))
    assert "at the worst node" in repr(found)


def test_a_few_nodes_are_each_measured_in_the_order_asked(exact, processes):
    rows = [700, 0, 1505, 700, 31]
    with pytest.warns(ld.AccuracyWarning):
        found = ld.spectral_density(
            EDGES, X, r=1, local=rows, accuracy=0.01, client=processes, **OPTIONS
        )
    np.testing.assert_allclose(
        found.local_error, errors_of(found, exact[rows]), rtol=0.4, atol=3e-3
    )


def test_exact_kpm_and_unmeasured(exact):
    rows = [0, 700]
    assert ld.spectral_density(
        EDGES, X, local=rows, method="exact", **OPTIONS
    ).local_error.tolist() == [0, 0]
    found = ld.spectral_density(EDGES, X, local=rows, method="kpm", tol=0.05, **OPTIONS)
    ratios = found.local_error / errors_of(found, exact[rows])
    assert ((ratios > 0.3) & (ratios < 5)).all()
    named = ld.spectral_density(EDGES, X[:3], local=rows, r=0, **OPTIONS)
    assert named.local_error is None and "node error  not measured" in repr(named)


@pytest.mark.parametrize("is_affordable", [True, False])
def test_the_default_leaves_regions_whose_nodes_fail(is_affordable, exact, monkeypatch):
    fallback = {"method": "exact", "reason": "regions failed"}
    chosen = {"method": "regions", "region_size": 100, "reason": "quick", "fallback": fallback}
    monkeypatch.setattr(choose, "choose_for_density", lambda _: chosen)
    options = {"local": True, "accuracy": 0.03, **OPTIONS}
    if is_affordable:
        found = ld.spectral_density(EDGES, X, **options)
        assert found.exact and errors_of(found, exact).max() < 1e-6 and not found.local_error.any()
    else:
        monkeypatch.setattr(audit, "FALLBACK_SECONDS", 0)
        with pytest.warns(ld.AccuracyWarning, match="Single nodes are off by about"):
            assert ld.spectral_density(EDGES, X, **options).method == "regions"
