import json
import shutil
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import loopy_dist as ld
from loopy_dist.results import contents, saving
from loopy_dist.storage.arrays import StoredArray, write_array
from loopy_dist.storage.location import Location
from tests.results import examples

FIXTURES = Path(__file__).parent.parent / "fixtures"
both = pytest.mark.parametrize("make", [examples.spectrum, examples.percolation])


@both
def test_a_store_loads_back_the_same(make, tmp_path):
    result = make()
    result.save(tmp_path / "r.zarr")
    loaded = ld.load(tmp_path / "r.zarr")
    assert type(loaded) is type(result)
    assert repr(loaded) == repr(result)
    xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    xr.testing.assert_identical(loaded.check.to_xarray(), result.check.to_xarray())


@both
@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_store_without_warnings(make, tmp_path):
    result = make()
    result.save(tmp_path / "r.zarr")
    opened = xr.open_zarr(tmp_path / "r.zarr").load()
    xr.testing.assert_equal(opened, result.to_xarray())
    assert opened.node.values.tolist() == result.nodes.tolist()
    assert opened.attrs["method"] == "neighborhoods"
    assert opened.attrs["r"] == result.parameters["r"]


@both
@pytest.mark.parametrize("source", ["memory", "a run", "an earlier release"])
def test_xarray_takes_no_lost_chunk_for_data(make, source, tmp_path):
    result, path = make(), tmp_path / "r.zarr"
    if source == "a run":  # its per-node arrays are copied chunk by chunk
        run = Location(str(tmp_path / "run"))
        write_array(run, "local", examples.LOCAL_RESOLVENT, (3, 2))
        result = examples.spectrum(local=StoredArray(run, "local"))
    elif source == "an earlier release":
        result = ld.load(FIXTURES / f"{result.to_xarray().kind}-v1.zarr")
    result.save(path)
    for chunks in list(path.glob("*/c")):
        shutil.rmtree(chunks)
    whole, lost = result.to_xarray(), xr.open_zarr(path)
    assert lost.variables.keys() == whole.variables.keys()
    for name, variable in lost.variables.items():
        values, kind = variable.values, whole[name].dtype.kind
        if kind in "fc":
            assert np.isnan(values.real).all() and (kind == "f" or np.isnan(values.imag).all())
        elif kind == "i":
            assert (values == np.iinfo(whole[name].dtype).min).all()
        else:
            assert set(values.tolist()) == {False if kind == "b" else ""}
    with pytest.raises(ld.InputError, match="is missing"):
        ld.load(path)


def test_values_that_equal_the_fill_are_data(tmp_path):
    labels = [-(2**63), 0, 2**53 + 1, 2**63 - 1]
    unknown = np.full((4, 5), complex(np.nan, np.nan))
    examples.spectrum(labels=labels, local=unknown).save(tmp_path / "r.zarr")
    for opened in ld.load(tmp_path / "r.zarr").to_xarray(), xr.open_zarr(tmp_path / "r.zarr"):
        assert opened.node.values.tolist() == labels and opened.local_density.isnull().all()
        assert (opened.sweeps.dtype, opened.converged.dtype) == (np.int64, bool)


@pytest.mark.parametrize("labels", [[(0, 1), (1, 0), (2, 2), (3, 3)], [1, "1", 2.5, 2**70]])
def test_labels_keep_their_types(labels, tmp_path):
    examples.spectrum(labels=labels).save(tmp_path / "r.zarr")
    loaded = ld.load(tmp_path / "r.zarr")
    assert loaded.nodes.tolist() == labels
    assert loaded.to_xarray().node.values.tolist() == labels


def test_a_table_keeps_every_digit_and_holds_no_labels(tmp_path):
    examples.spectrum(converged=(1, 0, 1, 1, 1)).save(tmp_path / "s.csv")
    table = pd.read_csv(tmp_path / "s.csv")
    assert list(table)[:3] == ["x", "density", "converged"]
    density = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_array_equal(density, examples.spectrum().density)
    assert table.converged.tolist() == [1, 0, 1, 1, 1]
    assert "=" not in (tmp_path / "s.csv").read_text()
    examples.percolation().save(tmp_path / "p.csv")
    assert (tmp_path / "p.csv").read_text().startswith("p,giant_fraction,mean_cluster_size,conv")
    assert np.loadtxt(tmp_path / "p.csv", delimiter=",", skiprows=1)[1, 2] == np.inf


def test_large_arrays_are_never_read_whole(tmp_path, monkeypatch):
    run = Location(str(tmp_path / "run"))
    write_array(run, "local", examples.LOCAL_RESOLVENT, (3, 2))
    sizes, read = [], StoredArray.__getitem__

    def spy(self, selection):
        values = read(self, selection)
        sizes.append(values.size * (self.shape == (4, 5)))
        return values

    monkeypatch.setattr(StoredArray, "__getitem__", spy)
    monkeypatch.setattr(contents, "_MOST_BYTES_LOADED", 0)
    spectrum = examples.spectrum(local=StoredArray(run, "local"))
    spectrum.save(tmp_path / "r.zarr")
    loaded = ld.load(tmp_path / "r.zarr")
    assert repr(loaded) == repr(examples.spectrum())
    dataset = loaded.to_xarray()
    assert max(sizes) == 6
    expected = examples.spectrum().local_density
    for lazy in (spectrum.local_density, loaded.local_density):
        assert (lazy.shape, lazy.dtype) == ((4, 5), np.float64)
        np.testing.assert_array_equal(lazy[1:3, 2], expected[1:3, 2])
        np.testing.assert_array_equal(np.asarray(lazy), expected)
    np.testing.assert_array_equal(dataset.local_density.sel(node="NA"), expected[3])


