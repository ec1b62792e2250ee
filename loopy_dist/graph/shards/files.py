"""The files that a path, a folder, a glob, a URL or a list of them names."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import fsspec

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.unpacking import COMPRESSIONS, DAMAGE, packing
from loopy_dist.storage.documents import ROOT
from loopy_dist.storage.location import Location

_PARQUET = re.compile(rb"PAR1[\x00-\x1f]")
_PAPERWORK = re.compile(r"(^|/)([._]|(readme|licen[cs]e|meta)(\.[^/]*)?$)", re.I)
_READ_AHEAD = 1 << 20


@dataclass(frozen=True)
class File:
    name: str  # as the user wrote it
    location: Location
    size: int

    def kind(self) -> str:
        """By its first bytes: "parquet", a compression, an archive's format, or else "plain"."""
        with self.open() as stream:
            start = stream.read(512)
        return "parquet" if _PARQUET.match(start) else packing(start) or "plain"

    @contextmanager
    def open(self, kind: str = "plain") -> Iterator[IO[bytes]]:
        """The file's bytes, decompressed if ``kind`` is a compression."""
        with _reaching(self.name, self.location), ExitStack() as stack:
            if self.location.folder is None:
                system, path = _file_system(self.location)
                stream = stack.enter_context(system.open(path, "rb", block_size=_READ_AHEAD))
            else:
                stream = stack.enter_context(open(self.location.folder, "rb"))
            if kind in COMPRESSIONS:
                stream = stack.enter_context(COMPRESSIONS[kind][1](stream))
            yield stream


def names_files(source: Any) -> bool:
    items = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(item, str | os.PathLike) for item in items)


def find_files(source: Any, storage_options: Mapping[str, Any] | None) -> list[File]:
    """The files in the order given, and those of a folder or a glob in the order of their names."""
    items = source if isinstance(source, list | tuple) else [source]
    return [file for item in items for file in _files_of(os.fsdecode(item), storage_options)]


def _files_of(name: str, storage_options: Mapping[str, Any] | None) -> list[File]:
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not the path of a file")
    location = Location.parse(name, storage_options)
    with _reaching(name, location):
        system, path = _file_system(location)
        if system.isfile(path):
            return [File(name, location, system.size(path))]
        if is_pattern := glob.has_magic(name) and not system.exists(path):
            if location.folder is not None:  # the working folder's own name is no pattern
                pattern = os.path.expanduser(name.removeprefix("file://"))
                matches = map(os.path.abspath, glob.glob(pattern, recursive=True))
                found = {match: system.info(match) for match in matches}
            else:
                found = system.glob(path, detail=True)
            found = {p: info for p, info in found.items() if _is_data(p.rpartition("/")[2])}
        else:
            found = {path: {"type": "directory"}}
        sizes = {}
        for top, info in found.items():
            inside = system.find(top, detail=True) if info["type"] == "directory" else {top: info}
            for file, about in inside.items():
                if _is_data(file[len(top) :]) and not file.endswith("/"):
                    sizes[file] = system.size(file) if about.get("islink") else about["size"]
    if is_pattern and not sizes:
        raise InputError(f"{name}: there is no such file, and none matches it as a pattern")
    if not sizes and location.folder is not None and not location.folder.exists():
        raise InputError(f"{name}: there is no such file")
    if store := next((path for path in sorted(sizes) if path.endswith(f"/{ROOT}")), None):
        store = store.removesuffix(f"/{ROOT}")
        raise InputError(
            f"{name} holds part of a store, {store.rpartition('/')[2]!r}, which is no file of "
            "edges; name a whole saved graph, or the files alone, with a pattern such as '*.csv'"
        )
    if not sizes:
        raise InputError(f"{name} holds no saved graph, and no files of edges")
    addresses = {p: system.unstrip_protocol(p) if location.is_service else p for p in sorted(sizes)}
    return [File(a, Location(a, location.options), sizes[p]) for p, a in addresses.items()]


def _is_data(path: str) -> bool:
    """False for hidden files, a README, and the _SUCCESS and _metadata that Spark and Dask add."""
    return not _PAPERWORK.search(path)


def _file_system(location: Location) -> tuple[Any, str]:
    if location.folder is not None:
        return fsspec.filesystem("file"), str(location.folder)
    return fsspec.url_to_fs(location.address, **{"use_listings_cache": False, **location.options})


@contextmanager
def _reaching(name: str, location: Location) -> Iterator[None]:
    """Turn a failure to read into an `InputError` that names the file and no credentials."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if not location.is_service and not isinstance(error, DAMAGE):
            raise
        cause = location.redact(str(getattr(error, "strerror", None) or error))
        if location.is_service:
            cure = "check that it is whole, and check the URL and the storage options"
        elif getattr(error, "errno", None):
            cure = "check that this process and every worker can read it"
        else:
            cure = "it is truncated or damaged"
        raise InputError(f"{name}: cannot read it ({cause}): {cure}") from None
