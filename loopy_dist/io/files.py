"""The files that a path, a folder, a glob, a URL or a list of them names, and their bytes."""

import glob
import io
import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO, Any
from urllib.parse import unquote

import fsspec

from loopy_dist.errors import InputError
from loopy_dist.io.declarations import Unsplittable
from loopy_dist.io.unpacking import COMPRESSED_SUFFIX, COMPRESSIONS, DAMAGE, packing
from loopy_dist.storage.documents import ROOT
from loopy_dist.storage.location import Location

_PARQUET = re.compile(rb"PAR1[\x00-\x1f]")
_NEVER_EMPTY = re.compile(rf"(\.parquet|\.parq|\.pq|{COMPRESSED_SUFFIX})$", re.I)
# What is passed over in a folder or a glob; and in a list, which a shell may have made of one.
_IN_FOLDERS = re.compile(r"(^|/)([._][^/=]*(/|$)|(readme|licen[cs]e|meta)(\.[^/]*)?$)", re.I)
_IN_LISTS = re.compile(
    r"(^|/)(_temporary(/|$)|(_success|_(common_)?metadata|_(started|committed)_\d+)$"
    r"|(readme|licen[cs]e)(\.md|\.txt)?$)",
    re.I,
)
# These keep the files of deleted rows, which only their logs tell apart.
_TABLE_LOGS = {"Delta": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}
_BELOW_TABLE = re.compile(r"(/data)?(/[^/]*=[^/]*)*/[^/]*$")
_READ_AHEAD = 1 << 20
_WHOLE_DOWNLOAD = 1 << 26  # a web server need not serve ranges, so less than this comes at once


@dataclass(frozen=True, eq=False)
class File:
    name: str  # as the user wrote it
    location: Location
    size: int | None  # as it was listed; None if a web server does not say
    partitions: dict[str, str] = field(default_factory=dict)  # from its key=value folders
    kind: str = "plain"  # or "parquet", a compression or an archive's format; see `with_kind`
    data: bytes | None = field(default=None, repr=False)  # if it has been read already

    @property
    def is_fetched_whole(self) -> bool:
        is_small = self.size is None or self.size < _WHOLE_DOWNLOAD
        return self.data is None and _is_web(self.location) and is_small

    def downloaded(self) -> "File":
        """The same file with its bytes in memory, if each look at it would fetch them all."""
        if not self.is_fetched_whole:
            return self
        with self.open() as stream:
            data = stream.read()
        return replace(self, size=len(data), data=data)

    def with_kind(self) -> "File":
        """The same file, with the kind that its first bytes show."""
        with self.open() as stream:
            start = stream.read(512)
        if not start and _NEVER_EMPTY.search(self.name):
            raise InputError(f"{self.name}: it has no bytes, so it was not written or copied whole")
        return replace(self, kind="parquet" if _PARQUET.match(start) else packing(start) or "plain")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file's bytes. It must have as many as when it was listed, once they are read."""
        with _reaching(self.name, self.location), self._stream() as stream:
            yield stream
            if self.data is None and self.size is not None:
                self._check_size()

    @contextmanager
    def open_text(self) -> Iterator[IO[bytes]]:
        """The file's bytes, decompressed."""
        if self.kind != "plain" and self.kind not in COMPRESSIONS:
            raise Unsplittable(f"a {self.kind} archive")
        with self.open() as stream:
            yield stream if self.kind == "plain" else COMPRESSIONS[self.kind][1](stream)

    def _stream(self) -> Any:
        if self.data is not None:
            return io.BytesIO(self.data)
        if self.location.folder is not None:
            return open(self.location.folder, "rb")
        system, path = _file_system(self.location)
        if self.is_fetched_whole:
            return io.BytesIO(self.location.retried(partial(system.cat_file, path)))
        return io.BufferedReader(_Ranges(self.location, self.size or 0), _READ_AHEAD)

    def _check_size(self) -> None:
        system, path = _file_system(self.location)
        if (size := self.location.retried(partial(system.size, path))) != self.size:
            raise OSError(f"it had {self.size:,} bytes when it was listed, and now has {size}")


class _Ranges(io.RawIOBase):
    """A remote file that is read by ranges, each of which is tried again if it fails."""

    def __init__(self, location: Location, size: int) -> None:
        self._location, self._size, self._position = location, size, 0
        self._system, self._path = _file_system(location)

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        if start >= stop:
            return 0
        data = self._location.retried(
            partial(self._system.cat_file, self._path, start=start, end=stop)
        )
        if len(data) != stop - start:
            raise OSError("it has changed since it was listed, or its server sends no ranges")
        buffer[: len(data)], self._position = data, stop
        return len(data)


def names_files(source: Any) -> bool:
    items = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(item, str | os.PathLike) for item in items)


def path_text(path: Any) -> str:
    """A path or a URL as text. One that no file can have is refused."""
    name = os.fsdecode(path)
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not the path of a file")
    return name


def find_files(source: Any, storage_options: Mapping[str, Any] | None) -> list[File]:
    """The files in the order given, and those of a folder or a glob in the order of their names."""
    names = list(map(path_text, source if isinstance(source, list | tuple) else [source]))
    locations = [Location.parse(name, storage_options) for name in names]
    # The folders below all that was named hold the partitions.
    top = posixpath.commonpath([_before_pattern(str(one)).lstrip("/") for one in locations])
    files = []
    for name, location in zip(names, locations, strict=True):
        if len(names) == 1 or not _IN_LISTS.search(_below(top, str(location))):
            with _reaching(name, location):
                files += _files_of(name, location)
    if not files:
        raise InputError(f"{names[0]} holds no saved graph, and no files of edges")
    if files[1:] or files[0].name != names[0]:
        _refuse_table_formats(files)
    return [
        replace(file, partitions=_partitions(_below(top, str(file.location)))) for file in files
    ]


