"""A run of consecutive edges, as arrays, from columns of any type."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.edge_list import first_fraction
from loopy_dist.graph.readers.names import MISSING, PADDED, unfit_word
from loopy_dist.graph.readers.options import line_error, shown
from loopy_dist.graph.shards.layout import Layout
from loopy_dist.graph.shards.words import (
    TEXT,
    all_match,
    as_integers,
    distinct_words,
    matching,
    plain_integers,
    some_match,
)

_NUMBER = r"[+\-\x{2212}]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?"
_EXACT_FLOATS = {16: 2**11, 32: 2**24, 64: 2**53}


@dataclass
class Findings:
    """What a piece shows, and only all pieces together can judge."""

    rows: int = 0
    length: int = 0  # in lines, with comments and blank ones
    # "words": not all labels are plain integers. "text": nor whole numbers. "names": nor numbers.
    # "padded": one is like 007. "tag": one starts with # or %. "comment": a line was skipped
    # that would then be an edge. "comma" and "point": in a weight.
    marks: set[str] = field(default_factory=set)
    digits: int = 0  # of the longest whole number, if one is beyond int64
    unfit: tuple[int, str] | None = None  # a line and its fault, unless some label is a name
    words: int = 0  # the ends of edges that are no numbers
    word: str = ""  # the first of them
    notes: list[str] = field(default_factory=list)  # about its file
    largest: float = -np.inf  # among the plain integers
    largest_after_first: float = -np.inf


@dataclass
class Piece:
    words: Any  # the distinct labels, by first appearance; None if all are plain integers
    ends: list[np.ndarray]  # two of (edges,): those integers, or else indices into the words
    weights: np.ndarray | None
    directed: np.ndarray | None
    lines: np.ndarray  # (edges,) from 1 within the piece
    findings: Findings


def blank_piece(length: int, notes: Sequence[str] = ()) -> Piece:
    """Lines that hold no edge."""
    findings = Findings(length=length, notes=list(notes))
    return Piece(None, [], None, None, np.empty(0, np.int64), findings)


def piece_of(columns: dict[int, Any], lines: np.ndarray, length: int, layout: Layout) -> Piece:
    """Interpret the layout's columns, which are Arrow arrays. Errors name the piece's own lines."""
    if not len(lines):
        return blank_piece(length)
    findings, weights, directed = Findings(len(lines), length), None, None
    ends = [_labels(columns[end], lines) for end in layout.ends]
    words = None
    if all(isinstance(end, np.ndarray) for end in ends):
        findings.largest_after_first = max(int(end[1:].max(initial=-(2**63))) for end in ends)
        findings.largest = max(findings.largest_after_first, *(int(end[0]) for end in ends))
    else:
        words, ends = distinct_words(*(pa.array(end).cast(TEXT) for end in ends))
        _judge_words(words, ends, lines, layout, findings)
    imaginary = [_numbers(columns[column], lines) for column in layout.imaginary]
    if imaginary and layout.weight is None:
        _refuse(imaginary[0] != 0, lines, "the weight is complex, but no column has real parts")
    for column in layout.empty:
        is_filled = pc.not_equal(columns[column].cast(TEXT).fill_null(""), "")
        cause = "it has a weight, but the first rows have none; mend them, or pass weight=None"
        _refuse(is_filled.to_numpy(zero_copy_only=False), lines, cause)
    if layout.weight is not None:
        weights = _numbers(columns[layout.weight], lines)
        weights = weights + 1j * imaginary[0] if imaginary else weights
        _refuse(~np.isfinite(weights), lines, "the weight is NaN or infinite, and must be finite")
    if layout.direction is not None:
        said = pc.utf8_lower(columns[layout.direction[0]].cast(TEXT))
        yes = pa.array(sorted(layout.direction[1]), TEXT)
        directed = pc.is_in(said, yes).to_numpy(zero_copy_only=False)
    return Piece(words, ends, weights, directed, lines, findings)


def _labels(column: Any, lines: np.ndarray) -> Any:
    """The column as int64 if it holds plain integers, or else as text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.null_count:
        _refuse(column.is_null().to_numpy(zero_copy_only=False), lines, "a node's label is missing")
    if pa.types.is_floating(column.type):
        values = column.to_numpy()
        is_exact = (abs(values) <= _EXACT_FLOATS[column.type.bit_width]) & (
            values == values.round()
        )
        if not is_exact.all():
            bad = np.argmin(is_exact)
            cause = f"the id {shown(values[bad])} is a fraction, missing or rounded"
            raise line_error(lines[bad], f"{cause}; save the ids as integers or text")
        return values.astype(np.int64)
    if pa.types.is_integer(column.type) and pc.max(column).as_py() < 2**63:
        return column.to_numpy().astype(np.int64, copy=False)
    try:
        column = column.cast(TEXT)
    except pa.ArrowException:
        raise InputError(f"labels must be integers or UTF-8 text, not {column.type}") from None
    return column if (values := plain_integers(column)) is None else values


