"""A column of cells, read as numbers, with the line of whatever is wrong."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.io.arrow import TEXT, buffers_of, from_numpy, matching, parsed, to_numpy
from loopy_dist.io.options import line_error, shown

NUMBER = r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?"
_UNSIGNED = r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_COMPLEX = rf"[+-]?({_UNSIGNED}[+-])?{_UNSIGNED}[ij]"
COMPLEX = rf"{_COMPLEX}|\({_COMPLEX}\)"  # as Python and MATLAB write them
_MAY_BE_THOUSANDS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_AS_ARROW_SPELLS = {",": ".", "−": "-", "d": "e", "D": "e"}

# What has been seen in a source that only the whole can judge: by kind, the first line and cell.
Seen = dict[str, tuple[int, str]]


def is_number(word: str) -> bool:
    return re.fullmatch(NUMBER, word, re.ASCII) is not None


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 40


@dataclass(frozen=True)
class Cells:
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
        """Raise an error for the first cell in a mask, if any. In ``cause``, {} is that cell."""
        if is_bad.any():
            line, word = self.first(is_bad)
            raise line_error(line, cause.replace("{}", shown(word)))

    def note(self, seen: Seen, kind: str, is_of_kind: np.ndarray) -> None:
        if is_of_kind.any():
            seen.setdefault(kind, self.first(is_of_kind))

    def numbers(self, what: str, hint: str = "", seen: Seen | None = None) -> np.ndarray:
        """Correctly rounded values, which may be NaN, infinite or complex.

        Decimal marks go into ``seen``, for `ambiguous_mark`. Without it they are judged here.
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
        return np.array(values)  # which a matrix may change

    def node_numbers(self, nodes: int) -> np.ndarray:
        """Indices from 0, for cells that count the nodes from 1."""
        values = parsed(self.words, pa.int64())
        values = self.numbers("the node number") if values is None else values
        is_valid = (values >= 1) & (values <= nodes) & (values == values.real.round())
        self.refuse(~is_valid, f"node {{}} is out of range: nodes count from 1 to {nodes}")
        return values.real.astype(np.int32) - 1

    def _other_spellings(self, what: str, hint: str) -> np.ndarray:
        """Decimal commas, Fortran's exponents, typeset minus signs and complex numbers."""
        is_real = matching(self.words, rf"{NUMBER}|(?i:[+-]?(nan|inf))")
        others, words = self[~is_real], self[is_real].words
        others.refuse(~matching(others.words, COMPLEX), f"{what} {{}} is not a plain number{hint}")
        for spelling, plain in _AS_ARROW_SPELLS.items():
            words = pc.replace_substring(words, spelling, plain)
        values = np.empty(len(self), complex if len(others) else float)
        values[is_real] = to_numpy(words.cast(pa.float64()))
        values[~is_real] = [complex(word.replace("i", "j")) for word in others.words.to_pylist()]
        return values

    def _note_decimal_marks(self, seen: Seen) -> None:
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


def ambiguous_mark(seen: Seen, separator: str) -> tuple[int, str] | None:
    """The line and the cause, if a comma or a point in the numbers may part thousands."""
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
