"""Kernels that cut text into rows and cells. The text ends with a line feed.

short_text.py also runs them as plain Python, where they must mean the same.
"""

import sys
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from loopy_dist.compiled.jit import inline, intrinsic, kernel
from loopy_dist.compiled.memory import Flat

TAB, NEWLINE, SPACE, QUOTE, HASH, PERCENT, BACKTICK, ZERO, NINE = b'\t\n "#%`09'
OPEN_ROUND, CLOSE_ROUND, OPEN_CURLY, CLOSE_CURLY = b"(){}"
SLASH, BANG, QUERY, LETTER_A, LETTER_N, LETTER_Z, LOWER_E = b"/!?ANZe"
LENGTH_BITS = 24
LONGEST_CELL = (1 << LENGTH_BITS) - 1
MOST_DIGITS = 19
_POWERS_OF_TEN = 10 ** np.arange(9, dtype=np.uint64)


class Cuts(NamedTuple):
    """A cell's code is its value, if it is a plain integer: digits only, unpadded, below 2⁶³.

    Otherwise the code is ``~(start << LENGTH_BITS | length)``, for its text inside any quotes.
    """

    codes: np.ndarray  # (cells,) int64
    widths: np.ndarray  # (rows,) int32: each row's number of cells
    lines: np.ndarray  # (rows,) uint32: each row's line, from 1


@kernel
def count_bounds(text: np.ndarray, separator: int) -> tuple[int, int]:
    """Upper bounds on the rows and the cells."""
    rows = cells = 1
    for position in range(1, len(text)):
        byte, before = text[np.uint64(position)], text[np.uint64(position - 1)]
        rows += (byte == NEWLINE) & (before != NEWLINE)
        is_first = (separator != SPACE) | (before != SPACE)
        cells += (byte == TAB) | ((byte == separator) & is_first)
    return rows, rows + cells


@kernel
def cut_cells(text: np.ndarray, separator: int, hashtags: bool, cuts: Cuts) -> tuple[int, int, int]:
    """Fill ``cuts``. Returns the rows, the cells, and the line of a cell with no end, or else 0.

    SPACE as the separator means any run of blanks. Comments and rows without content are left
    out. With ``hashtags``, # and % start no comment.
    """
    position = rows = cells = line = 0
    while position < len(text):
        line += 1
        first_line = line
        width, end = _cut_plain_row(text, position, separator, cuts.codes, cells)
        if width == 0:
            end = _skip_blanks(text, position, separator)
            if text[end] == NEWLINE or _opens_comment(text, end, hashtags):
                position = _line_end(text, end) + 1
                continue
            width, end = _cut_row(text, end, separator, cuts.codes, cells)
            if width < 0:
                return rows, cells, line
            for inside in range(position, end):
                line += text[np.uint64(inside)] == NEWLINE
        position = end + 1
        if width:
            cuts.widths[np.uint64(rows)], cuts.lines[np.uint64(rows)] = width, first_line
            rows, cells = rows + 1, cells + width
    return rows, cells, 0


@kernel
def join_cells(text: np.ndarray, codes: np.ndarray, joined: np.ndarray) -> int:
    """Write the cells, each followed by a NUL, at the end of ``joined``. Returns their start."""
    first = len(joined)
    for index in range(len(codes) - 1, -1, -1):
        code, first = codes[index], first - 1
        joined[first] = 0
        if code < 0:
            start, length = ~code >> LENGTH_BITS, ~code & LONGEST_CELL
            first -= length
            for offset in range(length):
                joined[first + offset] = text[start + offset]
        while code >= 0:
            first -= 1
            joined[first] = ZERO + code % 10
            code = code // 10 if code >= 10 else -1
    return first


@inline
def _cut_plain_row(
    text: np.ndarray, position: int, separator: int, codes: np.ndarray, first: int
) -> tuple[int, int]:
    """The width and the end of a row of plain integers and single separators; else width 0."""
    cell = first
    while True:
        value, position = _integer(text, position)
        byte = text[np.uint64(position)]
        if value < 0 or (byte != separator and byte != NEWLINE):
            return 0, position
        codes[np.uint64(cell)] = value
        cell += 1
        if byte == NEWLINE:
            return cell - first, position
        position += 1


@inline
def _cut_row(
    text: np.ndarray, position: int, separator: int, codes: np.ndarray, first: int
) -> tuple[int, int]:
    """The width and the end of any row. The width is 0 if all cells are empty, -1 at a fault."""
    cell, content, brackets = first, 0, True
    while True:
        start = position
        end = _closing_quote(text, start, separator) if text[start] == QUOTE else 0
        if end > 0:
            start, position = start + 1, end + 1
        elif end == 0:
            position, brackets = _cell_end(text, start, separator, brackets)
            end = position
            while end > start and _is_blank(text[np.uint64(end - 1)]):
                end -= 1
        if not 0 <= end - start <= LONGEST_CELL:
            return -1, position
        value, after = _integer(text, start)
        codes[cell] = (
            value if value >= 0 and after == end else ~(start << LENGTH_BITS | end - start)
        )
        cell, content = cell + 1, content + end - start
        position = _skip_blanks(text, position, separator)
        if _opens_remark(text, position):
            position = _line_end(text, position)
        if text[np.uint64(position)] == NEWLINE:
            return (cell - first if content else 0), position
        if separator != SPACE:
            position = _skip_blanks(text, position + 1, separator)


