"""Files that would give a plausible, wrong graph are refused, and true edge lists are not."""

import random

import networkx as nx
import pytest

from loopy_dist.errors import InputError
from tests.io.support import edges_of, saved

KARATE = list(nx.karate_club_graph().edges)


def listing(row):
    """``row`` may name the edge's ends ``a`` and ``b``, its index ``k`` and a time ``t``."""
    rows = (row.format(a=a, b=b, k=k, t=100 + 20 * (k // 3)) for k, (a, b) in enumerate(KARATE))
    return "\n".join(rows) + "\n"


@pytest.mark.parametrize("weight", ["auto", None])
@pytest.mark.parametrize(
    ("text", "cure"),
    [
        (listing("{t}\t{a}\t{b}"), {"columns": (2, 3)}),
        (listing("{t} {a} {b} 3B 4A"), {"columns": (2, 3), "weight": None}),
        ("step,x,y\n" + listing("{t},{a},{b}"), {"columns": ("x", "y")}),
        (listing("{k} {a} {b}"), {"columns": (2, 3)}),
        (listing("{k}0,{a},{b}").removeprefix("0"), {"columns": (2, 3)}),
        ("".join(sorted(listing("{k},{a},{b}").splitlines(True))), {"columns": (2, 3)}),
        ("34 78 0\n" + listing("{a} {b} 2"), {"header": True}),
        (listing("e {a} {b}"), {"columns": (2, 3)}),
        (listing("{a} -> {b}"), {"columns": (1, 3)}),
        (listing("G{a}\tbinds\tG{b}"), {"columns": (1, 3)}),
        ("40 78\n" + listing("{a} {b}"), {"header": True}),
        ("34 78\n" + listing("{a} {b}\n{b} {a}"), {"header": True}),
        ("34 78\n" + listing("1{a}00 1{b}00"), {"header": True}),
        ("34 90\n" + listing("{a} {b}"), {"header": True}),
        ("0,1,2\n" + listing("1{a},1{b},0.5"), {"header": True}),
        ("Quelle;Ziel\n" + listing("G{a};G{b}"), {"header": True}),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_a_doubtful_layout_is_refused_and_the_named_option_reads_it(read, text, cure, weight):
    with pytest.raises(InputError, match=next(iter(cure))):
        read(text, weight=weight)
    graph = read(text, **cure)
    assert (len(graph.nodes), len(edges_of(graph))) == (34, 78)


@pytest.mark.parametrize("write", [nx.write_adjlist, nx.write_multiline_adjlist])
def test_adjacency_lists_are_not_edge_lists(read, write):
    with pytest.raises(InputError, match="adjacency list"):
        read(saved(lambda file: write(nx.Graph(KARATE), file)))


def test_a_late_zero_weight_is_reported_when_weights_are_ignored(read, capsys):
    read("1 2 1\n" * 200 + "2 3 0.0\n", weight=None)
    assert "weight 0 count as edges" in capsys.readouterr().err


def test_plain_lists_of_regular_shapes_are_not_doubted(read):
    rng = random.Random(0)
    shapes = [nx.path_graph, nx.cycle_graph, nx.star_graph, nx.wheel_graph, nx.ladder_graph]
    shapes += [
        lambda n: nx.complete_bipartite_graph(12, n),
        lambda n: nx.gnm_random_graph(n, n, rng),
    ]
    for _ in range(200):
        size, label = rng.choice([6, 12, 30]), rng.choice([int, (1).__add__, "v{}".format])
        width, separator = rng.choice([2, 3]), rng.choice(" \t,")
        rows = [
            (label(a), label(b), rng.randint(1, size)) for a, b in rng.choice(shapes)(size).edges
        ]
        rng.choice([list, list.reverse, rng.shuffle])(rows)
        text = "".join(separator.join(map(str, row[:width])) + "\n" for row in rows)
        expected = {tuple(sorted(row[:2], key=str)): row[2] if width == 3 else 1 for row in rows}
        assert edges_of(read(text)) == expected, text
