"""Node labels: as an array, in their stored form, and as a way to name rows."""

import json
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from loopy_dist.errors import InputError


def label_array(labels: Iterable[Any]) -> np.ndarray:
    """The labels as int64 if all are integers that fit, and otherwise as Python objects."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind == "i":
        return labels.astype(np.int64)
    items = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
    if all(issubclass(kind, Integral) and kind is not bool for kind in set(map(type, items))):
        try:
            return np.array(list(map(int, items)), dtype=np.int64)
        except OverflowError:
            pass
    return np.fromiter(items, dtype=object, count=len(items))


def encode_labels(labels: np.ndarray) -> tuple[np.ndarray, str]:
    """An array that zarr can hold, and its encoding: "integer", "text" or "json".

    JSON keeps numbers, text and tuples of them apart. Any other label is kept as its ``str``.
    """
    if labels.dtype.kind == "i":
        return labels, "integer"
    try:
        if all(issubclass(kind, str) for kind in set(map(type, labels))):
            return labels.astype(np.dtypes.StringDType()), "text"
        texts = [json.dumps(label, default=_plain, ensure_ascii=False) for label in labels]
        return np.array(texts, dtype=np.dtypes.StringDType()), "json"
    except UnicodeEncodeError as error:
        raise InputError(f"the label {error.object!r} is not valid Unicode: rename it") from None


def decode_labels(stored: np.ndarray, encoding: str) -> np.ndarray:
    """The inverse of `encode_labels`."""
    if encoding == "json":
        decoded = (_tuples(json.loads(text)) for text in stored.tolist())
        return np.fromiter(decoded, dtype=object, count=len(stored))
    return stored if encoding == "integer" else stored.astype(object)


def rows_of(labels: np.ndarray, wanted: Iterable[Any], name: str = "local") -> np.ndarray:
    """The row of each ``wanted`` label, in the order given. Errors name the argument ``name``."""
    asked = label_array(wanted)
    if labels.dtype.kind == asked.dtype.kind == "i":
        order = np.argsort(labels, kind="stable")
        rows = order[np.searchsorted(labels, asked, sorter=order).clip(max=len(labels) - 1)]
        rows[labels[rows] != asked] = -1
    else:
        row_of = dict(zip(labels.tolist(), range(len(labels)), strict=True))
        try:
            rows = np.array([row_of.get(label, -1) for label in asked.tolist()], dtype=np.int64)
        except TypeError as error:
            raise InputError(f"{name} must list node labels: {error}") from None
    if (rows < 0).any():
        raise InputError(
            f"{name} names {asked[rows < 0].tolist()[0]!r}, which is no node of the graph; "
            f"its labels look like {', '.join(map(repr, labels[:3].tolist()))}"
        )
    return rows


def _plain(label: Any) -> Any:
    """What JSON stores for a label of a type that it does not know."""
    return label.item() if isinstance(label, np.number | np.bool_) else str(label)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