@pytest.mark.parametrize("name", ["r.csv", "r.zarr"])
def test_nothing_is_replaced_unless_asked(name, tmp_path):
    examples.spectrum().save(tmp_path / name)
    with pytest.raises(ld.InputError, match="exists"):
        examples.percolation().save(tmp_path / name)
    examples.percolation().save(tmp_path / name, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    read = ld.load if name.endswith("zarr") else pd.read_csv
    assert len(read(tmp_path / name).giant_fraction) == 5


@pytest.mark.parametrize("name", ["r.csv", "r.zarr"])
def test_a_failed_save_leaves_the_old_result(name, tmp_path, monkeypatch):
    def snapshot():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def disk_full(*_):
        raise OSError("No space left on device")

    examples.spectrum().save(tmp_path / name)
    before = snapshot()
    monkeypatch.setattr(contents, "write_root", disk_full)
    monkeypatch.setattr(saving, "csv_text", disk_full)
    with pytest.raises(OSError, match="No space"):
        examples.percolation().save(tmp_path / name, overwrite=True)
    assert snapshot() == before


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("r.txt", "must end in"),
        ("missing/r.csv", "no folder"),
        ("missing/r.zarr", "no folder"),
        ("mine.zarr", "not a saved result"),
        ("folder.csv", "not a plain file"),
        ("n" * 300 + ".csv", "too long"),
    ],
)
def test_bad_paths(name, cause, tmp_path):
    (tmp_path / "mine.zarr" / "thesis").mkdir(parents=True)
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(ld.InputError, match=cause):
        examples.spectrum().save(tmp_path / name, overwrite=True)
    assert (tmp_path / "mine.zarr" / "thesis").exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda root: (root / "density/c/0").unlink(),
        lambda root: (root / "local_resolvent/c/0/0").write_bytes(b"short"),
        lambda root: (root / "node/c/0").write_bytes(b""),
        lambda root: (root / "x/c/0").write_bytes(bytes(43) + b"\1"),
        lambda root: shutil.rmtree(root / "check_stderr"),
    ],
)
def test_damage_is_an_error(damage, tmp_path):
    examples.spectrum().save(tmp_path / "r.zarr")
    damage(tmp_path / "r.zarr")
    with pytest.raises(ld.InputError, match="damaged"):
        ld.load(tmp_path / "r.zarr")


def test_load_says_what_it_found(tmp_path):
    examples.spectrum().save(tmp_path / "newer.zarr")
    root = json.loads((tmp_path / "newer.zarr/zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (tmp_path / "newer.zarr/zarr.json").write_text(json.dumps(root))
    ld.read_graph(np.eye(2)).save(tmp_path / "graph.zarr")
    causes = {
        "newer.zarr": "upgrade",
        "graph.zarr": "read_graph",
        "r.csv": "table",
        "no": "no saved",
    }
    for name, cause in causes.items():
        with pytest.raises(ld.InputError, match=cause):
            ld.load(tmp_path / name)
    assert not (tmp_path / "no").exists()


@both
def test_results_of_format_version_1_still_open(make):
    result = make()
    loaded = ld.load(FIXTURES / f"{result.to_xarray().kind}-v1.zarr")
    xr.testing.assert_allclose(loaded.to_xarray(), result.to_xarray())
    assert loaded.parameters == result.parameters
    assert loaded.check.parameters == result.check.parameters


def test_a_graph_of_format_version_1_still_opens():
    graph = ld.read_graph(FIXTURES / "graph-v1.zarr")
    assert graph.nodes.tolist() == ["a", "b", "=c", "alone"]
    expected = [[3, 1, 0, 0], [1, 0, -2.5, 0], [0, -2.5, 0, 0], [0, 0, 0, 0]]
    assert graph.matrix.toarray().tolist() == expected


def test_a_label_that_is_not_unicode(tmp_path):
    with pytest.raises(ld.InputError, match="not valid Unicode"):
        ld.read_graph(nx.Graph([("a", "b\udc80")])).save(tmp_path / "g.zarr")
    assert not any(tmp_path.iterdir())


def test_a_store_may_have_the_longest_legal_name(tmp_path):
    path = tmp_path / ("a" * 245 + ".zarr")
    examples.spectrum().save(path)
    np.testing.assert_array_equal(ld.load(path).density, examples.spectrum().density)
    with pytest.raises(ld.InputError, match="cannot write"):
        examples.spectrum().save(tmp_path / ("a" * 300 + ".zarr"))


def test_loading_a_spectrum_needs_no_numba():
    program = "import sys, loopy_dist as ld; print(ld.load(sys.argv[1]), 'numba' in sys.modules)"
    command = [sys.executable, "-c", program, FIXTURES / "spectrum-v1.zarr"]
    assert subprocess.check_output(command, text=True).split()[-1] == "False"
