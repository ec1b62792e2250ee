"""The root document that says what a store holds, and in which format version."""

import json
from typing import Any

from loopy_dist.errors import InputError
from loopy_dist.storage.location import Location

FORMAT_VERSION = 1


def write_group(location: Location, name: str, attributes: dict[str, Any] | None = None) -> None:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    location.put(f"{name}/zarr.json".lstrip("/"), json.dumps(document, indent=1).encode())


def write_root(location: Location, holds: str, attributes: dict[str, Any]) -> None:
    """``holds`` is "graph", "run" or "result"."""
    write_group(location, "", {"loopy_dist": holds, "format_version": FORMAT_VERSION, **attributes})


def read_root(location: Location) -> dict[str, Any] | None:
    """The root's attributes; None where there is no store of ours."""
    found = location.get("zarr.json")
    try:
        attributes = json.loads(bytes(found or b""))["attributes"]
        holds, version = attributes["loopy_dist"], int(attributes["format_version"])
    except (ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location} holds a {holds} in format version {version}, and this loopy-dist reads "
            f"up to version {FORMAT_VERSION}: upgrade loopy-dist"
        )
    return attributes


def is_vacant(location: Location) -> bool:
    """Whether a store can be made here without touching anything."""
    if location.folder is not None and location.folder.exists() and not location.folder.is_dir():
        return False
    return not location.children()
