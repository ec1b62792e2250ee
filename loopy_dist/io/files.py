"""Listing the files that a path, folder, glob or URL names, and reading and unpacking them."""

import bz2
import glob
import gzip
import io
import lzma
import os
import posixpath
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import IO, Any
from urllib.parse import unquote

import fsspec
from fsspec.spec import AbstractBufferedFile

from loopy_dist.errors import InputError
from loopy_dist.io.options import Limits, ReadOptions, Unsplittable, listed, naming, shown
from loopy_dist.storage.documents import ROOT
from loopy_dist.storage.location import Location

# What reading a damaged file, archive or compressed stream can raise.
DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    OverflowError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


def _open_zstd(stream: IO[bytes]) -> IO[bytes]:
    import pyarrow

    return io.BufferedReader(pyarrow.CompressedInputStream(stream, "zstd"))


# The kinds of file that are not plain, by a pattern of their first bytes.
_KINDS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb"(?s)(?=.{0,256}\x00).{257}ustar[\x00 ]",
    "parquet": rb"PAR1[\x00-\x1f]",
}
_DECOMPRESSORS: dict[str, Callable[..., Any]] = {
    "gzip": gzip.open,
    "bz2": bz2.open,
    "xz": lzma.open,
    "zstd": _open_zstd,
}
COMPRESSED_SUFFIX = r"\.(?:gz|bz2|xz|zst)"
_MOST_LAYERS = 4  # compressions and archives inside each other
_READ_BYTES = 1 << 24  # a stream's size is checked after each read of this many
_NEVER_EMPTY = re.compile(rf"(\.parquet|\.parq|\.pq|{COMPRESSED_SUFFIX})$", re.I)
# The names that are skipped in a folder or a glob; in a list of files, which a shell may have
# expanded from a glob; and in an archive.
_SKIPPED_IN_FOLDERS = re.compile(
    r"(^|/)([._][^/=]*(/|$)|(readme|licen[cs]e|meta)(\.[^/]*)?$)", re.I
)
_SKIPPED_IN_LISTS = re.compile(
    r"(^|/)(_temporary(/|$)|(_success|_(common_)?metadata|_(started|committed)_\d+)$"
    r"|(readme|licen[cs]e)(\.md|\.txt)?$)",
    re.I,
)
_SKIPPED_IN_ARCHIVES = re.compile(
    r"(^|/)(__MACOSX/|\.[^/.][^/]*$|(readme|licen[cs]e|meta\.)[^/]*$)", re.I
)
# Table formats whose data files may hold deleted rows, and the logs by which we recognize them.
_TABLE_LOGS = {"Delta": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}
_BELOW_TABLE = re.compile(r"(/data)?(/[^/]*=[^/]*)*/[^/]*$")
_READ_AHEAD = 1 << 20
_WHOLE_DOWNLOAD_BYTES = 1 << 26  # a smaller web file takes one request: not all servers send ranges


