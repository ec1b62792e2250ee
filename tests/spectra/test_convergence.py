import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld

GRAPHS = {
    "ring": nx.cycle_graph(200),  # turns slowly about its fixed point
    "small world": nx.watts_strogatz_graph(300, 4, 0.05, seed=2),
    "hubs": nx.powerlaw_cluster_graph(300, 2, 0.4, seed=2),
}


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("name", GRAPHS)
def test_converged_points_lie_within_tol_of_a_tight_run(name, blocks):
    options = {"x": np.linspace(-2.5, 3, 15), "eta": 0.08, "r": 1, "max_sweeps": 5000}
    tight = ld.spectral_density(GRAPHS[name], tol=1e-9, local=True, **options)
    assert tight.converged.all()
    for tol in (1e-2, 1e-4):
        total = ld.spectral_density(GRAPHS[name], tol=tol, blocks=blocks, **options)
        assert total.converged.all() and total.sweeps.sum() < tight.sweeps.sum()
        assert (np.abs(total.density - tight.density) <= tol * tight.density).all()
    for local, rows in ((True, slice(None)), ([150, 7], [150, 7])):
        loose = ld.spectral_density(GRAPHS[name], tol=1e-3, local=local, blocks=blocks, **options)
        expected = tight.local_density[rows]
        errors = np.abs(loose.local_density - expected).mean(axis=0)
        assert (errors <= 1e-3 * expected.mean(axis=0)).all()


def test_points_out_of_sweeps_are_returned_flagged_with_one_warning():
    with pytest.warns(ld.ConvergenceWarning, match="1 of 2 grid points") as caught:
        result = ld.spectral_density(GRAPHS["ring"], [0.3, 50.0], eta=0.001, r=0, max_sweeps=20)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.converged.tolist() == [False, True]
    assert result.sweeps[0] == 20 and np.isfinite(result.density).all()


@pytest.mark.slow
def test_on_pgp_at_a_small_eta(data):
    graph = ld.read_graph(data / "graphs/PGPgiantcompo.graph")
    options = {"x": np.array([-2.5, 0.0, 1.3, 3.0]), "eta": 0.01, "r": 1}
    loose, tight = (ld.spectral_density(graph, tol=tol, **options) for tol in (1e-3, 2e-5))
    assert loose.converged.all() and tight.converged.all()
    np.testing.assert_allclose(loose.density, tight.density, rtol=1e-3)
