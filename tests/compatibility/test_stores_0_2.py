"""The stores that release 0.2.0 wrote open whole, and the calls that made them still work there."""

import sys
import zipfile
from pathlib import Path

import fsspec
import networkx as nx
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal
from pytest import approx
from scipy.linalg import expm

import loopy_dist as ld
from tests.compatibility import support as true
from tests.compatibility.stored_calls import (
    CALLS,
    CONTACTS,
    GRAPHS,
    INTERRUPTED,
    LONG_P,
    LONG_X,
    PRESENT,
    TILED_URL,
    T,
    public_values,
)
from tests.compatibility.support import ETA, KARATE, P, X

pytestmark = pytest.mark.filterwarnings(
    "ignore::loopy_dist.AccuracyWarning", "ignore::loopy_dist.ConvergenceWarning"
)
ARCHIVE = Path(__file__).parent.parent / "fixtures" / "stores-0.2.0.zip"
SAVED = [name for name in CALLS if not name.startswith("threshold")]


def old(name):
    """Unpack a store into the test's folder."""
    with zipfile.ZipFile(ARCHIVE) as archive:
        keys = [key for key in archive.namelist() if key.startswith(f"{name}.zarr/")]
        archive.extractall(members=keys)
    return f"{name}.zarr"


def recorded(name):
    with zipfile.ZipFile(ARCHIVE) as archive, archive.open(f"values/{name}.npz") as file:
        return dict(np.load(file))


def assert_as_recorded(result, name):
    found = public_values(result)
    for key, values in recorded(name).items():
        if values.dtype.kind in "fc":  # some are computed as the store is opened
            assert found[key] == approx(values, rel=1e-12, abs=1e-15, nan_ok=True), key
        else:
            assert_array_equal(found[key], values, err_msg=key, strict=True)


def files_in(store):
    return {path: path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}


def call_on(name, store):
    if name == "model" and sys.version_info[:2] != (3, 11):
        pytest.skip("a model's run resumes only under the Python that began it, 3.11")
    return CALLS[name](store=store)


@pytest.fixture
def tiled_url():
    """The tiled graph, at the address that the runs on it have noted."""
    memory = fsspec.filesystem("memory")
    memory.put(old("graphs/tiled"), TILED_URL, recursive=True)
    yield
    memory.rm(TILED_URL, recursive=True)


def local_resolvent(matrix, x, eta):
    return np.transpose(
        [np.linalg.inv(z * np.eye(len(matrix)) - matrix).diagonal() for z in x + 1j * eta]
    )


@pytest.mark.parametrize("name", GRAPHS)
def test_graphs(name):
    graph, matrix = ld.read_graph(old(f"graphs/{name}")), GRAPHS[name]
    self_energy = X + 20j - 1 / local_resolvent(matrix, X, 20)
    # These two read the tiles, where there are any. So wide a broadening hides long loops.
    for options in {"region_size": 40}, {"r": 2, "blocks": 2}:
        result = ld.spectral_density(graph, X, eta=20, local=True, tol=1e-6, **options)
        assert X + 20j - 1 / result.local_resolvent == approx(self_energy, rel=0.02)
    assert graph.nodes.tolist() == list(range(len(matrix)))
    assert_array_equal(graph.matrix.toarray(), matrix, strict=True)


@pytest.mark.parametrize("name", CALLS)
def test_finished_runs_open_whole(name):
    store = old(f"finished/{name}")
    status = ld.Run(store).status()
    assert status["state"] == "finished" and status["points_done"] == status["points"]
    assert_as_recorded(ld.load(store), name)
    assert_as_recorded(ld.Run(store).result(), name)


@pytest.mark.parametrize("name", SAVED)
def test_saved_results_open_whole_and_can_be_saved_again(name):
    store = old(f"saved/{name}")
    result = ld.load(store)
    assert_as_recorded(result, name)
    assert result.method in str(result)
    dataset = xarray.open_zarr(store, chunks=None)
    for key, values in recorded(name).items():
        if key.startswith("xarray."):
            assert_array_equal(dataset[key.removeprefix("xarray.")].values.tolist(), values)
    result.save("again.zarr")
    assert_as_recorded(ld.load("again.zarr"), name)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "callable-default"])
def test_repeating_a_finished_call_returns_what_is_stored(name, tiled_url):
    store = old(f"finished/{name}")
    before = files_in(store)
    assert_as_recorded(call_on(name, store), name)
    assert files_in(store) == before


def test_a_callables_store_is_not_harmed_by_repeating_its_call():
    """It has only a digest of some values of the callable, so the call is refused."""
    store = old("finished/callable-default")
    with pytest.raises(ld.InputError, match="another store"):
        call_on("callable-default", store)
    assert_as_recorded(ld.load(store), "callable-default")