@dataclass(frozen=True, eq=False)
class File:
    """A local or remote file, or bytes in memory that stand for one."""

    name: str  # as the user wrote it
    location: Location
    size: int | None  # when it was listed; None if a web server does not say
    partitions: dict[str, str] = field(default_factory=dict)  # from its key=value folders
    kind: str = ""  # "plain", "parquet", or a kind of packing; `with_kind` sets it
    data: bytes | None = field(default=None, repr=False)  # if it has been read already

    @property
    def is_fetched_whole(self) -> bool:
        """Whether opening it downloads all of it."""
        is_small = self.size is None or self.size < _WHOLE_DOWNLOAD_BYTES
        return self.data is None and _is_web(self.location) and is_small

    def downloaded(self) -> "File":
        """The same file, with its bytes in memory if every opening would download them again."""
        if not self.is_fetched_whole:
            return self
        with self.open() as stream:
            data = stream.read()
        return replace(self, size=len(data), data=data)

    def with_kind(self) -> "File":
        """The same file, with the kind that its first bytes show."""
        if self.kind:
            return self
        with self.open() as stream:
            start = stream.read(512)
        if not start and _NEVER_EMPTY.search(self.name):
            raise InputError(f"{self.name}: it has no bytes, so it was not written or copied whole")
        return replace(self, kind=_kind_of(start))

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the file as it is stored. On closing, refuse it if its size has changed."""
        with _read_errors(self.name, self.location):
            if self.data is not None:
                yield io.BytesIO(self.data)
                return
            system, path = _file_system(self.location)
            with self._stream(system, path) as stream:
                yield stream
            size = None if self.size is None else self.location.retried(partial(system.size, path))
            if size != self.size:
                raise OSError(f"it had {self.size:,} bytes when it was listed, and now has {size}")

    @contextmanager
    def open_text(self) -> Iterator[IO[bytes]]:
        """Open the file through its decompression, if any."""
        if self.kind != "plain" and self.kind not in _DECOMPRESSORS:
            raise Unsplittable.of(f"a {self.kind} archive")
        with self.open() as stream:
            yield stream if self.kind == "plain" else _DECOMPRESSORS[self.kind](stream)

    def _stream(self, system: Any, path: str) -> Any:
        if not self.location.is_service:
            return open(path, "rb")
        if self.is_fetched_whole:
            return io.BytesIO(self.location.retried(partial(system.cat_file, path)))
        ranges: Any = _RangeReader(system, path, cache_type="none", size=self.size)
        ranges.location = self.location
        return io.BufferedReader(ranges, _READ_AHEAD)


class _RangeReader(AbstractBufferedFile):
    """A remote file that is read by range requests, each of which is retried if it fails."""

    location: Location

    def _fetch_range(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        data = self.location.retried(partial(self.fs.cat_file, self.path, start=start, end=end))
        if len(data) != end - start:
            raise OSError("it has changed since it was listed, or its server sends no ranges")
        return data


def file_in_memory(name: str, text: bytes) -> File:
    """A file for text that has been unpacked and decoded."""
    return File(name, Location(), len(text), kind="plain", data=text)


def names_files(source: Any) -> bool:
    """Whether the source is a path or URL, or a list of them."""
    items = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(item, str | os.PathLike) for item in items)


def path_text(path: Any) -> str:
    """A path or a URL as text. Refuses one that no file can have."""
    name = os.fsdecode(path)
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not the path of a file")
    return name


def find_files(
    source: Any, storage_options: Mapping[str, Any] | None, limits: Limits
) -> list[File]:
    """List the files of a source, in the order given and within a folder or glob by name.

    Standard input or a pipe can be opened only once, so it is read here, within the ``limits``.
    """
    names = list(map(path_text, source if isinstance(source, list | tuple) else [source]))
    path = os.path.expanduser(names[0].removeprefix("file://"))
    is_pipe = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    if len(names) == 1 and (path == "-" or is_pipe):
        name = "standard input" if path == "-" else names[0]
        with _read_errors(name, Location()), naming(name):
            data = _read_pipe(path, limits)
        return [File(name, Location(), len(data), data=data)]
    locations = [Location.parse(name, storage_options) for name in names]
    # Only key=value folders below the names' common parent count as partitions.
    top = posixpath.commonpath([_before_pattern(str(one)).lstrip("/") for one in locations])
    files = []
    for name, location in zip(names, locations, strict=True):
        if len(names) == 1 or not _SKIPPED_IN_LISTS.search(_below(top, str(location))):
            with _read_errors(name, location):
                files += _files_of(name, location)
    if not files:
        raise InputError(f"{names[0]} holds no saved graph, and no files of edges")
    if files[1:] or files[0].name != names[0]:
        _refuse_table_formats(files)
    return [
        replace(file, partitions=_partitions(_below(top, str(file.location)))) for file in files
    ]


def _read_pipe(path: str, limits: Limits) -> bytes:
    if path != "-":
        with open(path, "rb") as stream:
            return _read_all(stream, limits.check_size)
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped in; name a file instead")
    if not hasattr(sys.stdin, "buffer"):
        return sys.stdin.read().encode()
    return _read_all(sys.stdin.buffer, limits.check_size)


def _read_all(stream: IO[bytes], check_size: Callable[[int], None]) -> bytes:
    """Read a stream of unknown size to its end, checking the size as it grows."""
    collected = io.BytesIO()
    while chunk := stream.read(_READ_BYTES):
        check_size(collected.tell() + len(chunk))
        collected.write(chunk)
    return collected.getvalue()


def _before_pattern(path: str) -> str:
    """The folders of a path that come before its first wildcard."""
    return re.sub(r"/[^/]*[*?\[].*", "", path)


def _below(top: str, path: str) -> str:
    """The rest of a path after the folder ``top``."""
    return posixpath.normpath(path).lstrip("/").removeprefix(top)


def _partitions(path: str) -> dict[str, str]:
    """The keys and values of a path's key=value folders, as Hive and Spark write them."""
    pairs = re.findall(r"([^/=]+)=([^/]*)/", path)
    return {unquote(k): unquote(v).replace("__HIVE_DEFAULT_PARTITION__", "") for k, v in pairs}


