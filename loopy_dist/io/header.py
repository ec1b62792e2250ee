"""Which of a text table's first rows are a title or a header."""

from typing import NamedTuple

from loopy_dist.io.cells import is_count, is_number
from loopy_dist.io.head import JUDGED_ROWS, Head, cells_of, usual_width
from loopy_dist.io.names import (
    find_name,
    is_default,
    is_weight,
    named_pairs,
    plain,
    source_and_target,
)
from loopy_dist.io.options import ReadOptions, line_error, shown
from loopy_dist.io.splitting import BLANKS, Row, trimmed

TITLE_ROWS = 30  # at most
_NOT_NAMES = {"nan", "na", "n/a", "null", "none", "inf", "-inf", "infinity", "-", "?"}


class Header(NamedTuple):
    rows: int = 0  # above the data; 0 if the names are in a comment
    names: Row | None = None
    line: int = 0  # of the names, or the last of a title


def find_header(head: Head, options: ReadOptions) -> Header:
    if options.header is False or not head.rows:
        return Header()
    rows = head.rows[:JUDGED_ROWS]
    index = _named_row(rows, options)
    if index is None and options.header and (found := _commented_names(head, options)):
        return found
    if index is None:
        index = 0 if _lacks_index_name(head, 0) else _unlike_row(rows)
    if index is None and not options.header:
        return _commented_names(head, options) or Header()
    index = index or 0
    body = rows[index + 1 :] or [rows[index]]
    names = rows[index][: max(len(trimmed(row)) for row in rows[index:])]
    if _lacks_index_name(head, index):
        names = ["", *names]
    widths = usual_width(body), usual_width(list(map(trimmed, body)))
    is_title = not named_pairs(names) and (len(names) not in widths or names.count("") > 1)
    is_title |= all(map(is_count, names)) and not counts_from(names, 0)  # sizes
    if skipped := index + is_title:
        options.notes.append(f"the title, up to line {head.lines[skipped - 1]}, is skipped")
    return Header(index + 1, None if is_title else names, head.lines[index])


def counts_from(words: Row, start: int) -> bool:
    return words == list(map(str, range(start, start + len(words))))


def _is_asked_for(names: Row, options: ReadOptions) -> bool:
    wanted = [name for name in options.columns or () if not str(name).isdigit()]
    return bool(wanted) and all(find_name(str(name), names) for name in wanted)


def _labels(rows: list[Row]) -> set[str]:
    return {word for row in rows for word in row if word}


def _named_row(rows: list[Row], options: ReadOptions) -> int | None:
    """A row that its names prove to be the header."""
    for index, row in enumerate(rows[:TITLE_ROWS]):
        if all(map(is_number, row)):
            break
        body = rows[index + 1 :]
        fits = not index or not body or len(trimmed(row)) <= max(map(len, body))
        is_named = source_and_target(row) or _is_asked_for(row, options)
        titles = _labels([title[:2] for title in rows[:index]])
        if fits and is_named and titles.isdisjoint(_labels(body)):
            return index
    return None


