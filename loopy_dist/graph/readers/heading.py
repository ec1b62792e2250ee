"""Where an edge list's rows begin, and what its columns are called."""

import re
from itertools import product
from typing import NamedTuple

from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.document import (
    Comment,
    Document,
    Rows,
    first_rows,
    trimmed,
    usual_width,
)
from loopy_dist.graph.readers.names import names_weights
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown
from loopy_dist.graph.readers.table import Table

_NODE = r"((?:node|vertex|id|name|label|index|idx)*)"
_SOURCE = re.compile(rf"{_NODE}(?:source|src|from|origin|sender|ego){_NODE}")
_TARGET = re.compile(rf"{_NODE}(?:target|tgt|trg|dst|dest|destination|to|receiver|alter){_NODE}")
# These could be labels, so they find the ends in a header but do not prove that a row is one.
_SHORT_PAIRS = [
    ("i", "j"), ("u", "v"), ("row", "col"), ("row", "column"), ("start", "end"),
    ("parent", "child"), ("head", "tail"), ("citing", "cited"),
]  # fmt: skip
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_NUMBERED = re.compile(r"(.*\D)(1|a)")
_DEFAULT_NAMES = re.compile(r"(v|x|col|column|var|field)[01]")
_NOT_NAMES = {"nan", "na", "n/a", "null", "none", "inf", "-inf", "infinity", "-", "?"}
_TITLE_ROWS = 30


class Heading(NamedTuple):
    first_row: int  # of the data
    names: list[str] | None
    line: int = 0  # of the names
    is_comment: bool = False


def find_heading(document: Document, options: ReadOptions) -> Heading:
    rows = document.sample
    header = None if options.header is False else _header_row(rows, options)
    if header is None and options.header is None:
        is_short = len(rows) > 1 and len(rows[0]) == usual_width(rows[1:]) - 1
        is_above_index = is_short and not is_number(rows[0][0]) and _has_row_names(document, 0)
        header = 0 if is_above_index else _header_by_contrast(rows)
    elif header is None and options.header:
        if commented := _commented_names(document, options):
            return commented
        header = _header_by_contrast(rows) or 0
    if header is None:
        return (options.header is None and _commented_names(document, options)) or Heading(0, None)
    body = rows[header + 1 :]
    filled = max(len(trimmed(row)) for row in rows[header:])
    names = rows[header][:filled]
    if body and len(names) == usual_width(body) - 1 and _has_row_names(document, header):
        names = ["", *names]
    widths = usual_width(body or [names]), usual_width([trimmed(row) for row in body or [names]])
    is_title = named_ends(names) is None and (len(names) not in widths or names.count("") > 1)
    is_title |= all(map(is_count, names)) and names != list(map(str, range(len(names))))  # sizes
    if skipped := header + is_title:
        last = document.table.lines[skipped - 1]
        options.notes.append(f"the title, up to line {last}, is skipped")
    return Heading(header + 1, None if is_title else names, int(document.table.lines[header]))


def named_ends(names: list[str]) -> tuple[int, int] | None:
    """The columns that, by their names, hold the two ends of each edge."""
    plain = list(map(_plain, names))
    pairs = _SHORT_PAIRS + [
        (name, match[1] + {"1": "2", "a": "b"}[match[2]])
        for name in plain
        if (match := _NUMBERED.fullmatch(name)) and match[1] not in ("v", "x", "col", "column")
    ]
    found = ((plain.index(a), plain.index(b)) for a, b in pairs if a in plain and b in plain)
    return source_and_target(names) or min(found, key=max, default=None)


def is_series(names: list[str], ends: tuple[int, int]) -> bool:
    """Whether the two names only begin a longer run, as n1 and n2 do before n3."""
    plain = list(map(_plain, names))
    first, second = (plain[end] for end in ends)
    follows = first[:-1] == second[:-1] and ord(second[-1]) == ord(first[-1]) + 1
    return follows and second[:-1] + chr(ord(second[-1]) + 1) in plain


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def source_and_target(names: list[str]) -> tuple[int, int] | None:
    """Of several pairs, the barest (source before source_label), the closest, and the first."""
    plain = [_plain(name[:100]) for name in names]
    sources, targets = (
        {k: len(m[1] + m[2]) for k, name in enumerate(plain) if (m := pattern.fullmatch(name))}
        for pattern in (_SOURCE, _TARGET)
    )
    return min(
        product(_barest(sources), _barest(targets)),
        key=lambda ends: (abs(ends[0] - ends[1]), max(ends)),
        default=None,
    )


def _barest(extra_letters: dict[int, int]) -> list[int]:
    fewest = min(extra_letters.values(), default=0)
    return [column for column, letters in extra_letters.items() if letters == fewest]


def _is_asked_for(names: list[str], options: ReadOptions) -> bool:
    wanted = [_plain(c) for c in options.columns or () if isinstance(c, str) and not c.isdigit()]
    return bool(wanted) and set(wanted) <= set(map(_plain, names))


def _header_row(rows: Rows, options: ReadOptions) -> int | None:
    """A row that its words prove to be the header."""
    for index, row in enumerate(rows[:_TITLE_ROWS]):
        if all(map(is_number, row)):
            break
        body = rows[index + 1 :]
        fits = not body or len(trimmed(row)) <= max(map(len, body)) or index == 0
        is_named = source_and_target(row) and not any(map(is_number, row))
        if fits and (is_named or _is_asked_for(row, options)):
            labels = {word for later in body for word in later if word}
            if not any(labels.intersection(title[:2]) for title in rows[:index]):
                return index
    return None


