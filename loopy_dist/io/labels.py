"""Node labels from the cells of a table, and the row of each in the graph's matrix."""

import re
import unicodedata
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.io.arrow import (
    TEXT,
    all_match,
    buffers_of,
    encoded,
    from_numpy,
    matching,
    parsed,
    text_array,
    to_numpy,
)
from loopy_dist.io.cells import NUMBER, Cells, Seen

_INTEGER = re.compile(r"0|-?[1-9]\d{0,99}", re.ASCII)
_WHOLE = r"[+-]?\d{1,100}(\.\d{0,100})?([eE][+-]?\d\d?)?"
_PADDED = r"(\+|-?0\d).*"
_MISSING = r"(?i:[+-]?(nan|inf)|#?n/a|<na>|#[a-z/0]+[!?]|[-?])"
_PUNCTUATED = r"[\[({]+-?\d+|-?\d+[\])}:;,]+"
# Spreadsheets and %g keep six digits, and a double 15. R's 1.2e+07 is short, but exact.
_SCIENTIFIC = re.compile(r"\d[.,](\d+)[eE]\+(\d\d)")
_UNSEEN = "\xa0\u2007\u202f\u200b\u3000"
_EXACT_FLOATS = {16: 2**11, 32: 2**24, 64: 2**53}
_TABLE_IDS = 1 << 26  # so many ids may be sparse, since their table takes little memory


def declared_labels(*choices: Sequence[str | None]) -> np.ndarray:
    """The first choice that names every node differently. The last one always does."""
    words = next(c for c in choices if c is choices[-1] or (all(c) and len(set(c)) == len(c)))
    if all(_INTEGER.fullmatch(word or "") for word in words):
        return label_array([int(word or "") for word in words])
    return label_array(words)


def ids_of(cells: Cells) -> Any:
    """A column of labels: int64 if all are plain integers, or else an Arrow array of text."""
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
    if isinstance(kind, pa.BaseExtensionType | pa.FixedSizeBinaryType) and not pa.types.is_decimal(
        kind
    ):
        labels = column.to_pylist()  # UUIDs, mostly. With 0x, none can pass for a number
        return text_array(
            f"0x{one.hex()}" if isinstance(one, bytes) else str(one) for one in labels
        )
    try:
        column = column.cast(TEXT)
    except pa.ArrowException:
        raise InputError(f"labels must be integers or UTF-8 text, not {kind}") from None
    return column if (ids := _plain_integers(column)) is None else ids


def as_words(ids: Any) -> Any:
    return from_numpy(ids).cast(TEXT) if isinstance(ids, np.ndarray) else ids


def distinct_words(words: Any) -> tuple[Any, np.ndarray]:
    """The labels by first appearance, and each word's index into them.

    Spellings that look the same on screen name the same node.
    """
    words, indices = encoded(words)
    is_odd = pc.invert(pc.string_is_ascii(words))
    if to_numpy(is_odd).any():
        tidy = text_array(map(_tidied, words.filter(is_odd).to_pylist()))
        words, merged = encoded(pc.replace_with_mask(words, is_odd, tidy))
        indices = merged[indices]
    return words, indices


def distinct_pairs(first: Any, second: Any) -> tuple[Any, list[np.ndarray]]:
    """`distinct_words` of two columns of ids, row by row, with each column's indices."""
    by_row = from_numpy(np.arange(2 * len(first)).reshape(2, -1).T.ravel())
    words, indices = distinct_words(
        pa.concat_arrays([as_words(first), as_words(second)]).take(by_row)
    )
    return words, [indices[0::2], indices[1::2]]


def survey_labels(labels: Cells, seen: Seen, allows_fractions: bool) -> int:
    """Note what kinds of label there are. Returns the digits of the longest id, if beyond int64.

    The kinds: "words" are no plain integers, "text" no whole numbers, and "names" no numbers at
    all. "padded" is like 007, "tag" starts with # or %, and the rest are faults among numbers.
    """
    words, whole = labels.words, as_integers(labels.words)
    seen["words"] = labels.first(np.ones(1))
    if whole is not None:
        labels.note(seen, "padded", matching(words, _PADDED))
    else:
        seen["text"] = seen["words"]
        labels.note(seen, "tag", matching(words, "[#%].*"))
        labels.note(seen, "names", ~matching(words, f"{NUMBER}|{_MISSING}|{_PUNCTUATED}"))
    if "names" not in seen:
        labels.note(seen, "missing", matching(words, _MISSING))
        labels.note(seen, "punctuated", matching(words, _PUNCTUATED))
        if not allows_fractions and whole is None:
            labels.note(seen, "fraction", matching(words, r".*[.,]\d*[1-9].*"))
        short = labels[matching(words, _SCIENTIFIC.pattern)]
        short.note(seen, "rounded", np.array(list(map(_is_rounded, short.words.to_pylist()))))
    is_long = whole is not None and whole.dtype.kind == "O"
    return len(str(max(whole.max(), -whole.min()))) if whole is not None and is_long else 0


def as_integers(words: Any) -> np.ndarray | None:
    """The whole numbers that the words spell, as 7, 007, 7.0 and 7e0 do; None if one is none."""
    if all_match(words, r"-?\d{1,18}(\.0{0,100})?"):
        return parsed(pc.replace_substring_regex(words, r"\..*", ""), pa.int64())
    if not all_match(words, _WHOLE):
        return None
    exact = list(map(Decimal, words.to_pylist()))
    whole = list(map(int, exact))
    return label_array(whole) if whole == exact else None


def number_words(words: Any) -> tuple[np.ndarray, np.ndarray]:
    """The labels that distinct words stand for, and each word's index into them."""
    if (whole := as_integers(words)) is not None:
        labels, rows = np.unique(whole, return_inverse=True)
        if len(labels) == len(words) or not matching(words, _PADDED).any():  # 07 beside 7 is text
            return labels, rows.astype(np.int32)
    return np.array(words.to_pylist(), object), np.arange(len(words), dtype=np.int32)


def number_integers(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct ids, ascending, and each column's int32 indices into them. None is empty.

    Ids that lie close together are looked up in a table, and others go through Arrow's hashing.
    """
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
    """The words as int64, if each is written just as Python would print it."""
    if (values := parsed(words, pa.int64())) is None:
        return None
    starts, octets = buffers_of(words)
    # Arrow also casts padded numbers, and hexadecimal ones, which may wrap round below zero.
    odd = np.flatnonzero(octets[starts[:-1]] <= ord("0"))
    return values if all_match(words.take(from_numpy(odd)), r"0|-[1-9]\d*") else None


def _tidied(word: str) -> str:
    spaced = word.strip(_UNSEEN).replace("\N{NO-BREAK SPACE}", " ")
    return unicodedata.normalize("NFKC" if word.isdecimal() else "NFC", spaced)


def _is_rounded(word: str) -> bool:
    mantissa, _, exponent = word.lower().partition("e")
    decimals, power = len(mantissa) - 2, int(exponent)
    return power > min(decimals, 15) and (decimals >= 5 or power > 10)