def _unlike_row(rows: list[Row]) -> int | None:
    """The last of the leading rows that are unlike the rest: words above numbers, mostly."""
    lower = rows[max(1, len(rows) // 2) :]
    if not (width := usual_width(lower)):
        return None
    lower = [row for row in lower if len(row) == width]
    numeric = [k for k in range(width) if 2 * sum(is_number(row[k]) for row in lower) > len(lower)]
    if _is_from_pandas(rows[0], numeric):
        return 0
    found, has_numbered_nodes = None, numeric[:2] == [0, 1]
    for index, row in enumerate(rows[: min(TITLE_ROWS, len(rows) - 1)]):
        labels = _labels(rows[index + 1 :])
        is_new = labels.isdisjoint(row[:2])
        if has_numbered_nodes:
            is_whole = len(row) == width
            is_unlike = not is_number(row[0]) and (
                not is_whole or (is_new and not is_number(row[1]))
            )
        elif numeric:
            above = [row[k].lower() for k in numeric if k < len(row)]
            is_unlike = is_new and not any(is_number(word) or word in _NOT_NAMES for word in above)
        else:
            is_unlike = not index and is_new and _names_a_pair(row, labels)
        if not is_unlike:
            break
        if has_numbered_nodes or len(row) == width:
            found = index
            if len(row) == width > 2 and any(map(is_weight, row)):  # what follows is no title
                break
    return found


def _is_from_pandas(row: Row, numeric: list[int]) -> bool:
    """Whether a row is a pandas header: an index without a name, or columns called 0, 1, 2."""
    if row[0] == "" and len(row) > 2 and all(row[1:]):
        return counts_from(row[1:], 0) or not any(map(is_number, row))
    return len(row) > 1 and counts_from(row, 0) and not {0, 1} & set(numeric)


def _names_a_pair(row: Row, labels: set[str]) -> bool:
    """Whether a row such as "protein1 protein2" is a header: not if the labels look alike."""
    are_default = len(row) > 1 and all(
        is_default(name) and not plain(name).isdigit() for name in row
    )
    if not (pairs := [(0, 1)] if are_default else named_pairs(row)):
        return False
    name = plain(row[pairs[0][0]])
    if len(name) == 1:  # u and v, above labels that are no single letters
        return all(len(label) > 1 for label in labels)
    is_telling = len(name) > 2 or are_default
    return is_telling and not any(plain(label).startswith(name[:-1]) for label in labels)


def _lacks_index_name(head: Head, index: int) -> bool:
    """Whether a row is a header that has no cell above the index.

    R's write.table gives its index no name, nor does pandas where blanks part the columns.
    """
    names, *body = head.rows[index:JUDGED_ROWS]
    first = [row[0] for row in body]
    is_short = 1 < len(names) == usual_width(body) - 1 and not is_number(names[0])
    if not (is_short and all(map(is_count, first)) and len(set(first)) == len(first)):
        return False
    above, below = (head.top(line).splitlines()[-1] for line in head.lines[index : index + 2])
    if above[:1] == below[:1] == b'"' or (above[:1].isspace() and not below[:1].isspace()):
        return True
    is_path = counts_from([row[1] for row in body if row[1:]], 2)
    is_named = bool(named_pairs(names)) or all(map(is_default, names))
    return is_named and counts_from(first, 1) and not is_path


def _commented_names(head: Head, options: ReadOptions) -> Header | None:
    """A header behind a comment mark, as SNAP, Netzschleuder and numpy.savetxt write it."""
    rows = head.rows[:JUDGED_ROWS]
    widths = usual_width(rows), usual_width(list(map(trimmed, rows)))
    labels = {word for row in rows for word in row[:2] if not is_number(word)}
    for line, comment in reversed(list(head.comments.items())[-3:]):
        text = comment.lstrip("#% \t")
        for separator in dict.fromkeys([head.separator, ",", "\t", BLANKS]):
            names = cells_of(text, separator)
            is_edge = not labels.isdisjoint(cells_of(comment, separator)[:2])  # as "#ann bob"
            if len(names) not in widths or (is_edge and not options.header):
                continue
            # Prose such as "edges from a to b" has the words, but never side by side.
            pairs = [a for a, b in named_pairs(names) if separator != BLANKS or abs(a - b) == 1]
            if pairs or _is_asked_for(names, options):
                return Header(0, names, line)
            # Without a header, only the third column would be read as weights.
            if len(names) > 2 and any(map(is_weight, names[:2] + names[3:])):
                if options.header or options.columns or options.weight in names:
                    return Header(0, names, line)
                raise line_error(
                    line,
                    f"{shown(text)} is ambiguous: pass header=True if it names the columns, or "
                    "header=False if they begin with two nodes and the weight",
                )
    return None
