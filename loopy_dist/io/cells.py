"""Converting columns of cells to numbers and to node labels, with the line of any error.

A *word* is the text of one cell. Columns are Arrow arrays. They are converted to and from numpy by
hand, because pyarrow's own conversions import pandas, which takes longer than reading a small
graph.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.io.options import line_error, shown

TEXT = pa.large_string()
_FIRST_WORDS = 64  # a trial on this many rules out a column of another type quickly

NUMBER = r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?"
_UNSIGNED = r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_COMPLEX = rf"[+-]?({_UNSIGNED}[+-])?{_UNSIGNED}[ij]"
COMPLEX = rf"{_COMPLEX}|\({_COMPLEX}\)"  # as Python and MATLAB write them
_MAY_BE_THOUSANDS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_AS_ARROW_SPELLS = {",": ".", "−": "-", "d": "e", "D": "e"}
# What people put in a cell of a matrix that has no number.
NO_VALUE = r"(?i:|[-–—.x*?]|--|[+-]?(nan|inf)|#?n/?a|<na>|null|none)"

# Kinds of node label.
_INTEGER = re.compile(r"0|-?[1-9]\d{0,99}", re.ASCII)
_WHOLE = r"[+-]?\d{1,100}(\.\d{0,100})?([eE][+-]?\d\d?)?"
_PADDED = r"(\+|-?0\d).*"
_MISSING = r"(?i:[+-]?(nan|inf)|#?n/a|<na>|#[a-z/0]+[!?]|[-?])"
_PUNCTUATED = r"[\[({]+-?\d+|-?\d+[\])}:;,]+"
# An id in scientific notation, which may have been rounded.
_SCIENTIFIC = re.compile(r"\d[.,](\d+)[eE]\+(\d\d)")
_INVISIBLE = "\xa0\u2007\u202f\u200b\u3000"  # spaces that are stripped from a label's ends
_EXACT_FLOATS = {16: 2**11, 32: 2**24, 64: 2**53}  # by its bits: below this, a float id is exact
_TABLE_IDS = 1 << 26  # a lookup table of this length is small enough to be mostly empty

# For each kind of cell that has been seen in a source, the line and the word of the first one.
# Some kinds are errors only beside others, which may turn up in another part of the source.
FirstSeen = dict[str, tuple[int, str]]


def to_numpy(array: Any) -> np.ndarray:
    """A read-only view of an Arrow array of numbers or booleans without nulls."""
    if array.type == pa.bool_():
        return to_numpy(array.cast(pa.uint8())).view(bool)
    return np.from_dlpack(array)


def from_numpy(values: np.ndarray) -> Any:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def buffers_of(words: Any) -> tuple[np.ndarray, np.ndarray]:
    """The buffers of an array of text: its offsets, one more than its words, and UTF-8 bytes."""
    if not len(words):
        return np.zeros(1, np.int64), np.empty(0, np.uint8)
    _, offsets, octets = words.buffers()
    starts = np.frombuffer(offsets, np.int64)[words.offset : words.offset + len(words) + 1]
    return starts - starts[0], np.frombuffer(octets or b"", np.uint8)[starts[0] : starts[-1]]


def words_of(starts: np.ndarray, octets: Any) -> Any:
    """The inverse of `buffers_of`."""
    buffers = [None, pa.py_buffer(starts), pa.py_buffer(octets)]
    return pa.Array.from_buffers(TEXT, len(starts) - 1, buffers)


def text_array(texts: Iterable[str]) -> Any:
    octets = list(map(str.encode, texts))
    return words_of(np.cumsum([0, *map(len, octets)]), b"".join(octets))


def encoded(values: Any) -> tuple[Any, np.ndarray]:
    """The distinct values in order of first appearance, and each value's int32 index into them."""
    coded = values.dictionary_encode()
    return coded.dictionary, to_numpy(coded.indices)


def matching(words: Any, pattern: str) -> np.ndarray:
    """Whether each word, as a whole, matches a regular expression."""
    return to_numpy(pc.match_substring_regex(words, f"(?s)^({pattern})$"))


def all_match(words: Any, pattern: str) -> bool:
    return all(matching(some, pattern).all() for some in (words[:_FIRST_WORDS], words))


def parsed(words: Any, kind: Any) -> np.ndarray | None:
    """The words as numbers of an Arrow type, or None if any is not such a number."""
    try:
        words[:_FIRST_WORDS].cast(kind)  # a cast takes long for each word on which it fails
        return to_numpy(words.cast(kind))
    except pa.ArrowInvalid:
        return None


def is_number(word: str) -> bool:
    return re.fullmatch(NUMBER, word, re.ASCII) is not None


