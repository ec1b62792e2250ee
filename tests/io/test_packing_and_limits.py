import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io

from loopy_dist.errors import InputError
from loopy_dist.io.reading import read_graph
from tests.io.support import edges_of, saved

TEXT = b"1 2\n2 3\n"
PATH = {(1, 2): 1, (2, 3): 1}


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:bz2") as archive:
        for name in ("net/README.net", "net/meta.net", "net/out.net"):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKERS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    tarred,
    lambda content: zipped({"a/": "", "a/x.txt": content, "readme.html": "", "__MACOSX/x": ""}),
]


@pytest.mark.parametrize("pack", PACKERS)
def test_packed_files(read, pack):
    assert edges_of(read(pack(TEXT))) == PATH
    with pytest.raises(InputError, match="truncated or damaged"):
        read(pack(TEXT)[:-9])
    bomb = pack(TEXT * 200_000)
    with pytest.raises(InputError, match=r"decompressed size.*limit_factor"):
        read(bomb, limit_factor=1e-3)
    assert edges_of(read(bomb)) == PATH


def test_an_archive_of_several_files(read):
    content = zipped({"net/nodes.csv": "1\n2\n3\n", "net/edges.csv": TEXT})
    with pytest.raises(InputError, match=r"several files.*variable"):
        read(content)
    assert edges_of(read(content, variable="edges.csv")) == PATH


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT))))
    assert edges_of(read_graph("-")) == PATH
    with pytest.raises(InputError, match="standard input: the file is empty"):
        read_graph("-")


def test_missing_file_and_plain_folder(tmp_path):
    with pytest.raises(InputError, match=r"absent\.txt: there is no such file"):
        read_graph(tmp_path / "absent.txt")
    with pytest.raises(InputError, match="no saved graph"):
        read_graph(tmp_path)


@pytest.mark.parametrize("nodes", [2 * 10**9, 10**30])
@pytest.mark.parametrize(
    "text",
    [
        "%%MatrixMarket matrix coordinate real symmetric\n{0} {0} 1\n2 1 1\n",
        "%%MatrixMarket matrix array real general\n{0} {0}\n1\n",
        "*Vertices {0}\n*Edges\n1 2\n",
        "{0} 1\n2\n1\n",
    ],
)
def test_declared_sizes_are_checked_before_allocating(read, text, nodes):
    with pytest.raises(InputError, match=r"declares .* nodes.*limit"):
        read(text.format(nodes), "x.graph", limit_factor=0.01)


def test_line_length(read):
    text = "a b\nb " + "c" * 100_000
    with pytest.raises(InputError, match="line 2: the line is too long"):
        read(text, limit_factor=1e-3)
    assert len(read(text).nodes) == 3


@pytest.mark.parametrize(
    "text",
    [
        "graph [ node [ id 1 ] " + "a [ " * 150 + "]" * 151,
        '<graphml><graph><node id="1"/>' + "<a>" * 150 + "</a>" * 150 + "</graph></graphml>",
    ],
)
def test_nesting(read, text):
    with pytest.raises(InputError, match="nesting is too deep"):
        read(text)
    assert read(text, limit_factor=2).nodes.tolist() == [1]


def test_compressed_binary_matrices_keep_the_limit(read):
    matrix = np.eye(400)
    for content in (
        saved(lambda file: np.savez_compressed(file, A=matrix)),
        saved(lambda file: scipy.io.savemat(file, {"A": matrix}, do_compression=True)),
    ):
        with pytest.raises(InputError, match="decompressed size"):
            read(content, limit_factor=1e-3)


@pytest.mark.parametrize("entity", ['"text"', 'SYSTEM "other.txt"'])
def test_xml_entities_are_not_expanded(read, entity):
    text = f'<!DOCTYPE g [<!ENTITY e {entity}>]><graphml><graph><node id="&e;"/></graph></graphml>'
    with pytest.raises(InputError, match="entities"):
        read(text)


def test_nothing_is_unpickled_or_evaluated(read, tmp_path):
    marker = tmp_path / "marker"

    class Touch:
        def __reduce__(self):
            return marker.touch, ()

    objects = np.array([[Touch()]])
    for content in (
        pickle.dumps(objects),
        saved(lambda file: np.save(file, objects)),
        saved(lambda file: np.savez(file, A=objects)),
    ):
        with pytest.raises(InputError, match="pickle"):
            read(content)
    with pytest.raises(InputError, match="not a plain number"):
        read(f"1 2 {{'weight': open({str(marker)!r}, 'w')}}\n")
    assert not marker.exists()
