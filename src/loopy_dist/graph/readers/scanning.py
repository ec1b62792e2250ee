"""Kernels that cut text into rows and cells. The text ends with a line feed."""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import kernel, step

TAB, NEWLINE, SPACE, QUOTE, HASH, PERCENT, BACKTICK, MINUS, ZERO, NINE = b'\t\n "#%`-09'
OPEN_ROUND, CLOSE_ROUND, OPEN_CURLY, CLOSE_CURLY = b"(){}"


class Cuts(NamedTuple):
    starts: np.ndarray  # (cells,) int64: offset in the text, inside any quotes
    lengths: np.ndarray  # (cells,) int32
    first: np.ndarray  # (rows + 1,) int64: each row's first cell
    lines: np.ndarray  # (rows,) uint32: each row's line, from 1


@kernel
def count_bounds(text: np.ndarray, separator: int) -> tuple[int, int]:
    """Upper bounds on the rows and the cells."""
    rows = cells = 1
    for position in range(1, len(text)):
        byte, before = text[np.uint64(position)], text[np.uint64(position - 1)]
        rows += (byte == NEWLINE) & (before != NEWLINE)
        is_repeat = (separator == SPACE) & (before == SPACE)
        cells += (byte == TAB) | ((byte == separator) & ~is_repeat)
    return rows, rows + cells


@kernel
def cut_cells(text: np.ndarray, separator: int, hashtags: bool, cuts: Cuts) -> tuple[int, int]:
    """Fill ``cuts``. Returns the count of rows, and the line of an unclosed quote or else 0.

    SPACE as the separator means any run of blanks. Comments and rows without content are left
    out. With ``hashtags``, a comment's mark must be followed by a blank.
    """
    position = rows = cells = line = 0
    cuts.first[0] = 0
    while position < len(text):
        line += 1
        position = _skip_blanks(text, position, separator)
        if text[position] == NEWLINE or _opens_comment(text, position, hashtags):
            position = _line_end(text, position) + 1
            continue
        first_line, content, brackets = line, 0, True
        while True:
            start = position
            end = _closing_quote(text, start, separator) if text[start] == QUOTE else 0
            if end < 0:
                return rows, line
            if end > 0:
                start, position = start + 1, end + 1
                for inside in range(start, end):
                    line += text[inside] == NEWLINE
            else:
                position, brackets = _cell_end(text, start, separator, brackets)
                end = position
                while end > start and _is_blank(text[np.uint64(end - 1)]):
                    end -= 1
            cuts.starts[np.uint64(cells)], cuts.lengths[np.uint64(cells)] = start, end - start
            cells += 1
            content += end - start
            position = _skip_blanks(text, position, separator)
            if _opens_remark(text, position):
                position = _line_end(text, position)
            if text[np.uint64(position)] == NEWLINE:
                break
            if separator != SPACE:
                position = _skip_blanks(text, position + 1, separator)
        position += 1
        if content:
            cuts.lines[rows] = first_line
            rows += 1
            cuts.first[rows] = cells
        cells = cuts.first[rows]
    return rows, 0


@kernel
def parse_integers(text: np.ndarray, cuts: Cuts, cells: np.ndarray, values: np.ndarray) -> bool:
    """False unless every cell is an integer that fits, written with no padding or plus sign."""
    for index in range(len(cells)):
        start, length = cuts.starts[cells[index]], np.int64(cuts.lengths[cells[index]])
        is_negative = length > 1 and text[start] == MINUS
        start, length = start + is_negative, length - is_negative
        if not 0 < length <= 19 or (length > 1 and text[start] == ZERO):
            return False
        value = np.uint64(0)
        for position in range(start, start + length):
            byte = text[np.uint64(position)]
            if not _is_digit(byte):
                return False
            value = np.uint64(10) * value + np.uint64(byte - ZERO)
        if value >> np.uint64(63):
            return False
        values[index] = -np.int64(value) if is_negative else np.int64(value)
    return True


@kernel
def join_cells(text: np.ndarray, cuts: Cuts, cells: np.ndarray, joined: np.ndarray) -> None:
    """Copy the cells into zeroed ``joined``, leaving a NUL after each."""
    filled = 0
    for cell in cells:
        for offset in range(cuts.lengths[cell]):
            joined[filled + offset] = text[cuts.starts[cell] + offset]
        filled += cuts.lengths[cell] + 1


@step
def _is_blank(byte: int) -> bool:
    return byte == SPACE or byte == TAB  # noqa: SIM109


@step
def _is_digit(byte: int) -> bool:
    return ZERO <= byte <= NINE


@step
def _skip_blanks(text: np.ndarray, position: int, separator: int) -> int:
    while text[np.uint64(position)] == SPACE or (
        text[np.uint64(position)] == TAB and separator != TAB
    ):
        position += 1
    return position


@step
def _line_end(text: np.ndarray, position: int) -> int:
    while text[position] != NEWLINE:
        position += 1
    return position


@step
def _opens_comment(text: np.ndarray, position: int, hashtags: bool) -> bool:
    if text[position] == HASH or text[position] == PERCENT:
        return not hashtags or text[position + 1] <= SPACE
    # The fence of a Markdown code block, from text that was pasted.
    return text[position] == BACKTICK and text[position + 1] == text[position] == text[position + 2]


@step
def _opens_remark(text: np.ndarray, position: int) -> bool:
    """A lone # after a row's cells."""
    return text[position] == HASH and _is_blank(text[position - 1]) and text[position + 1] <= SPACE


@step
def _closing_quote(text: np.ndarray, start: int, separator: int) -> int:
    """Its position; 0 if the quotes are only part of the cell's text, -1 if there is none."""
    position = start + 1
    while position < len(text) and (separator != SPACE or text[position] != NEWLINE):
        if text[position] == QUOTE:
            if text[position + 1] != QUOTE:
                after = _skip_blanks(text, position + 1, separator)
                is_spaced = separator == SPACE and after > position + 1
                is_last = is_spaced or text[after] == separator or text[after] == NEWLINE
                return position if is_last else 0
            position += 1
        position += 1
    return -1


@step
def _cell_end(text: np.ndarray, start: int, separator: int, brackets: bool) -> tuple[int, bool]:
    """Where an unquoted cell ends, and whether the row's brackets have all been closed so far."""
    position = start
    while _is_digit(text[np.uint64(position)]):
        position += 1
    is_number = position > start
    while True:
        byte = text[np.uint64(position)]
        if byte == separator or byte == NEWLINE or (separator == SPACE and byte == TAB):  # noqa: SIM109
            return position, brackets
        if is_number and _opens_remark(text, position):
            return position, brackets
        # networkx writes tuples and dicts unquoted, with separators inside.
        if brackets and _opens_bracket(byte) and (position == start or text[position - 1] == SPACE):
            closing = _closing_bracket(text, position)
            brackets, position = closing > position, closing
        position += 1


@step
def _opens_bracket(byte: int) -> bool:
    return byte == OPEN_ROUND or byte == OPEN_CURLY  # noqa: SIM109


@step
def _closing_bracket(text: np.ndarray, start: int) -> int:
    """Its position, or ``start`` if the line has none."""
    position, depth = start, 0
    while text[position] != NEWLINE:
        depth += _opens_bracket(text[position])
        depth -= text[position] == CLOSE_ROUND or text[position] == CLOSE_CURLY
        if depth == 0:
            return position
        position += 1
    return start