@inline
def _integer(text: np.ndarray, start: int) -> tuple[int, int]:
    """The value of the digits here, negative unless they are a plain integer, and their end."""
    position, value = start, np.uint64(0)
    while position + 8 <= len(text):
        count, leading = _leading_digits(_eight_bytes(text, position))
        position, value = position + count, value * _POWERS_OF_TEN[np.uint64(count)] + leading
        if count < 8:
            break
    while _is_digit(text[np.uint64(position)]):
        value = np.uint64(10) * value + np.uint64(text[np.uint64(position)] - ZERO)
        position += 1
    digits = position - start
    is_plain = digits == 1 or (1 < digits <= MOST_DIGITS and text[np.uint64(start)] != ZERO)
    return (np.int64(value) if is_plain else -1), position  # type: ignore[return-value]


@intrinsic
def _eight_bytes(_: Any, text: Any, position: Any) -> Any:
    """As one word, with the first byte lowest."""

    def load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        octets = Flat.of(context, builder, signature.args[0], arguments[0])
        word = builder.load(octets.address(builder, arguments[1], 8, ir.IntType(64)), align=1)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return types.uint64(text, types.int64), load


@inline
def _leading_digits(word: np.uint64) -> tuple[int, np.uint64]:
    """How many of eight bytes are digits before any other, and their value. No branches."""
    u = np.uint64
    digits = word ^ u(0x3030303030303030)
    others = ((digits + u(0x7676767676767676)) | digits) & u(0x8080808080808080)
    count = np.int64(trailing_zeros(others)) >> 3  # type: ignore[call-arg]
    half = u(32 - 4 * count)
    digits = digits << half << half  # one shift by 64 would be undefined
    pairs = (digits * u(10) + (digits >> u(8))) & u(0x00FF00FF00FF00FF)
    fours = (pairs * u(100) + (pairs >> u(16))) & u(0x0000FFFF0000FFFF)
    return count, (fours * u(10_000) + (fours >> u(32))) & u(0xFFFFFFFF)  # type: ignore


@inline
def _is_blank(byte: int) -> bool:
    return (byte == SPACE) | (byte == TAB)


@inline
def _is_digit(byte: int) -> bool:
    return ZERO <= byte <= NINE


@inline
def _skip_blanks(text: np.ndarray, position: int, separator: int) -> int:
    while text[np.uint64(position)] == SPACE or (
        text[np.uint64(position)] == TAB and separator != TAB
    ):
        position += 1
    return position


@inline
def _line_end(text: np.ndarray, position: int) -> int:
    while text[position] != NEWLINE:
        position += 1
    return position


@inline
def _opens_comment(text: np.ndarray, position: int, hashtags: bool) -> bool:
    if text[position] == HASH or text[position] == PERCENT:
        is_tight = text[position + 1] > SPACE
        return not (hashtags or (is_tight and _is_spreadsheet_error(text, position)))
    if text[position] == SLASH:
        return text[position + 1] == SLASH and text[position + 2] <= SPACE
    # The fence of a Markdown code block, from text that was pasted.
    return text[position] == BACKTICK and text[position + 1] == text[position] == text[position + 2]


@inline
def _is_spreadsheet_error(text: np.ndarray, start: int) -> bool:
    """#N/A, #REF! and their like stand for a lost value, so their row must not be skipped."""
    end = start + 1
    while LETTER_A <= text[end] <= LETTER_Z or text[end] == SLASH or text[end] == ZERO:
        end += 1
    is_absent = end == start + 4 and text[start + 1] == LETTER_N and text[start + 2] == SLASH
    is_marked = end > start + 3 and (text[end] == BANG or text[end] == QUERY)
    return text[start] == HASH and (is_absent or is_marked)


@inline
def _opens_remark(text: np.ndarray, position: int) -> bool:
    """A lone # after a row's cells."""
    return text[position] == HASH and _is_blank(text[position - 1]) and text[position + 1] <= SPACE


@inline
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


@inline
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
        is_number &= (byte < LETTER_A) | (byte | SPACE == LOWER_E)  # "12 Main St # 1" is a label
        # networkx writes tuples and dicts unquoted, with separators inside.
        if brackets and _opens_bracket(byte) and (position == start or text[position - 1] == SPACE):
            closing = _closing_bracket(text, position)
            brackets, position = closing > position, closing
        position += 1


@inline
def _opens_bracket(byte: int) -> bool:
    return (byte == OPEN_ROUND) | (byte == OPEN_CURLY)


@inline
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
