"""Node labels from the words of a file, and the attribute that holds the weights."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import count

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.graph.readers.cells import Cells, is_number
from loopy_dist.graph.readers.numbering import number_integers
from loopy_dist.graph.readers.options import ReadOptions, listed, shown
from loopy_dist.graph.readers.table import Table

_WHOLE = re.compile(r"[+-]?\d{1,100}(\.\d{0,100})?([eE][+-]?\d\d?)?", re.ASCII)
_SCIENTIFIC = re.compile(r"\d[.,](\d+)[eE]\+(\d\d)")
PADDED = re.compile(r"\+|-?0\d")
_INTEGER = re.compile(r"0|-?[1-9]\d{0,99}", re.ASCII)
MISSING = re.compile(r"[+-]?(nan|inf)|#?n/a|<na>|#[a-z/0]+[!?]|[-?]", re.I)
_WEIGHT_NAMES = (
    "weight",
    "weights",
    "value",
    "values",
    "w",
    "wt",
    "val",
    "gewicht",
    "poids",
    "peso",
)
_LIKE_WEIGHT = re.compile(r"weights?(?![a-z])|^values? ?[(\[]", re.I)  # as in "value (eV)"
_PUNCTUATED = re.compile(r"([\[({]*)-?\d+([\])}:;,]*)")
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
    similar = list(filter(_LIKE_WEIGHT.search, names))
    if len(similar) > 1 and options.weight is not None:
        raise InputError(f"any of {listed(similar)} may hold the weights; choose with weight")
    return similar[0] if similar else None


def names_weights(names: Collection[str]) -> bool:
    return any(name.casefold() in _WEIGHT_NAMES for name in names)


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
    columns = [table.column(end) for end in ends]
    if all(column.plain_integers() is not None for column in columns):
        return number_integers([column.codes for column in columns])
    codes = np.column_stack([column.codes for column in columns]).ravel()
    cells = replace(columns[0], codes=codes, lines=np.repeat(table.lines, len(ends)))
    labels, rows = number_cells(cells, options)
    return labels, list(rows.reshape(-1, len(ends)).T)


def number_cells(cells: Cells, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """The labels that the cells hold, and each cell's index into them."""
    if cells.plain_integers() is not None:
        labels, (indices,) = number_integers([cells.codes])
        return labels, indices
    index_of: dict[str, int] = defaultdict(count().__next__)
    indices = np.concatenate(
        [np.fromiter(map(index_of.__getitem__, w), np.int32) for w in cells.batches_of_words()]
    )
    words = list(map(tidied, index_of))
    if problem := unfit_word(words):
        raise cells.error(np.argmax(indices == problem[0]), problem[1])
    labels, rows = number_words(words)
    if isinstance(labels[0], str) and (doubt := _doubtful_word(words)):
        line = cells.lines[np.argmax(indices == doubt[0])]
        options.notes.append(f"line {line}: {doubt[1]}")
    return labels, rows[indices]


def tidied(word: str) -> str:
    """Spellings that look the same on screen name the same node."""
    return unicodedata.normalize("NFKC" if word.isdecimal() else "NFC", word.strip(_UNSEEN))


def whole_numbers(words: list[str]) -> list[int] | None:
    """The words as integers, if all spell one, as 7, 007, 7.0 and 7e0 do."""
    if not all(map(_WHOLE.fullmatch, words)):
        return None
    exact = list(map(Decimal, words))
    whole = list(map(int, exact))
    return whole if whole == exact else None


def number_words(words: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The labels that distinct words stand for, and each word's index into them."""
    whole = whole_numbers(words)
    if whole and any(map(PADDED.match, words)) and len(set(whole)) < len(whole):
        whole = None  # the padding tells nodes apart
    distinct = list(dict.fromkeys(words)) if whole is None else sorted(set(whole))
    row_of = dict(zip(distinct, count()))
    return label_array(distinct), np.fromiter(map(row_of.__getitem__, whole or words), np.int32)


def unfit_word(words: list[str]) -> tuple[int, str] | None:
    if "" in words:
        return words.index(""), "a node's label is missing"
    if all(map(_PUNCTUATED.fullmatch, words)):
        marks = [_PUNCTUATED.sub(r"\1\2", word) for word in words]
        if len(set(marks)) > 1:
            index = list(map(bool, marks)).index(True)
            return index, f"the node {shown(words[index])} has stray punctuation; remove it"
    if not all(is_number(word) or MISSING.fullmatch(word) for word in words):
        return None
    for index, word in enumerate(words):
        if MISSING.fullmatch(word):
            return index, f"{shown(word)} stands where a node's number should be"
        if _is_rounded(word):
            return index, f"the id {shown(word)} has been rounded; save the ids as integers or text"
    return None


def _is_rounded(word: str) -> bool:
    """Spreadsheets and %g keep six digits, and a double 15. R's 1.2e+07 is short, but exact."""
    if not (match := _SCIENTIFIC.fullmatch(word)):
        return False
    decimals, exponent = len(match[1]), int(match[2])
    return exponent > min(decimals, 15) and (decimals >= 5 or exponent > 10)


def stray_word_note(word: str) -> str:
    return f"{shown(word)} is read as a node, though most are numbers"


def _doubtful_word(words: list[str]) -> tuple[int, str] | None:
    """A label that is valid, but more likely a slip than a node."""
    texts = [index for index, word in enumerate(words) if not is_number(word)]
    if 0 < len(texts) <= len(words) / 3:
        return texts[0], stray_word_note(words[texts[0]])
    seen: dict[str, str] = {}
    for index, word in enumerate(words):
        plain = unicodedata.normalize("NFKC", word).casefold().strip(" .,;:").lstrip("0")
        if (other := seen.setdefault(plain, word)) != word:
            return index, f"{shown(word)} and {shown(other)} are read as different nodes"
    return None