def _files_of(name: str, location: Location) -> list[File]:
    """The files that one path, folder or glob names."""
    system, path = _file_system(location)
    try:
        about = location.retried(partial(system.info, path))
    except FileNotFoundError:
        if not glob.has_magic(name):
            raise InputError(f"{name}: there is no such file") from None
        top = _before_pattern(path)
        sizes = _sizes_matching(name, top, location)
    else:
        if about["type"] != "directory" and not os.path.isdir(path):
            return [File(name, location, system.size(path))]
        top, sizes = path, _sizes_in(path, location)
    paths = sorted(p for p in sizes if not _is_skipped(p, top) and not p.endswith("/"))
    if store := next((path for path in paths if path.endswith(f"/{ROOT}")), None):
        raise InputError(
            f"{name} holds part of a store, {store.split('/')[-2]!r}, which is no file of edges; "
            "name a whole saved graph, or the files alone, with a pattern such as '*.csv'"
        )
    addresses = {p: system.unstrip_protocol(p) if location.is_service else p for p in paths}
    return [File(a, Location(a, location.options), sizes[p]) for p, a in addresses.items()]


def _is_skipped(path: str, top: str) -> bool:
    """Whether a path is passed over, when it is found in the folder ``top``."""
    return bool(_SKIPPED_IN_FOLDERS.search(path.removeprefix(top)))


def _sizes_matching(pattern: str, top: str, location: Location) -> dict[str, int]:
    """`_sizes_in` for a glob, whose first wildcard is in the folder ``top``."""
    system, path = _file_system(location)
    if location.is_service:
        found = _listed(location, "glob", path)
    else:
        # Unlike fsspec's, Python's glob follows links, and takes the working folder literally.
        folders = local = os.path.expanduser(pattern.removeprefix("file://"))
        while glob.has_magic(folders := os.path.dirname(folders)):
            for folder in filter(os.path.isdir, glob.glob(folders, recursive=True)):
                if not _is_skipped(os.path.abspath(folder), top):
                    os.scandir(f"{folder}/.").close()  # raises where glob would silently skip it
        matches = map(os.path.abspath, glob.glob(local, recursive=True))
        found = {match: system.info(os.path.realpath(match)) for match in matches}
    if not found:
        raise InputError(f"{pattern}: there is no such file, and none matches it as a pattern")
    sizes: dict[str, int] = {}
    for match, about in found.items():
        if about["type"] != "directory":
            sizes[match] = about["size"]
        elif not _is_skipped(match, top):
            sizes |= _sizes_in(match, location)
    return sizes


def _sizes_in(folder: str, location: Location) -> dict[str, int]:
    """The size of each file below a folder, by its path. A broken link is an error."""
    if location.is_service:
        found = _listed(location, "find", folder)
        return {path: about["size"] for path, about in found.items()}
    sizes: dict[str, int] = {}
    for name in os.listdir(folder):
        is_folder = os.path.isdir(path := posixpath.join(folder, name))
        if not _SKIPPED_IN_FOLDERS.search(f"{name}/" if is_folder else name):
            sizes |= _sizes_in(path, location) if is_folder else {path: os.path.getsize(path)}
    return sizes


def _listed(location: Location, method: str, path: str) -> dict[str, Any]:
    """Call a remote file system's "find" or "glob", and return the details of each path.

    fsspec's walk skips a folder that it cannot list, unless it is told to raise. Object stores do
    not walk, and do not take that option.
    """
    system = _file_system(location)[0]
    strictly = {} if system.async_impl and not _is_web(location) else {"on_error": "raise"}
    return location.retried(partial(getattr(system, method), path, detail=True, **strictly))