def _before_pattern(path: str) -> str:
    return re.sub(r"/[^/]*[*?\[].*", "", path)


def _below(top: str, path: str) -> str:
    return posixpath.normpath(path).lstrip("/").removeprefix(top)


def _partitions(path: str) -> dict[str, str]:
    pairs = re.findall(r"([^/=]+)=([^/]*)/", path)
    return {unquote(k): unquote(v).replace("__HIVE_DEFAULT_PARTITION__", "") for k, v in pairs}


def _files_of(name: str, location: Location) -> list[File]:
    system, path = _file_system(location)
    try:
        found = {path: location.retried(partial(system.info, path))}
        top = path
    except FileNotFoundError:
        if not glob.has_magic(name):
            raise InputError(f"{name}: there is no such file") from None
        found, top = _matches(name, location), _before_pattern(path)
        if not found:
            raise InputError(
                f"{name}: there is no such file, and none matches it as a pattern"
            ) from None
    else:
        if found[path]["type"] != "directory" and not os.path.isdir(path):
            return [File(name, location, system.size(path))]
    sizes: dict[str, int] = {}
    for match, about in found.items():
        if not _IN_FOLDERS.search(match.removeprefix(top)):
            is_folder = about["type"] == "directory"
            sizes |= (
                _sizes_in(match, location) if is_folder or match == path else {match: about["size"]}
            )
    paths = sorted(p for p in sizes if not _IN_FOLDERS.search(p.removeprefix(top)) and p[-1] != "/")
    if store := next((path for path in paths if path.endswith(f"/{ROOT}")), None):
        raise InputError(
            f"{name} holds part of a store, {store.split('/')[-2]!r}, which is no file of edges; "
            "name a whole saved graph, or the files alone, with a pattern such as '*.csv'"
        )
    addresses = {p: system.unstrip_protocol(p) if location.is_service else p for p in paths}
    return [File(a, Location(a, location.options), sizes[p]) for p, a in addresses.items()]


def _matches(pattern: str, location: Location) -> dict[str, Any]:
    system, path = _file_system(location)
    if location.is_service:
        return _listed(location, "glob", path)
    # The working folder's own name is no pattern, and links are followed.
    pattern = folders = os.path.expanduser(pattern.removeprefix("file://"))
    while glob.has_magic(folders := os.path.dirname(folders)):
        for folder in filter(os.path.isdir, glob.glob(folders, recursive=True)):
            if not _IN_FOLDERS.search(os.path.abspath(folder).removeprefix(_before_pattern(path))):
                os.scandir(f"{folder}/.").close()  # glob passes over one it cannot list or enter
    found = glob.glob(pattern, recursive=True)
    return {os.path.abspath(match): system.info(os.path.realpath(match)) for match in found}


def _sizes_in(folder: str, location: Location) -> dict[str, int]:
    """The sizes of the files below a folder. A link that leads nowhere is an error."""
    if location.is_service:
        found = _listed(location, "find", folder)
        return {path: about["size"] for path, about in found.items()}
    sizes: dict[str, int] = {}
    for name in os.listdir(folder):
        is_folder = os.path.isdir(path := posixpath.join(folder, name))
        if not _IN_FOLDERS.search(name + "/" * is_folder):
            sizes |= _sizes_in(path, location) if is_folder else {path: os.path.getsize(path)}
    return sizes


def _listed(location: Location, method: str, path: str) -> dict[str, Any]:
    """What a service's "find" or "glob" gives for a path, with each file's details.

    fsspec's walk leaves out a folder that it cannot list, unless it is told to raise. Object
    stores have no walk, and do not take that option.
    """
    system = _file_system(location)[0]
    strictly = {} if system.async_impl and not _is_web(location) else {"on_error": "raise"}
    return location.retried(partial(getattr(system, method), path, detail=True, **strictly))


def _refuse_table_formats(files: list[File]) -> None:
    for folder, file in {_BELOW_TABLE.sub("", str(file.location)): file for file in files}.items():
        for kind, log in _TABLE_LOGS.items() if not _is_web(file.location) else ():
            with _reaching(folder, file.location):
                system, path = _file_system(Location(folder, file.location.options))
                is_table = any(
                    system.glob(f"{glob.escape(path)}{one}/{log}") for one in ("", "/data")
                )
            if is_table:
                raise InputError(
                    f"{folder} is a {kind} table, whose files may hold deleted rows. Get its rows "
                    "with that format's library or with DuckDB, and pass them as an Arrow table "
                    "or write them as plain Parquet"
                )


def _is_web(location: Location) -> bool:
    return str(location).startswith(("http://", "https://"))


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
        cause = location.redact(str(error))
        if isinstance(error, ImportError):
            cure = "pip install 'loopy-dist[http]' for the web, or 'loopy-dist[s3]' for S3"
        elif location.is_service:
            cure = "check that it is whole, and check the URL and the storage options"
        elif getattr(error, "errno", None):
            cure = "check that this process and every worker can read it"
        else:
            cure = "it is truncated or damaged"
        raise InputError(f"{name}: cannot read it ({cause}): {cure}") from None