def _judge_words(
    words: Any, ends: list[np.ndarray], lines: np.ndarray, layout: Layout, findings: Findings
) -> None:
    def rows_with(word: str, end: int) -> np.ndarray:
        return ends[end] == pc.index(words, word).as_py()

    _refuse(rows_with("", 0) | rows_with("", 1), lines, "a node's label is missing")
    if layout.sample and layout.options.header is not False and not layout.heading.is_comment:
        named = [[layout.names[end] for end in layout.ends]] if layout.names else None
        for first, second in named or [["source", "target"], ["Source", "Target"]]:
            cause = "a header is repeated here; keep one table of edges, with one header"
            _refuse(rows_with(first, 0) & rows_with(second, 1), lines, cause)
    findings.marks.add("words")
    if (whole := as_integers(words)) is not None:
        findings.marks |= {"padded"} if some_match(words, f"^({PADDED.pattern})") else set()
        if whole.dtype.kind == "O":
            findings.digits = len(str(max(whole.max(), -whole.min())))
        if not some_match(words, "[eE]"):
            return
    else:
        findings.marks |= {"text", "tag"} if some_match(words, "^[#%]") else {"text"}
    if not all_match(words, f"{_NUMBER}|(?i:{MISSING.pattern})"):
        findings.marks.add("names")
        is_word = ~matching(words, _NUMBER)
        findings.words = sum(int(is_word[end].sum()) for end in ends)
        findings.word = words[int(is_word.argmax())].as_py()
        return
    options, texts = layout.options, words.to_pylist()
    is_guess = layout.names is None and options.columns is None and options.format is None
    if found := unfit_word(texts) or (is_guess and whole is None and first_fraction(texts)):
        row = np.argmax((ends[0] == found[0]) | (ends[1] == found[0]))
        findings.unfit = int(lines[row]), found[1]


def _numbers(column: Any, lines: np.ndarray) -> np.ndarray:
    hint = "mend it, name another column with weight, or pass weight=None"
    if column.null_count:
        is_null = column.is_null().to_numpy(zero_copy_only=False)
        _refuse(is_null, lines, f"the weight is missing; {hint}")
    try:
        return column.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowNotImplementedError:
        raise InputError(f"weights must be real numbers, not {column.type}; {hint}") from None
    except pa.ArrowInvalid:
        is_number = pc.match_substring_regex(
            column.cast(TEXT), r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
        )
        bad = int(np.argmin(is_number.to_numpy(zero_copy_only=False)))
        cause = f"the weight {shown(column[bad].as_py())} is not a plain number; {hint}"
        raise line_error(lines[bad], cause) from None


def _refuse(is_bad: np.ndarray, lines: np.ndarray, cause: str) -> None:
    if is_bad.any():
        raise line_error(lines[np.argmax(is_bad)], cause)
