"""Which columns of a table for --present or --groups hold the labels and the values."""

import pandas as pd
import pytest

import loopy_dist as ld
from loopy_dist.cli.nodes import read_node_table


def values_in(path, are_chances=True):
    graph = ld.read_graph([(k, k + 1) for k in range(5)])
    return read_node_table(str(path), graph, False, are_chances)


@pytest.mark.parametrize(
    "text",
    [
        "id,node,present\n0,3,0.5\n1,4,0.25\n",
        "vertex,present,age\n3,0.5,1\n4,0.25,2\n",
        "risk,node\n0.5,3\n0.25,4\n",
        "present,user\n0.5,3\n0.25,4\n",
    ],
)
def test_chances(tmp_path, text):
    (path := tmp_path / "present.csv").write_text(text)
    assert values_in(path) == {3: 0.5, 4: 0.25}


def test_groups_in_a_column_called_label(tmp_path):
    (path := tmp_path / "groups.csv").write_text("user,label\n3,1\n4,2\n")
    assert values_in(path, are_chances=False) == {3: 1, 4: 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index,user,present\n0,3,0.5\n1,4,0.25\n", "call them 'node' and 'present'"),
        ("3,0.5,ill\n4,0.25,well\n", "give two columns"),
        ("user,present,id\n3,0.5,1\n4,0.25,2\n", "call them 'node'"),
        ("node,name,age\n3,a,1\n4,b,0\n", "and 'present'"),
        ("3,0.5\n3,nan\n", "another value"),
    ],
)
def test_refused(tmp_path, text, cause):
    (path := tmp_path / "present.csv").write_text(text)
    with pytest.raises(ld.InputError, match=cause):
        values_in(path)


def test_parquet(tmp_path):
    frame = pd.DataFrame({"node": [3, 4], "present": [0.5, 0.25]})
    frame.set_index("node").to_parquet(tmp_path / "present.parquet")
    assert values_in(tmp_path / "present.parquet") == {3: 0.5, 4: 0.25}