def is_count(word: str) -> bool:
    """Whether a word is a whole number without a sign."""
    return word.isascii() and word.isdigit() and len(word) < 40


def is_value(word: str) -> bool:
    """Whether a word is a real or complex number, or stands for a missing one."""
    return is_number(word) or bool(re.fullmatch(f"{NO_VALUE}|{COMPLEX}", word[:80]))


def counts_from(words: list[str], start: int) -> bool:
    """Whether the words are the numbers ``start``, ``start + 1``, and so on."""
    return words == list(map(str, range(start, start + len(words))))


@dataclass(frozen=True)
class Cells:
    """Cells of a table, each with the line or row that it comes from."""

    words: Any  # an Arrow array: text, or any type from a table that has types
    lines: np.ndarray  # (cells,) from 1
    separator: str = ""  # of the text that they come from

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, kept: Any) -> "Cells":
        positions = from_numpy(np.arange(len(self))[kept])
        return replace(self, words=self.words.take(positions), lines=self.lines[kept])

    def are_filled(self) -> np.ndarray:
        if self.words.type == TEXT and not self.words.null_count:
            return to_numpy(pc.binary_length(self.words)) > 0
        return to_numpy(self.words.is_valid())

    def first(self, is_wanted: np.ndarray) -> tuple[int, Any]:
        """The line and the value of the first cell in a mask."""
        index = int(is_wanted.argmax())
        return int(self.lines[index]), self.words[index].as_py()

    def refuse(self, is_bad: np.ndarray, cause: str) -> None:
        """Raise an error for the first cell in a mask, if any. {} in ``cause`` stands for it."""
        if is_bad.any():
            line, word = self.first(is_bad)
            raise line_error(line, cause.replace("{}", shown(word)))

    def note(self, seen: FirstSeen, kind: str, is_of_kind: Any = np.True_) -> None:
        """Record the first cell, or the first in a mask if any, as the example of its ``kind``."""
        if is_of_kind.any():
            seen.setdefault(kind, self.first(is_of_kind))

    def numbers(self, what: str, hint: str = "", seen: FirstSeen | None = None) -> np.ndarray:
        """The cells as correctly rounded numbers, which may be NaN, infinite or complex.

        ``what`` names a cell in an error, and ``hint`` ends the message. The decimal marks are
        recorded in ``seen``, for the caller to pass to `ambiguous_mark`. Without ``seen``, they are
        checked here.
        """
        self.refuse(~self.are_filled(), f"{what} is missing{hint}")
        if self.words.type != TEXT:
            try:
                return to_numpy(self.words.cast(pa.float64(), safe=False))
            except pa.ArrowException:
                raise InputError(f"{what} must be a number, not {self.words.type}{hint}") from None
        values, marks = parsed(self.words, pa.float64()), {} if seen is None else seen
        if values is None:
            values = self._other_spellings(what, hint)
        self._note_decimal_marks(marks)
        if seen is None and (fault := ambiguous_mark(marks, self.separator)):
            raise line_error(*fault)
        return np.array(values)  # a writable copy

    def nonzero_entries(self, width: int) -> tuple[np.ndarray, ...]:
        """The rows, columns, values and lines of the nonzero cells of a matrix, listed by rows."""
        values = self.numbers("the entry", "; write 0 where there is no edge")
        kept = np.flatnonzero(values)
        return *np.divmod(kept, width), values[kept], self.lines[kept]

    def node_numbers(self, nodes: int) -> np.ndarray:
        """Indices from 0, for cells that number the nodes from 1 to ``nodes``."""
        values = parsed(self.words, pa.int64())
        values = self.numbers("the node number") if values is None else values
        is_valid = (values >= 1) & (values <= nodes) & (values == values.real.round())
        self.refuse(~is_valid, f"node {{}} is out of range: nodes count from 1 to {nodes}")
        return values.real.astype(np.int32) - 1

    def _other_spellings(self, what: str, hint: str) -> np.ndarray:
        """Parse what Arrow cannot: decimal commas, 1D3, typeset minus signs, complex numbers."""
        is_real = matching(self.words, rf"{NUMBER}|(?i:[+-]?(nan|inf))")
        others, words = self[~is_real], self[is_real].words
        others.refuse(~matching(others.words, COMPLEX), f"{what} {{}} is not a plain number{hint}")
        for spelling, plain in _AS_ARROW_SPELLS.items():
            words = pc.replace_substring(words, spelling, plain)
        values = np.empty(len(self), complex if len(others) else float)
        values[is_real] = to_numpy(words.cast(pa.float64()))
        values[~is_real] = [complex(word.replace("i", "j")) for word in others.words.to_pylist()]
        return values

    def _note_decimal_marks(self, seen: FirstSeen) -> None:
        """Record the first point and comma, and the first that can only be decimal marks."""
        starts, octets = buffers_of(self.words)
        for mark in ".,":
            if (position := octets.tobytes().find(mark.encode())) < 0:
                continue
            self.note(seen, mark, starts[1:] > position)
            if mark == "," or self.separator == ";":
                has_mark = to_numpy(pc.match_substring(self.words, mark))
                self.note(
                    seen, f"decimal {mark}", has_mark & ~matching(self.words, _MAY_BE_THOUSANDS)
                )
        if self.separator == ";":
            self.note(seen, "whole number", matching(self.words, r"\d+"))


