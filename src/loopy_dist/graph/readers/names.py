"""Node labels from the words of a file, and the attribute that holds the weights."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from decimal import Decimal
from itertools import count

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.graph.readers.options import ReadOptions, listed, shown
from loopy_dist.graph.readers.table import Table, is_number

_WHOLE = re.compile(r"[+-]?\d{1,100}(\.\d{0,100})?([eE][+-]?\d\d?)?", re.ASCII)
_PADDED = re.compile(r"\+|-?0\d")
_INTEGER = re.compile(r"0|-?[1-9]\d{0,99}", re.ASCII)
_MISSING = {"nan", "-nan", "#n/a", "#ref!", "#value!", "#name?", "#div/0!", "inf", "-inf"}
_WEIGHT_NAMES = ("weight", "weights", "value", "values", "w", "wt", "val")
_UNSEEN = "\xa0\u2007\u202f\u200b\u3000"


def declared_labels(*choices: Sequence[str | None]) -> np.ndarray:
    """The first choice that names every node differently. The last one always does."""
    words = next(c for c in choices if c is choices[-1] or (all(c) and len(set(c)) == len(c)))
    if all(_INTEGER.fullmatch(word or "") for word in words):
        return label_array([int(word or "") for word in words])
    return label_array(words)


def weight_name(names: Collection[str], options: ReadOptions) -> str | None:
    """Which of a file's named columns or edge attributes holds the weights."""
    if options.weight not in ("auto", None):
        if (name := find_name(str(options.weight), names)) is None:
            found = f"only {listed(names)}" if names else "nor any other"
            raise InputError(f"the edges have no {shown(options.weight)} for weight, {found}")
        return name
    for usual in _WEIGHT_NAMES:
        if (name := find_name(usual, names)) is not None:
            return name
    similar = [name for name in names if re.search(r"weights?(?![a-z])", name, re.I)]
    if len(similar) > 1 and options.weight is not None:
        raise InputError(f"any of {listed(similar)} may hold the weights; choose with weight")
    return similar[0] if similar else None


def find_name(wanted: str, names: Collection[str]) -> str | None:
    if wanted in names:
        return wanted
    return next((name for name in names if name.casefold() == wanted.casefold()), None)


def note_unused(names: Collection[str], options: ReadOptions) -> None:
    if names and options.weight == "auto":
        options.notes.append(
            f"the numbers in {listed(names)} are not used unless weight names them"
        )


def number_nodes(
    table: Table, ends: Sequence[int], options: ReadOptions
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The labels in the columns ``ends``, and for each of those columns its indices into them."""
    integers = []
    for end in ends:
        if (values := table.plain_integers(table.column(end))) is None:
            break
        integers.append(values)
    else:
        return _number_integers(integers)
    cells = np.column_stack([table.column(end) for end in ends]).ravel()
    index_of: dict[str, int] = defaultdict(count().__next__)
    indices = np.concatenate(
        [np.fromiter(map(index_of.__getitem__, w), np.int32) for w in table.batches_of_words(cells)]
    )
    words = [unicodedata.normalize("NFC", word.strip(_UNSEEN)) for word in index_of]
    if problem := _unfit_word(words):
        raise table.error(cells[np.argmax(indices == problem[0])], problem[1])
    whole = _whole_numbers(words)
    distinct = list(dict.fromkeys(words)) if whole is None else sorted(set(whole))
    if whole is None and (doubt := _doubtful_word(words)):
        line = table.lines_of(cells[[np.argmax(indices == doubt[0])]])[0]
        options.notes.append(f"line {line}: {doubt[1]}")
    row_of = dict(zip(distinct, count()))
    rows = np.fromiter(map(row_of.__getitem__, whole or words), np.int32)[indices]
    return label_array(distinct), list(rows.reshape(-1, len(ends)).T)


def _number_integers(columns: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    low = min(int(column.min()) for column in columns)
    span = max(int(column.max()) for column in columns) - low + 1
    if span <= 4 * len(columns[0]):
        is_used = np.zeros(span, bool)
        for column in columns:
            column -= low
            is_used[column] = True
        labels = np.flatnonzero(is_used) + low
        if len(labels) == span:
            return labels, [column.astype(np.int32) for column in columns]
        row_of = np.cumsum(is_used, dtype=np.int32) - 1
        return labels, [row_of[column] for column in columns]
    if len(columns[0]) < 1_000_000:
        labels, rows = np.unique(np.stack(columns), return_inverse=True)
        return labels, list(rows.reshape(len(columns), -1).astype(np.int32))
    import pandas as pd  # its hash table repays the import only on large files

    distinct = []
    for index, column in enumerate(columns):
        codes, values = pd.factorize(column)
        columns[index] = codes.astype(np.int32)
        distinct.append(values)
    labels, rows = np.unique(np.concatenate(distinct), return_inverse=True)
    parts = np.split(rows.astype(np.int32), np.cumsum([len(values) for values in distinct[:-1]]))
    return labels, [part[codes] for part, codes in zip(parts, columns, strict=True)]


def _whole_numbers(words: list[str]) -> list[int] | None:
    """The words as integers, if 7, 7.0 and 7e0 are all the spellings that this would merge."""
    if not all(map(_WHOLE.fullmatch, words)):
        return None
    exact = list(map(Decimal, words))
    whole = list(map(int, exact))
    is_padding_meant = any(map(_PADDED.match, words)) and len(set(whole)) < len(whole)
    return whole if whole == exact and not is_padding_meant else None


def _unfit_word(words: list[str]) -> tuple[int, str] | None:
    if "" in words:
        return words.index(""), "a node's label is missing"
    if not all(is_number(word) or word.lower() in _MISSING for word in words):
        return None
    for index, word in enumerate(words):
        if word.lower() in _MISSING:
            return index, f"{shown(word)} stands where a node's number should be"
        digits = re.fullmatch(r"\d[.,](\d+)E\+(\d\d)", word)
        if digits and int(digits[2]) > max(10, len(digits[1])):
            return index, f"a spreadsheet has rounded the id {shown(word)}; export the ids as text"
    return None


def _doubtful_word(words: list[str]) -> tuple[int, str] | None:
    """A label that is valid, but more likely a slip than a node."""
    texts = [index for index, word in enumerate(words) if not is_number(word)]
    if 0 < len(texts) <= len(words) / 3:
        return texts[0], f"{shown(words[texts[0]])} is read as a node, though most are numbers"
    seen: dict[str, str] = {}
    for index, word in enumerate(words):
        plain = unicodedata.normalize("NFKC", word).casefold().strip(" .").lstrip("0")
        if (other := seen.setdefault(plain, word)) != word:
            return index, f"{shown(word)} and {shown(other)} are read as different nodes"
    return None
