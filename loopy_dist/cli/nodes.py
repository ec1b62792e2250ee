"""The flags that name nodes: ``--node``, ``--seeds``, ``--present``, ``--groups`` and the pairs."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from loopy_dist.cli.output import Flags
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph
from loopy_dist.io.cells import (
    TEXT,
    Cells,
    as_integers,
    as_words,
    declared_labels,
    distinct_words,
    from_numpy,
    ids_of,
    is_number,
)
from loopy_dist.io.columns import Columns, Sample, choose_columns
from loopy_dist.io.files import file_in_memory, find_files, unpack
from loopy_dist.io.layout import Header, TableLayout, text_layout
from loopy_dist.io.names import UNNAMED_INDEX
from loopy_dist.io.options import ReadOptions, line_error, naming, shown
from loopy_dist.io.sources import file_source
from loopy_dist.io.text import TITLE_ROWS, Head, plain_text
from loopy_dist.reporting import counted, log

# The names by which a column of labels, of chances or of groups is known.
_NAMES = {
    "node": re.compile(r"(node|vertex)[_ ]?(id|label|name)?", re.I),
    "present": re.compile(r"presen(t|ce)|chance|prob(ability)?|p", re.I),
    "group": re.compile(r"group|community|cluster|class|block", re.I),
}
_WHOLE_FILE = 1 << 40  # bytes in a batch


def node_arguments(flags: Flags, graph: Graph) -> dict[str, Any]:
    """The arguments that name nodes, such as ``local`` and ``seeds``, as far as flags give them."""
    may_have_others = "largest_component" in flags
    arguments: dict[str, Any] = {
        name: read_node_table(flags[name], graph, may_have_others, are_chances=name == "present")
        for name in flags.keys() & {"groups", "present"}
    }
    if "node" in flags:
        arguments["local"] = _labels_of(graph, flags["node"])
    if flags.keys() & {"pair", "pairs"}:
        labels = _labels_of(graph, [text for pair in flags.get("pair", ()) for text in pair])
        arguments["pairs"] = list(zip(labels[::2], labels[1::2], strict=True))
    if "pairs" in flags:
        arguments["pairs"] += _read_pairs(flags["pairs"], graph)
    if "seeds" in flags:
        # Commas separate labels, unless the whole text is a label.
        whole = set(map(str, graph.nodes.tolist())) if graph.nodes.dtype.kind != "i" else ()
        seeds: list[str] = []
        for text in flags["seeds"]:
            seeds += [text] if text in whole else map(str.strip, text.split(","))
        arguments["seeds"] = _labels_of(graph, seeds)
    return arguments


def read_node_table(
    path: str, graph: Graph, may_have_others: bool, are_chances: bool
) -> dict[Any, Any]:
    """Each listed node's value: a number if they ``are_chances``, and else its group's label.

    ``may_have_others`` allows rows for nodes that the graph lacks.
    """
    known, others = set(graph.nodes.tolist()), 0
    choose = partial(_choose_columns, "present" if are_chances else "group")
    note = "the labels are in {}, and the values in {}"
    values: dict[Any, Any] = {}
    with naming(path):
        for labels, cells in _columns(path, graph, known, choose, note):
            if are_chances:
                given = cells.numbers("the chance").tolist()
            else:
                cells.refuse(~cells.are_filled(), "the value is missing")
                given = cells.words.cast(TEXT).to_pylist()
            for line, label, value in zip(
                cells.lines, _labels_in(labels, graph), given, strict=True
            ):
                if label not in known:
                    if not may_have_others:
                        raise line_error(line, f"{shown(label)} is no node of the graph")
                    others += 1
                elif label not in values:
                    values[label] = value
                elif values[label] != value:
                    raise line_error(line, f"{shown(label)} has another value further up")
        if not values:
            raise InputError("the table is empty, or lists no node of the graph")
    if others:
        log.info(f"{path}: {counted(others, 'row')} for nodes outside the largest component.")
    if are_chances:
        return values
    return dict(zip(values, declared_labels(list(values.values())).tolist(), strict=True))


def _read_pairs(path: str, graph: Graph) -> list[Any]:
    """The pairs of labels in a table, whose columns are found as those of an edge list are."""
    known, pairs = set(graph.nodes.tolist()), []
    with naming(path):
        for ends in _columns(path, graph, known, choose_columns, "the pairs are in {} and {}"):
            labels = (_labels_in(one, graph) for one in ends)
            for line, *pair in zip(ends[0].lines, *labels, strict=True):
                for label in pair:
                    if label not in known:
                        raise line_error(line, f"{shown(label)} is no node of the graph")
                pairs.append(tuple(pair))
        if not pairs:
            raise InputError("the table lists no pair")
    return pairs


def _columns(
    path: str, graph: Graph, known: set[Any], choose: Callable[..., Columns], note: str
) -> Iterator[list[Cells]]:
    """Yield the two chosen columns of a table in batches, from the reader of edge lists.

    If they have names, the ``note`` says which they are.
    """
    options = ReadOptions(weight=None)

    def find_layout(text: bytes, *_: object) -> TableLayout:
        head = Head(text)
        header = _find_header(head, graph, known, are_pairs=choose is choose_columns)
        return text_layout(head, header, {}, replace(options, format="edgelist"), choose)

    files = [file.with_kind() for file in find_files(path, None, options.limits)]
    if len(files) == 1 and files[0].kind != "parquet":
        files = [file_in_memory(path, plain_text(unpack(files[0], options)[0]))]
    source = file_source(files, options, _WHOLE_FILE, find_layout, choose)
    names, chosen = source.layout.names, source.layout.columns[:2]
    if names:
        log.info(f"{path}: {note.format(*(shown(names[k]) for k in chosen))}.")
    lines = 0  # in the batches so far
    for batch in (batch for part in source.parts for batch in part.batches()):
        if batch.columns:
            own = (batch.columns[k] for k in chosen)
            yield [Cells(one.words, one.lines + lines, one.separator) for one in own]
        lines += batch.length


def _find_header(head: Head, graph: Graph, known: set[Any], are_pairs: bool) -> Header:
    """Find the title and the header: the leading rows with neither a node's label nor a number.

    Among pairs either column has labels, and only one row may pass for a header, so that a pair of
    unknown labels is refused and not skipped.
    """
    count = 0
    for row in head.rows[:TITLE_ROWS]:
        labels = _labels_of(graph, row if are_pairs else row[:1])
        if known.intersection(labels) or any(map(is_number, row)):
            break
        count += 1
        if are_pairs and len(row) > 1 and all(row[-2:]):
            break
    if not count:
        first = head.rows[0] if head.rows else ["?"]
        # pandas writes a header that starts with an empty cell.
        return Header() if first[0] else Header(1, first, head.lines[0])
    names = head.rows[count - 1]
    is_header = len(names) == len(head.rows[min(count, len(head.rows) - 1)]) and all(names[1:2])
    return Header(count, names if is_header else None, head.lines[count - 1])


def _choose_columns(value_name: str, sample: Sample, *_: object) -> Columns:
    """Choose the columns of labels and of values, which must both be named if there are others.

    Of two columns the first has the labels, unless the names say otherwise.
    """
    free = [k for k in range(sample.width) if not UNNAMED_INDEX.fullmatch(sample.name(k))]
    nodes, values = (
        [k for k in free if _NAMES[name].fullmatch(sample.name(k))] for name in ("node", value_name)
    )
    if len(nodes) == len(values) == 1:
        return Columns(nodes[0], values[0])
    if sample.width == 2:  # the labels of a pandas Series are its unnamed index
        free = [0, 1]
    if len(free) != 2:
        raise sample.doubt(
            f"give two columns, of labels and of values, or call them 'node' and {value_name!r} "
            "in a header"
        )
    return Columns(*(free[::-1] if values == free[:1] or nodes == free[1:] else free))


def _labels_of(graph: Graph, typed: Sequence[str]) -> list[Any]:
    """The labels that these texts spell. One that names no node is left for the job to refuse."""
    if graph.nodes.dtype.kind == "i":
        return [int(text) if text.removeprefix("-").isdecimal() else text for text in typed]
    labels = {str(label): label for label in graph.nodes}
    return [labels.get(text, text) for text in typed]


def _labels_in(cells: Cells, graph: Graph) -> list[Any]:
    """The labels that the cells name. As in an edge list, among integers 7.0 and 007 are 7."""
    words, indices = distinct_words(as_words(ids_of(cells)))
    if graph.nodes.dtype.kind == "i" and (whole := as_integers(words)) is not None:
        return whole[indices].tolist()
    return _labels_of(graph, words.take(from_numpy(indices)).to_pylist())
