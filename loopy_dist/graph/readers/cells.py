"""Cells of text, read as numbers or words, with the line of whatever is wrong."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers import scanning
from loopy_dist.graph.readers.options import line_error, shown
from loopy_dist.graph.readers.short_text import scan

_NUMBER = re.compile(r"[+\-\u2212]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_UNSIGNED = r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_COMPLEX = re.compile(rf"(?P<open>\()?[+-]?({_UNSIGNED}[+-])?{_UNSIGNED}[ij](?(open)\))", re.ASCII)
_DECIMAL_COMMA = re.compile(rb"\0(?![+-]?[1-9]\d{0,2},\d{3}\0)[^\0,]*,")
_DECIMAL_POINT = re.compile(rb"\0(?![+-]?[1-9]\d{0,2}\.\d{3}\0)[^\0.]*\.")
_MINUS_SIGN = "\N{MINUS SIGN}".encode()
_AS_PYTHON = bytes.maketrans(b",dD_", b".ee?")  # float() would read 1_0 as 10
_CELLS_AT_ONCE = 1 << 18


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def is_complex(word: str) -> bool:
    return len(word) < 80 and _COMPLEX.fullmatch(word) is not None


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 40


@dataclass(frozen=True)
class Cells:
    text: bytes
    separator: str
    codes: np.ndarray  # (cells,) as in `scanning.Cuts`
    lines: np.ndarray  # (cells,)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, kept: np.ndarray | slice) -> "Cells":
        return replace(self, codes=self.codes[kept], lines=self.lines[kept])

    def error(self, index: int | np.integer, cause: str) -> InputError:
        return line_error(self.lines[index], cause)

    def are_filled(self) -> np.ndarray:
        return (self.codes >= 0) | (~self.codes & scanning.LONGEST_CELL > 0)

    def initials(self) -> np.ndarray:
        """Each cell's first byte, with 0 standing for any plain integer."""
        starts = (~self.codes >> scanning.LENGTH_BITS).clip(min=0)
        return np.where(self.codes < 0, np.frombuffer(self.text, np.uint8)[starts], ord("0"))

    def word(self, index: int | np.integer) -> str:
        return self[index : index + 1].words()[0]

    def words(self) -> list[str]:
        return [word for batch in self.batches_of_words() for word in batch]

    def batches_of_words(self) -> Iterator[list[str]]:
        for joined in self._joined():
            yield joined.decode().replace('""', '"').split("\0")

    def plain_integers(self) -> np.ndarray | None:
        """The values, if all are written with no sign, point or padding. Do not change them."""
        return self.codes if self.codes.min(initial=0) >= 0 else None

    def numbers(self, what: str, hint: str = "") -> np.ndarray:
        """Correctly rounded float64 values, which may be NaN or infinite."""
        values, is_spelled = self.codes.astype(np.float64), self.codes < 0
        if is_spelled.any():
            values[is_spelled] = self[is_spelled]._spelled_numbers(what, hint)
            if self.separator == ";" and not is_spelled.all():
                self[is_spelled]._refuse_thousands_points()
        return values

    def weights(self, what: str, hint: str = "") -> np.ndarray:
        """`numbers`, or complex ones as Python and MATLAB write them, such as (1+2j) and 1+2i."""
        try:
            return self.numbers(what, hint)
        except InputError:
            words = self.words()
            if not any(map(is_complex, words)):
                raise
        spelled = np.fromiter(map(is_complex, words), bool)
        values = np.zeros(len(self), complex)
        values[~spelled] = self[~spelled].numbers(what, hint)
        values[spelled] = [complex(word.replace("i", "j")) for word in compress(words, spelled)]
        return values

    def node_numbers(self, nodes: int, is_signed: bool = False) -> np.ndarray:
        """Indices from 0, for cells that count the nodes from 1."""
        values = self.plain_integers()
        values = self.numbers("the node number") if values is None else values
        values = abs(values) if is_signed else values
        valid = (values >= 1) & (values <= nodes) & (values == values.round())
        if not valid.all():
            bad = np.argmin(valid)
            cause = f"node {shown(self.word(bad))} is out of range: nodes count from 1 to {nodes}"
            raise self.error(bad, cause)
        return values.astype(np.int32) - 1

    def _spelled_numbers(self, what: str, hint: str) -> np.ndarray:
        values, filled = np.empty(len(self)), 0
        has_comma = has_point = is_decimal_comma = False
        for joined in self._joined():
            words = joined.replace(_MINUS_SIGN, b"-").translate(_AS_PYTHON).split(b"\0")
            try:
                values[filled : filled + len(words)] = np.fromiter(map(float, words), np.float64)
            except ValueError:
                bad = filled + list(map(_is_float, words)).index(False)
                raise self._not_a_number(bad, what, hint) from None
            filled += len(words)
            has_point |= b"." in joined
            if b"," in joined:
                has_comma = True
                is_decimal_comma |= bool(_DECIMAL_COMMA.search(b"\0" + joined + b"\0"))
        if has_comma and (has_point or not (is_decimal_comma or self.separator == ";")):
            bad = ["," in word for word in self.words()].index(True)
            raise self.error(
                bad,
                f"the comma in {shown(self.word(bad))} is ambiguous: it may mark decimals or "
                "thousands; save the numbers with decimal points and no thousands separators",
            )
        return values

    def _refuse_thousands_points(self) -> None:
        """Where semicolons part the columns, 950 beside 1.200 may well mean 1200."""
        has_point = False
        for joined in self._joined():
            if _DECIMAL_POINT.search(b"\0" + joined + b"\0"):
                return
            has_point |= b"." in joined
        if has_point:
            bad = ["." in word for word in self.words()].index(True)
            raise self.error(
                bad,
                f"the point in {shown(self.word(bad))} is ambiguous: it may mark decimals or "
                "thousands; save the file with commas between the columns and no thousands "
                "separators",
            )

    def _not_a_number(self, index: int, what: str, hint: str) -> InputError:
        word = self.word(index)
        if is_complex(word):
            return self.error(index, f"{what} {shown(word)} is complex, and must be real")
        cause = f"{shown(word)} is not a plain number" if word else "is missing"
        return self.error(index, f"{what} {cause}{hint}")

    def _joined(self) -> Iterator[bytes]:
        for start in range(0, len(self), _CELLS_AT_ONCE):
            codes = np.ascontiguousarray(self.codes[start : start + _CELLS_AT_ONCE])
            room = np.where(codes < 0, ~codes & scanning.LONGEST_CELL, scanning.MOST_DIGITS) + 1
            joined = np.empty(room.sum(), np.uint8)
            first = scan(scanning.join_cells, self.text, codes, joined)
            yield joined[first:-1].tobytes()


def _is_float(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
