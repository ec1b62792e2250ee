"""The numeric matrices of a MATLAB file, also those inside its structs and cells.

scipy.io.loadmat reads version 4. Its reader of versions 5 to 7 trusts the file's type codes and
sizes, so that one damaged byte can crash the process; this one checks them.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.arrays import chosen_entries
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.options import ReadOptions

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15  # types of element
_CELL, _STRUCT, _SPARSE, _NUMERIC = 1, 2, 5, range(6, 16)  # classes of matrix
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200

Element = tuple[int, memoryview]  # its type and its content


def read_mat(data: bytes, options: ReadOptions) -> Entries:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("HDF5 and MATLAB 7.3 files are not supported; use save(..., '-v7')")
    try:
        matrices = _version_4(data) if 0 in data[:4] else dict(_MatFile(data, options).matrices())
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, ArithmeticError, struct.error, zlib.error) as error:
        raise InputError(f"the MATLAB data is truncated or damaged: {error}") from None
    return chosen_entries(matrices, options)


def _version_4(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        with warnings.catch_warnings(action="error"):
            variables = loadmat(io.BytesIO(data), spmatrix=False)
    except (MatReadError, Warning, OSError, MemoryError) as error:
        raise ValueError(error) from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


class _MatFile:
    def __init__(self, data: bytes, options: ReadOptions) -> None:
        if data[126:128] not in (b"IM", b"MI"):
            raise ValueError("its header is missing")
        self._data, self._limits = memoryview(data), options.limits
        self._order = "<" if data[126:128] == b"IM" else ">"

    def matrices(self) -> Iterator[tuple[str, Any]]:
        limit, unpacked = self._limits.unpacked_bytes(len(self._data)), 0
        for kind, content in self._elements(self._data[128:]):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                inflated = stream.decompress(content, limit - unpacked + 1)
                self._limits.check_unpacked(unpacked := unpacked + len(inflated), limit)
                ((kind, content),) = self._elements(memoryview(inflated))
            if kind != _MATRIX:
                raise ValueError(f"a variable has the unknown type {kind}")
            yield from self._within(content)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(self._order + "II", data, position)
            if kind >> 16:  # up to four bytes share the tag's eight
                yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
                position += 8
                continue
            if kind == 0 or position + 8 + size > len(data):
                raise ValueError("a variable ends early")
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _within(self, variable: memoryview) -> Iterator[tuple[str, Any]]:
        pending = [("", variable, 1)]
        while pending:
            name, content, depth = pending.pop()
            self._limits.check_nesting(depth)
            if not content:
                continue
            flags_element, *parts = self._elements(content)
            flags = int(self._numbers(flags_element)[0])
            if (kind := flags & 0xFF) not in (_CELL, _STRUCT, _SPARSE, *_NUMERIC):
                continue
            shape, name = self._numbers(parts[0]).tolist(), name or _text(parts[1][1])
            if kind == _CELL:
                members = [(f"{name}{{{k}}}", part) for k, part in enumerate(parts[2:], 1)]
            elif kind == _STRUCT:
                members = self._fields(name, parts[2:], math.prod(shape))
            else:
                members = []
                if name:  # MATLAB keeps its own bookkeeping in a variable without a name
                    yield name, self._matrix(flags, shape, parts[2:])
            pending += [(path, part[1], depth + 1) for path, part in reversed(members)]

    def _fields(self, name: str, parts: list[Element], count: int) -> list[tuple[str, Element]]:
        length, names = int(self._numbers(parts[0])[0]), parts[1][1]
        fields = [_text(names[k : k + length]) for k in range(0, len(names), max(length, 1))]
        members = []
        for position, part in enumerate(parts[2:]):
            index, field = divmod(position, len(fields))
            members.append((f"{name}{f'({index + 1})' if count > 1 else ''}.{fields[field]}", part))
        return members

    def _matrix(self, flags: int, shape: list[int], parts: list[Element]) -> Any:
        if flags & 0xFF != _SPARSE:
            return self._values(flags, parts).reshape(shape, order="F")
        rows, starts = (self._numbers(part).astype(np.int64) for part in parts[:2])
        count = int(starts[-1])
        if flags & _IS_LOGICAL and len(parts[2][1]) in (count, len(rows)):
            values = np.frombuffer(parts[2][1], np.uint8)  # MATLAB labels these bytes as doubles
        else:
            values = self._values(flags, parts[2:])
        values = values[:count].astype(complex if flags & _IS_COMPLEX else float)
        return sp.csc_array((values, rows[:count], starts), shape=tuple(shape))

    def _values(self, flags: int, parts: list[Element]) -> np.ndarray:
        values = self._numbers(parts[0])
        if flags & _IS_COMPLEX:
            values = values.astype(np.result_type(values, np.complex64))
            values.imag = self._numbers(parts[1])
        return values

    def _numbers(self, element: Element) -> np.ndarray:
        if element[0] not in _NUMBER_TYPES:
            raise ValueError(f"numbers have the unknown type {element[0]}")
        return np.frombuffer(element[1], self._order + _NUMBER_TYPES[element[0]])


def _text(content: memoryview) -> str:
    return bytes(content).partition(b"\0")[0].decode("latin-1")
