"""Summaries, pictures, xarray's names, CSV columns and saved results."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import xarray
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import loopy_dist as ld
from tests.compatibility.support import BOW_TIE, ETA, P, X, table

FLAGS = "converged sweeps exact check_converged check_sweeps check_exact check_stderr"
# The variables of each set of dimensions.
VARIABLES = {
    "spectrum": {
        ("x",): f"x eta density resolvent check_density check_resolvent {FLAGS}",
        ("node",): "node row",
        ("node", "x"): "local_density local_resolvent",
        ("check_node",): "check_node check_row",
        ("check_node", "x"): "check_local_density check_local_resolvent",
    },
    "percolation": {
        ("p",): "p giant_fraction mean_cluster_size other_giants check_giant_fraction "
        f"check_mean_cluster_size check_mean_cluster_size_stderr {FLAGS}",
        ("node",): "node row",
        ("size",): "size",
        ("node", "p"): "local_giant_probability local_mean_cluster_size",
        ("p", "size"): "size_distribution check_size_distribution",
        ("node", "p", "size"): "local_size_distribution",
    },
}
# The first columns, in order, and then those to be found by name.
COLUMNS = {
    "spectrum": ("x density converged", "eta resolvent_real sweeps check_density check_stderr"),
    "percolation": (
        "p giant_fraction mean_cluster_size converged",
        "sweeps check_giant_fraction check_stderr check_mean_cluster_size "
        "check_mean_cluster_size_stderr",
    ),
}


@pytest.fixture(scope="module", params=["spectrum", "percolation"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def result(kind):
    options = {"r": 1, "local": ["e", "c"], "check": True}
    if kind == "spectrum":
        return ld.spectral_density(BOW_TIE, X, eta=ETA, **options)
    return ld.percolation(BOW_TIE, P, max_size=3, **options)


def attribute(result, name):
    """What the result holds under the name of a variable or a column."""
    if name.startswith("check_"):
        return attribute(result.check, name.removeprefix("check_"))
    match name:
        case "node":
            return result.nodes
        case "row":
            return ["abcde".index(node) for node in result.nodes]
        case "size":
            return [0, 1, 2, 3]
        case "other_giants":
            return 0
        case "resolvent_real":
            return result.resolvent.real
    return getattr(result, name)


def test_the_summary(result):
    rows = {line.split()[0] for line in str(result).splitlines() if line.strip()}
    assert rows >= {type(result).__name__, "graph", "grid", "method", "converged", "exact", "check"}
    assert "5 nodes, 6 edges" in repr(result) and "neighborhoods, r = 1" in result._repr_html_()


def test_the_picture(result, kind):
    ax = Figure().subplots()
    assert result.plot(ax, label="mine") is ax
    curve = [attribute(result, name) for name in COLUMNS[kind][0].split()[:2]]
    assert any(np.array_equal(line.get_data(), curve) for line in ax.lines)
    assert any("mine" in line.get_label() for line in ax.lines)
    own = result.plot()
    assert own is not ax and own.lines
    pyplot.close(own.figure)


def test_xarray_and_zarr(result, kind):
    result.save("result.zarr")
    loaded = ld.load("result.zarr")
    assert type(loaded) is type(result) and loaded.parameters == result.parameters
    stored = xarray.open_zarr("result.zarr")
    for dataset in result.to_xarray(), loaded.to_xarray(), stored:
        for dimensions, names in VARIABLES[kind].items():
            for name in names.split():
                assert dataset[name].dims == dimensions
                assert_array_equal(dataset[name], attribute(result, name), name)
                assert_array_equal(attribute(loaded, name), attribute(result, name), name)
        common = {"kind": kind, "method": "neighborhoods", "r": 1, "seed": 0, "graph_nodes": 5}
        assert dataset.attrs.items() >= {**common, "check_method": result.check.method}.items()
    assert stored.attrs.items() >= {"loopy_dist": "result", "node_encoding": "text"}.items()
    assert stored.attrs.keys() >= {"format_version", "loopy_dist_version", "variables", "tol"}


@pytest.mark.parametrize(
    ("labels", "encoding"), [([7, 3], "integer"), (["b", "a"], "text"), ([(0, 1), 2.5], "json")]
)
def test_labels_are_saved(labels, encoding):
    ld.spectral_density(nx.path_graph(labels), X, eta=ETA, local=True).save("result.zarr")
    assert ld.load("result.zarr").nodes.tolist() == labels
    assert xarray.open_zarr("result.zarr").attrs["node_encoding"] == encoding


def test_csv(result, kind):
    result.save(Path("result.csv"))
    columns = table(Path("result.csv").read_text())
    first, others = map(str.split, COLUMNS[kind])
    assert list(columns)[: len(first)] == first
    for name in first + others:
        assert_array_equal(columns[name], attribute(result, name), name)


def test_standard_errors_are_saved():
    simulated = ld.percolation(BOW_TIE, P, method="simulation", realizations=20)
    kpm = ld.spectral_density("karate.txt", X, eta=ETA, vectors=8)
    for result, names in (simulated, ["stderr", "mean_cluster_size_stderr"]), (kpm, ["stderr"]):
        result.save("result.csv", overwrite=True)
        for name in names:
            assert_array_equal(table(Path("result.csv").read_text())[name], getattr(result, name))
            assert_array_equal(result.to_xarray()[name], getattr(result, name))


@pytest.mark.parametrize("path", ["result.csv", "result.zarr"])
def test_overwriting(result, path):
    ld.percolation(BOW_TIE, [0.5]).save(path)
    with pytest.raises(ld.InputError, match="overwrite"):
        result.save(path)
    result.save(path, overwrite=True)
    sweeps = ld.load(path).sweeps if "zarr" in path else table(Path(path).read_text())["sweeps"]
    assert_array_equal(sweeps, result.sweeps)