def assert_ends_as_recorded(store, name):
    """Within the tolerance of the call, or else the noise of its method."""
    found, wanted = public_values(ld.load(store)), recorded(name)
    tolerance = {"contacts-simulation": 0.05, "heat-kpm": 0.02, "heat-regions": 0.01}.get(
        name, 2e-3
    )
    keys = """threshold density group_density trace diagonal giant_fraction mean_cluster_size
        outbreak_size local_infection_probability local_influence giant local_giant"""
    compared = wanted.keys() & keys.split()
    assert compared and found.get("method") == wanted.get("method")
    for key in compared:
        assert found[key] == approx(wanted[key], rel=tolerance, abs=tolerance / 2), key


@pytest.mark.parametrize("name", INTERRUPTED)
def test_repeating_an_interrupted_call_finishes_it(name, tiled_url):
    store = old(f"interrupted/{name}")
    assert ld.Run(store).status()["state"] == "interrupted"
    with pytest.raises(ld.InputError, match="interrupted"):
        ld.load(store)
    call_on(name, store)
    assert_ends_as_recorded(store, name)


@pytest.mark.parametrize("name", [name for name in INTERRUPTED if name != "model"])
def test_the_resume_command_finishes_an_interrupted_run(name, command, tiled_url):
    store = old(f"interrupted/{name}")
    command(f"resume {store}")
    assert_ends_as_recorded(store, name)


def test_the_finished_points_of_an_interrupted_run(command):
    store = old("interrupted/percolation-default")
    part = true.table(command(f"export {store} --partial", status=3).out)
    assert 0 < len(part["p"]) == ld.Run(store).status()["points_done"] < 49
    assert part["giant_fraction"] == approx(giant_among_triangles(part["p"]), abs=2e-4)


def test_more_sweeps_carry_on_flagged_points():
    store = old("finished/percolation-flagged")
    assert not ld.load(store).converged.all()
    result = CALLS["percolation-flagged"](store=store, max_sweeps=1000)
    assert result.converged.all()
    assert result.giant_fraction == approx(giant_among_triangles(LONG_P), abs=2e-4)


# The recorded values are also the right ones.


def finished(name):
    return ld.load(old(f"finished/{name}"))


def giant_among_triangles(p):
    """On the infinite tree of triangles, two at each node."""
    neither, one = (
        (1 - p) ** 2,
        2 * p * (1 - p) ** 2,
    )  # how many of the other two corners are reached
    return 1 - np.minimum(neither / (1 - neither - one), 1) ** 2


def test_the_spectra_are_right():
    for name, x in ("groups-default", X), ("groups-regions", LONG_X):
        result, local = finished(name), true.local_density(KARATE, x)
        low = np.array(KARATE) < 17
        assert result.groups.tolist() == ["high", "low"]
        assert result.group_density == approx(np.array([local[~low].mean(0), local[low].mean(0)]))
    resolvent = local_resolvent(GRAPHS["complex"], X, ETA)
    assert finished("complex-default").local_resolvent == approx(resolvent)
    resolvent = local_resolvent(GRAPHS["tiled"], LONG_X, 1.0)
    assert finished("tiles").resolvent == approx(resolvent.mean(axis=0), rel=0.05)


def test_the_functions_are_right():
    laplacian = nx.laplacian_matrix(KARATE).toarray()
    diagonal = np.transpose([expm(-t * laplacian).diagonal() for t in T])
    for name in "heat-default", "heat-kpm", "heat-regions":
        assert finished(name).diagonal == approx(diagonal, rel=0.01)
    values = np.linalg.eigvalsh(nx.to_numpy_array(KARATE))
    assert finished("count-default").trace == approx([sum(values < t) for t in (-1.5, 0.1, 3)])


def test_the_thresholds_are_right():
    p = finished("threshold-default")
    assert 2 * (p + p**2 - p**3) == approx(1, rel=1e-5)
    assert finished("threshold-sites") == approx(1 / (2 * 0.8), rel=1e-5)
    assert finished("threshold-infinite-default") == np.inf
    arcs = list(KARATE.to_directed().edges)
    non_backtracking = [[b == c and a != d for c, d in arcs] for a, b in arcs]
    assert 1 / finished("threshold-karate") == approx(
        max(np.linalg.eigvals(non_backtracking).real), rel=1e-5
    )


def test_percolation_and_the_model_are_right():
    result = finished("percolation-default")
    assert result.giant_fraction == approx(giant_among_triangles(result.p), abs=2e-4)
    risks = true.risks(CONTACTS, "a", lambda weight: 1 - (1 - P) ** weight, PRESENT)
    assert finished("contacts-default").local_infection_probability == approx(risks, abs=1e-4)
    assert finished("contacts-simulation").local_infection_probability == approx(risks, abs=0.04)
    risks = true.risks(CONTACTS, "a", lambda weight: P * weight, dict.fromkeys(CONTACTS, P))
    assert finished("probabilities").outbreak_size == approx(risks.sum(axis=0), abs=1e-3)
    message = np.ones(len(LONG_P))
    for _ in range(2000):
        message = 1 - (1 - LONG_P * message) ** 3
    assert finished("model").giant == approx(1 - (1 - LONG_P * message) ** 4, abs=1e-4)
