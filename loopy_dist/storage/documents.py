"""The root document of a store: ``zarr.json``, which says what it holds and in which format."""

import json
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from loopy_dist.errors import InputError
from loopy_dist.storage.location import Location

FORMAT_VERSION = 1
COMPACT_VERSION = 2  # of the format of an imported graph
ROOT = "zarr.json"

# What a killed process may leave in a vacant place: a half-written root, or a temporary store.
_TEMPORARY = re.compile(r"(zarr|aside)\.[0-9a-f]{32}\.partial")


def aside_name() -> str:
    """A new name for a temporary store inside another's place. `is_vacant` ignores such names."""
    return f"aside.{uuid.uuid4().hex}.partial"


def write_group(location: Location, name: str, attributes: dict[str, Any] | None = None) -> None:
    location.put(f"{name}/{ROOT}", _group(attributes or {}))


def write_root(
    location: Location, holds: str, attributes: dict[str, Any], version: int = FORMAT_VERSION
) -> None:
    """Write the root document. ``holds`` is "graph", "run" or "result"."""
    location.put(ROOT, _root(holds, attributes | {"format_version": version}))


def claim_root(location: Location, holds: str, attributes: dict[str, Any]) -> bool:
    """Write the root unless one exists. Returns whether the root now has these contents."""
    return location.put_if_absent(ROOT, _root(holds, attributes))


def reserve_root(location: Location) -> bool:
    """Write a placeholder for the root, and return False if another writer was quicker."""
    return location.put_if_absent(ROOT, _group({"unfinished": uuid.uuid4().hex}))


def is_reserved(location: Location) -> bool:
    """Whether the root is still the placeholder of `reserve_root`."""
    return _root_attributes(location).keys() == {"unfinished"}


def has_root(location: Location) -> bool:
    """Whether there is a zarr store here, of any kind and in any state."""
    with _readable(location):
        return location.get(ROOT) is not None


def read_root(location: Location) -> dict[str, Any] | None:
    """The root's attributes, or None if this is not one of our stores. Refuses a newer format."""
    attributes = _root_attributes(location)
    try:
        holds, version = attributes["loopy_dist"], int(attributes["format_version"])
    except (ValueError, KeyError, TypeError):
        return None
    if version > (latest := COMPACT_VERSION if holds == "graph" else FORMAT_VERSION):
        raise InputError(
            f"{location} holds a {holds} in format version {version}, and this loopy-dist reads "
            f"up to version {latest}: upgrade loopy-dist"
        )
    return attributes


def _root_attributes(location: Location) -> dict[str, Any]:
    """The root's attributes, whoever wrote them. Empty if it is missing or cannot be parsed."""
    with _readable(location):
        found = location.get(ROOT)
    try:
        return {**json.loads(bytes(found or b""))["attributes"]}
    except (ValueError, KeyError, TypeError):
        return {}


def is_vacant(location: Location) -> bool:
    """Whether a new store can be made here without overwriting or mixing with anything."""
    if location.folder is not None and location.folder.exists() and not location.folder.is_dir():
        return False
    with _readable(location):
        return all(map(_TEMPORARY.fullmatch, location.children()))


@contextmanager
def _readable(location: Location) -> Iterator[None]:
    """Turn a failure to read into an `InputError` that says what to check."""
    try:
        yield
    except OSError as error:
        cure = "its permissions" if location.folder else "the URL and the storage options"
        raise InputError(f"cannot read {location} ({error}): check {cure}") from None


def _root(holds: str, attributes: dict[str, Any]) -> bytes:
    return _group({"loopy_dist": holds, "format_version": FORMAT_VERSION, **attributes})


def _group(attributes: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, indent=1).encode()