def ambiguous_mark(seen: FirstSeen, separator: str) -> tuple[int, str] | None:
    """The line and the message of an error, if a comma or point may separate thousands."""
    if "," in seen and ("." in seen or not ("decimal ," in seen or separator == ";")):
        name, (line, word) = "comma", seen[","]
    elif {".", "whole number"} <= seen.keys() and "decimal ." not in seen:
        name, (line, word) = "point", seen["."]  # between semicolons, as in 950 and 1.200
    else:
        return None
    return line, (
        f"the {name} in {shown(word)} is ambiguous: it may mark decimals or thousands; save the "
        "numbers with decimal points and no thousands separators, and commas between the columns"
    )


def declared_labels(*choices: Sequence[str | None]) -> np.ndarray:
    """Labels from the first list of names that are all present and distinct, or else the last.

    They are integers if every name is one.
    """
    distinct = (names for names in choices if all(names) and len(set(names)) == len(names))
    words = next(distinct, choices[-1])
    if all(_INTEGER.fullmatch(word or "") for word in words):
        return label_array([int(word or "") for word in words])
    return label_array(words)


def ids_of(cells: Cells) -> Any:
    """Convert a column of labels to int64 if all are plain integers, or else to Arrow text."""
    cells.refuse(~cells.are_filled(), "a node's label is missing")
    column, kind = cells.words, cells.words.type
    if pa.types.is_floating(kind):
        values = to_numpy(column)
        is_exact = (abs(values) < _EXACT_FLOATS[kind.bit_width]) & (values == values.round())
        cause = "the id {} is a fraction, missing or not exact; save the ids as integers or text"
        cells.refuse(~is_exact, cause)
        return values.astype(np.int64)
    if pa.types.is_integer(kind) and (ids := parsed(column, pa.int64())) is not None:
        return ids
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_fixed_size_binary(kind):
        labels = column.to_pylist()  # mostly UUIDs. The 0x keeps them from being read as numbers
        return text_array(
            f"0x{one.hex()}" if isinstance(one, bytes) else str(one) for one in labels
        )
    try:
        column = column.cast(TEXT)
    except pa.ArrowException:
        raise InputError(f"labels must be integers or UTF-8 text, not {kind}") from None
    return column if (ids := _plain_integers(column)) is None else ids


def as_words(ids: Any) -> Any:
    """The result of `ids_of` as Arrow text."""
    return from_numpy(ids).cast(TEXT) if isinstance(ids, np.ndarray) else ids


def distinct_words(words: Any) -> tuple[Any, np.ndarray]:
    """The distinct labels in order of first appearance, and each word's index into them.

    Spellings that look the same on screen, such as the two encodings of é, name the same node.
    """
    words, indices = encoded(words)
    is_odd = pc.invert(pc.string_is_ascii(words))
    if to_numpy(is_odd).any():
        tidy = text_array(map(_tidied, words.filter(is_odd).to_pylist()))
        words, merged = encoded(pc.replace_with_mask(words, is_odd, tidy))
        indices = merged[indices]
    return words, indices


def distinct_pairs(first: Any, second: Any) -> tuple[Any, list[np.ndarray]]:
    """`distinct_words` of two columns of ids, taken row by row, with each column's indices."""
    by_row = from_numpy(np.arange(2 * len(first)).reshape(2, -1).T.ravel())
    words, indices = distinct_words(
        pa.concat_arrays([as_words(first), as_words(second)]).take(by_row)
    )
    return words, [indices[0::2], indices[1::2]]