def _refuse_table_formats(files: list[File]) -> None:
    """Refuse files that belong to a Delta, Hudi or Iceberg table."""
    for folder, file in {_BELOW_TABLE.sub("", str(file.location)): file for file in files}.items():
        if _is_web(file.location):
            continue
        with _read_errors(folder, file.location):
            system, path = _file_system(Location(folder, file.location.options))
            for (kind, log), below in product(_TABLE_LOGS.items(), ("", "/data")):
                if system.glob(f"{glob.escape(path)}{below}/{log}"):
                    raise InputError(
                        f"{folder} is a {kind} table, whose files may hold deleted rows. Get its "
                        "rows with that format's library or with DuckDB, and pass them as an "
                        "Arrow table or write them as plain Parquet"
                    )


def _is_web(location: Location) -> bool:
    return str(location).startswith(("http://", "https://"))


def _file_system(location: Location) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path within it."""
    if location.folder is not None:
        return fsspec.filesystem("file"), str(location.folder)
    return fsspec.url_to_fs(location.address, **{"use_listings_cache": False, **location.options})


@contextmanager
def _read_errors(name: str, location: Location) -> Iterator[None]:
    """Turn a failure to read into an `InputError` that names the file and hides credentials."""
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


def unpack(file: File, options: ReadOptions) -> tuple[bytes, str, ReadOptions]:
    """Read a whole file, and take it out of any compressions and archives.

    Returns the bytes; their name within any archive; and the options, without
    ``variable`` if that chose a member of an archive.
    """
    with file.open() as stream:
        name, data = file.name, stream.read()
    check_size = partial(options.limits.check_size, packed=len(data))
    for _ in range(_MOST_LAYERS):
        with _read_errors(file.name, Location()):
            if (kind := _kind_of(data)) in _DECOMPRESSORS:
                stream = _DECOMPRESSORS[kind](io.BytesIO(data))
            elif kind in ("zip", "tar") and not _is_npz(members := _members(data, kind)):
                name, options = _choose_member(members, options)
                stream = members[name]()
            else:
                return data, name, options
            data = _read_all(stream, check_size)
    raise InputError("it is packed in too many layers; unpack it first")


def _kind_of(data: bytes) -> str:
    """The kind of file that the first bytes show."""
    return next((kind for kind, start in _KINDS.items() if re.match(start, data)), "plain")


def _is_npz(members: Iterable[str]) -> bool:
    return {posixpath.splitext(name)[1] for name in members} == {".npy"}


def _members(data: bytes, kind: str) -> dict[str, Callable[[], Any]]:
    """For each file of an archive, a function that opens it. Nothing is written to disk."""
    if kind == "tar":
        tar = tarfile.TarFile(fileobj=io.BytesIO(data))
        return {item.name: partial(tar.extractfile, item) for item in tar if item.isfile()}
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
        raise InputError("it is a spreadsheet or an office document; save the edges as CSV")
    return {name: partial(archive.open, name) for name in archive.namelist() if name[-1:] != "/"}


def _choose_member(members: Iterable[str], options: ReadOptions) -> tuple[str, ReadOptions]:
    """The archive's only data file, or the one that ``variable`` names; and the options left."""
    names = [name for name in members if not _SKIPPED_IN_ARCHIVES.search(name)]
    chosen = [name for name in names if options.variable in (name, posixpath.basename(name))]
    if len(chosen) == 1:
        return chosen[0], replace(options, variable=None)
    if not names:
        raise InputError("the archive holds no data file")
    main, *others = sorted(names, key=lambda name: len(name.rpartition(".")[0]))
    if others:  # SuiteSparse puts x_b.mtx and the like beside x.mtx
        stem = re.sub(r"\.(mtx|rb)$", "_", main, flags=re.I)
        if options.variable or not all(name.startswith(stem) for name in others) or stem == main:
            raise InputError(
                f"the archive holds several files: {listed(names)}; name one of them with variable"
            )
        options.notes.append(f"the matrix is {shown(main)}")
    return main, options
