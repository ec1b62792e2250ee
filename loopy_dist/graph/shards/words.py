"""Labels that are written as text, in Arrow arrays, so that no Python loop runs over them."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loopy_dist.graph.labels import label_array
from loopy_dist.graph.readers.names import tidied, whole_numbers

TEXT = pa.large_string()


def buffers_of(words: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where each word starts and the last one ends, and the UTF-8 bytes."""
    if not len(words):
        return np.zeros(1, np.int64), np.empty(0, np.uint8)
    _, offsets, octets = words.buffers()
    starts = np.frombuffer(offsets, np.int64)[words.offset : words.offset + len(words) + 1]
    return starts - starts[0], np.frombuffer(octets or b"", np.uint8)[starts[0] : starts[-1]]


def words_of(starts: np.ndarray, octets: np.ndarray) -> Any:
    """The inverse of `buffers_of`."""
    buffers = [None, pa.py_buffer(starts), pa.py_buffer(octets)]
    return pa.Array.from_buffers(TEXT, len(starts) - 1, buffers)


def encoded(words: Any) -> tuple[Any, np.ndarray]:
    """The distinct words by first appearance, and each word's int32 index into them."""
    coded = words.dictionary_encode()
    return coded.dictionary, coded.indices.to_numpy()


def distinct_words(first: Any, second: Any) -> tuple[Any, list[np.ndarray]]:
    """The labels of two columns by first appearance, row by row, and each column's indices."""
    by_row = np.arange(2 * len(first)).reshape(2, -1).T.ravel()
    words, indices = encoded(pa.concat_arrays([first, second]).take(by_row))
    is_odd = pc.invert(pc.string_is_ascii(words))
    if pc.any(is_odd).as_py():
        tidy = pa.array(map(tidied, words.filter(is_odd).to_pylist()), TEXT)
        words, merged = encoded(pc.replace_with_mask(words, is_odd, tidy))
        indices = merged[indices]
    return words, [indices[0::2], indices[1::2]]


def plain_integers(words: Any) -> np.ndarray | None:
    """The words as int64, if each is written just as Python would print it."""
    try:
        words[:1].cast(pa.int64())  # a cast that fails is slow on every word
        values = words.cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    starts, octets = buffers_of(words)
    # Arrow also casts hexadecimal, which may wrap round to a negative value.
    is_signed = octets[starts[:-1]] == ord("-")
    is_plain = octets[starts[:-1] + is_signed] > ord("0")
    return values if is_plain.all() or (is_plain | (np.diff(starts) == 1)).all() else None


def as_integers(words: Any) -> np.ndarray | None:
    """The whole numbers that the words spell, as `label_array` holds them; None if one is none."""
    if all_match(words, r"-?\d{1,18}(\.0{0,100})?"):
        return pc.replace_substring_regex(words, r"\..*", "").cast(pa.int64()).to_numpy()
    if not all_match(words, r"[\d.eE+-]+"):
        return None
    whole = whole_numbers(words.to_pylist())
    return None if whole is None else label_array(whole)


def matching(words: Any, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(words, f"^({pattern})$").to_numpy(zero_copy_only=False)


def all_match(words: Any, pattern: str) -> bool:
    # The first few words usually settle it.
    return all(matching(some, pattern).all() for some in (words[:64], words))


def some_match(words: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(words, pattern)).as_py())
