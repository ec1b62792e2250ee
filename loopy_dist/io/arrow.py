"""Arrow arrays to and from numpy, and patterns in arrays of text.

pyarrow's own conversions import pandas, which takes longer than reading a small graph does.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()
_FIRST_WORDS = 64


def to_numpy(array: Any) -> np.ndarray:
    """A read-only view of numbers or flags, none of which is missing."""
    if array.type == pa.bool_():
        return to_numpy(array.cast(pa.uint8())).view(bool)
    return np.from_dlpack(array)


def from_numpy(values: np.ndarray) -> Any:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def buffers_of(words: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where each word starts and the last one ends, and the UTF-8 bytes."""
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
    """The distinct values by first appearance, and each value's int32 index into them."""
    coded = values.dictionary_encode()
    return coded.dictionary, to_numpy(coded.indices)


def matching(words: Any, pattern: str) -> np.ndarray:
    """Whether each word, as a whole, matches a regular expression."""
    return to_numpy(pc.match_substring_regex(words, f"(?s)^({pattern})$"))


def all_match(words: Any, pattern: str) -> bool:
    return all(matching(some, pattern).all() for some in (words[:_FIRST_WORDS], words))


def parsed(words: Any, kind: Any) -> np.ndarray | None:
    """The words as numbers of an Arrow type, or None if one is no such number."""
    try:
        words[:_FIRST_WORDS].cast(kind)  # a cast takes long for each word on which it fails
        return to_numpy(words.cast(kind))
    except pa.ArrowInvalid:
        return None