def _header_by_contrast(rows: Rows) -> int | None:
    """The last of the leading rows that are unlike the rest: words above numbers, mostly."""
    if len(rows) < 2:
        return None
    lower = rows[max(1, len(rows) // 2) :]
    width = usual_width(lower)
    lower = [row for row in lower if len(row) == width]
    numeric = [k for k in range(width) if 2 * sum(is_number(row[k]) for row in lower) > len(lower)]
    if _is_default_header(rows[0], numeric):
        return 0
    header = None
    for index, row in enumerate(rows[: min(_TITLE_ROWS, len(rows) - 1)]):
        labels = {word for later in rows[index + 1 :] for word in later if word}
        if numeric[:2] == [0, 1]:
            is_unlike = not is_number(row[0]) and not (len(row) == width > 1 and is_number(row[1]))
            is_unlike = is_unlike and (len(row) != width or not labels.intersection(row[:2]))
        else:
            under = [row[k].lower() for k in numeric if k < len(row)]
            is_unlike = not any(is_number(word) or word in _NOT_NAMES for word in under)
            is_unlike = is_unlike and bool(numeric) and not labels.intersection(row[:2])
            is_unlike = is_unlike or (index == 0 and not numeric and _names_a_pair(row, labels))
        if not is_unlike:
            break
        if numeric[:2] == [0, 1] or len(row) == width:
            header = index
            if len(row) == width > 2 and names_weights(row):  # what follows is no title
                break
    return header


def _is_default_header(row: list[str], numeric: list[int]) -> bool:
    """pandas gives an index no name, and calls unnamed columns 0, 1, 2."""
    if row[0] == "" and len(row) > 2 and all(row[1:]):
        return row[1:3] == ["0", "1"] or not any(map(is_number, row))
    return len(row) > 1 and row == [str(k) for k in range(len(row))] and not {0, 1} & set(numeric)


def _names_a_pair(row: list[str], labels: set[str]) -> bool:
    """protein1 and protein2 are a header, unless the labels below go on in the same way."""
    ends = (0, 1) if _are_default_names(row) or _are_qualified_ends(row) else named_ends(row)
    if ends is None or labels.intersection(row):
        return False
    name = _plain(row[ends[0]])
    if len(name) == 1:  # u and v, above labels that are no single letters
        return all(len(label) > 1 for label in labels)
    is_telling = len(name) > 2 or _are_default_names(row)
    return is_telling and not any(_plain(label).startswith(name[:-1]) for label in labels)


def _are_qualified_ends(row: list[str]) -> bool:
    """from_user and to_user: the two names differ only in the words for source and target."""
    if len(row) < 2:
        return False
    first, second = ({w.lower() for w in _WORDS.findall(name[:100])} for name in row[:2])
    differing = list(first ^ second)
    return len(first) == len(second) and len(differing) == 2 and bool(source_and_target(differing))


def _are_default_names(row: list[str]) -> bool:
    """V1 and V2, or Column1 and Column2, as R and spreadsheets make them up."""
    if len(row) < 2 or not _DEFAULT_NAMES.fullmatch(first := _plain(row[0])):
        return False
    return _plain(row[1]) == first[:-1] + str(int(first[-1]) + 1)


def _has_row_names(document: Document, header: int) -> bool:
    """R's write.table gives its index no name, nor does pandas where blanks part the columns."""
    names, *body = document.sample[header:]
    index = [row[0] for row in body]
    if len(names) < 2 or len(set(index)) < len(index):
        return False
    above, below = (document.line(int(line)) for line in document.table.lines[header : header + 2])
    is_indented = document.separator == " " and above.startswith(b" ") and not below[:1].isspace()
    if is_indented or (above.startswith(b'"') and below.startswith(b'"%s"' % index[0].encode())):
        return all(map(is_count, index))
    is_path = all(row[1:2] == [str(k + 1)] for k, row in enumerate(body, 1))
    is_counted = index == [str(k) for k in range(1, len(body) + 1)] and not is_path
    return is_counted and (named_ends(names) is not None or _are_default_names(names))


def _commented_names(document: Document, options: ReadOptions) -> Heading | None:
    """A header behind a comment mark, as SNAP, Netzschleuder and numpy.savetxt write it."""
    width = usual_width([trimmed(row) for row in document.sample]), usual_width(document.sample)
    labels = {word for row in document.sample for word in row[:2] if not is_number(word)}
    for comment in reversed(document.comments[-3:]):
        for separator in dict.fromkeys([document.separator, ",", "\t", " "]):
            for names in first_rows(Table.cut(comment.text.encode(), separator, is_sample=True)):
                if options.header is None and _is_hashtag_edge(document, comment, names, labels):
                    continue
                ends = named_ends(names)
                # Prose such as "edges from a to b" has the words, but never side by side.
                is_header = ends is not None and (separator != " " or abs(ends[0] - ends[1]) == 1)
                if len(names) in width and (is_header or _is_asked_for(names, options)):
                    return Heading(0, names, comment.line, is_comment=True)
                # Without a header, only the third column would be read as weights.
                if len(names) in width and len(names) > 2 and names_weights(names[:2] + names[3:]):
                    if options.header or options.columns or options.weight in names:
                        return Heading(0, names, comment.line, is_comment=True)
                    raise line_error(
                        comment.line,
                        f"{shown(comment.text)} is ambiguous: pass header=True if it names the "
                        "columns, or header=False if they begin with two nodes and the weight",
                    )
    return None


def _is_hashtag_edge(
    document: Document, comment: Comment, names: list[str], labels: set[str]
) -> bool:
    """Whether a comment such as "#user1 user2" names a node that the rows below name too."""
    line = document.line(comment.line).decode().lstrip()
    return not line[1:2].isspace() and bool(labels & {line[0] + names[0], *names[1:2]})