def survey_labels(labels: Cells, seen: FirstSeen, allows_fractions: bool) -> int:
    """Record in ``seen`` which kinds of label occur among labels that are not all plain integers.

    The kinds are "text" (not all are whole numbers), "names" (no number at all), "padded" (like
    007) and "tag" (starts with # or %). The others are errors if there are no names.

    Returns the number of digits of the longest id if one is beyond int64, and otherwise 0.
    """
    words, whole = labels.words, as_integers(labels.words)
    if whole is not None:
        labels.note(seen, "padded", matching(words, _PADDED))
    else:
        labels.note(seen, "text")
        labels.note(seen, "tag", matching(words, "[#%].*"))
        labels.note(seen, "names", ~matching(words, f"{NUMBER}|{_MISSING}|{_PUNCTUATED}"))
    if "names" not in seen:
        labels.note(seen, "missing", matching(words, _MISSING))
        labels.note(seen, "punctuated", matching(words, _PUNCTUATED))
        if not allows_fractions and whole is None:
            labels.note(seen, "fraction", matching(words, r".*[.,]\d*[1-9].*"))
        short = labels[matching(words, _SCIENTIFIC.pattern)]
        short.note(seen, "rounded", np.array(list(map(_is_rounded, short.words.to_pylist()))))
    if whole is None or whole.dtype.kind != "O":
        return 0
    return len(str(abs(whole).max()))


def as_integers(words: Any) -> np.ndarray | None:
    """The whole numbers that the words spell, such as 7, 007, 7.0 or 7e0; None if any does not."""
    if all_match(words, r"-?\d{1,18}(\.0{0,100})?"):
        return parsed(pc.replace_substring_regex(words, r"\..*", ""), pa.int64())
    if not all_match(words, _WHOLE):
        return None
    exact = list(map(Decimal, words.to_pylist()))
    whole = list(map(int, exact))
    return label_array(whole) if whole == exact else None


def number_words(words: Any) -> tuple[np.ndarray, np.ndarray]:
    """The node labels that distinct words stand for, and each word's index into them.

    Whole numbers become ascending integers, unless padding tells two apart, as in 07 and 7. Text
    keeps its order.
    """
    if (whole := as_integers(words)) is not None:
        labels, rows = np.unique(whole, return_inverse=True)
        if len(labels) == len(words) or not matching(words, _PADDED).any():
            return labels, rows.astype(np.int32)
    return np.array(words.to_pylist(), object), np.arange(len(words), dtype=np.int32)


def number_integers(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct ids of equally long columns, ascending, and each column's indices into them.

    Ids that lie close together are looked up in a table. Others go through Arrow's hash table.
    """
    if not len(columns[0]):
        return columns[0], [np.empty(0, np.int32)] * len(columns)
    lowest = min(int(column.min()) for column in columns)
    span = max(int(column.max()) for column in columns) - lowest + 1
    cells = sum(map(len, columns))
    with ThreadPoolExecutor(len(columns)) as pool:
        if span > min(max(2 * cells, min(16 * cells, _TABLE_IDS)), 2**31):
            distinct, indices = zip(*pool.map(encoded, map(from_numpy, columns)), strict=True)
            labels, inverse = np.unique(to_numpy(pa.concat_arrays(distinct)), return_inverse=True)
            tables = np.split(inverse.astype(np.int32), np.cumsum(list(map(len, distinct))))
        else:
            indices = tuple(column - lowest if lowest else column for column in columns)
            is_used = np.zeros(span, bool)
            list(pool.map(is_used.put, indices, repeat(True)))
            labels = np.flatnonzero(is_used) + lowest
            tables = [np.cumsum(is_used, dtype=np.int32) - 1] * len(columns)
        return labels, list(pool.map(np.take, tables, indices))


def _plain_integers(words: Any) -> np.ndarray | None:
    """The words as int64, if each is written exactly as Python would print it; otherwise None."""
    if (values := parsed(words, pa.int64())) is None:
        return None
    starts, octets = buffers_of(words)
    # Arrow also casts padded numbers, and hexadecimal ones, which may wrap round below zero.
    odd = np.flatnonzero(octets[starts[:-1]] <= ord("0"))
    return values if all_match(words.take(from_numpy(odd)), r"0|-[1-9]\d*") else None


def _tidied(word: str) -> str:
    """A label in Unicode's composed form, without invisible spaces at its ends."""
    spaced = word.strip(_INVISIBLE).replace("\N{NO-BREAK SPACE}", " ")
    return unicodedata.normalize("NFKC" if word.isdecimal() else "NFC", spaced)


def _is_rounded(word: str) -> bool:
    """Whether an id in scientific notation has probably lost digits.

    Spreadsheets and %g keep six digits, and a double 15. But R writes 1.2e+07 for an exact id.
    """
    mantissa, _, exponent = word.lower().partition("e")
    decimals, power = len(mantissa) - 2, int(exponent)
    return power > min(decimals, 15) and (decimals >= 5 or power > 10)
