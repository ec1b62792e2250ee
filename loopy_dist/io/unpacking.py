"""A file's bytes, out of any compression or archive."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from loopy_dist.errors import InputError
from loopy_dist.io.options import ReadOptions, listed, shown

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


COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd", _open_zstd),
}
COMPRESSED_SUFFIX = r"\.(?:gz|bz2|xz|zst)"
_LAYERS = 4
_CHUNK = 1 << 24
_PAPERWORK = re.compile(r"(^|/)(__MACOSX/|\.[^/.][^/]*$|(readme|licen[cs]e|meta\.)[^/]*$)", re.I)


class Content(NamedTuple):
    data: bytes
    suffix: str  # of the innermost name, in lower case
    options: ReadOptions  # without `variable`, if that chose an archive's member


def read_content(name: str, options: ReadOptions, data: bytes | None = None) -> Content:
    """Unpack ``data``, or else the local file of this name."""
    data = _read(name, options) if data is None else data
    limit = options.limits.unpacked_bytes(len(data))
    for _ in range(_LAYERS):
        if (kind := packing(data)) is None:
            return Content(data, PurePosixPath(name.lower()).suffix, options)
        try:
            if kind in COMPRESSIONS:
                stream = COMPRESSIONS[kind][1](io.BytesIO(data))
                name = re.sub(f"{COMPRESSED_SUFFIX}$", "", name, flags=re.I)
            else:
                members = _members(data, kind)
                if members and all(member.endswith(".npy") for member in members):
                    return Content(data, ".npz", options)
                name, options = _choose(members, options)
                stream = members[name]()
            with stream:
                data = _drain(stream, limit, options.limits.check_unpacked)
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(f"the {kind} data is truncated or damaged: {error}") from None
    raise InputError("it is packed in too many layers; unpack it first")


def _read(path: str, options: ReadOptions) -> bytes:
    limit, check = options.limits.file_bytes(), options.limits.check_file
    try:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("nothing is piped in; name a file instead")
            if not hasattr(sys.stdin, "buffer"):
                return sys.stdin.read().encode()
            return _drain(sys.stdin.buffer, limit, check)
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check(size, limit)
            return file.read() if size else _drain(file, limit, check)  # a pipe has no size
    except FileNotFoundError:
        raise InputError("there is no such file") from None
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None


def _drain(stream: IO[bytes], limit: int, check: Callable[[int, int], None]) -> bytes:
    collected = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check(collected.tell() + len(chunk), limit)
        collected.write(chunk)
    return collected.getvalue()


def packing(data: bytes) -> str | None:
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "zip"
    if data[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in data[:257]:
        return "tar"
    return next((kind for kind, (magic, _) in COMPRESSIONS.items() if re.match(magic, data)), None)


def _members(data: bytes, kind: str) -> dict[str, Callable[[], Any]]:
    """A function that opens each file of the archive. Nothing is written to disk."""
    if kind == "tar":
        tar = tarfile.TarFile(fileobj=io.BytesIO(data))
        return {item.name: partial(tar.extractfile, item) for item in tar if item.isfile()}
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
        raise InputError("it is a spreadsheet or an office document; save the edges as CSV")
    return {name: partial(archive.open, name) for name in archive.namelist() if name[-1:] != "/"}


def _choose(members: Iterable[str], options: ReadOptions) -> tuple[str, ReadOptions]:
    names = [name for name in members if not _PAPERWORK.search(name)]
    chosen = [name for name in names if options.variable in (name, PurePosixPath(name).name)]
    if len(chosen) == 1:
        return chosen[0], replace(options, variable=None)
    if len(names) == 1:
        return names[0], options
    if options.variable is None and (main := _main_matrix(names)):
        options.notes.append(f"the matrix is {shown(main)}")
        return main, options
    if not names:
        raise InputError("the archive holds no data file")
    missing = "" if options.variable is None else f", not {shown(options.variable)}"
    raise InputError(
        f"the archive holds several files: {listed(names)}{missing}; name one with variable"
    )


def _main_matrix(names: list[str]) -> str | None:
    """SuiteSparse packs x.mtx with files about it, such as x_b.mtx and x_nodename.txt."""
    main = min(names, key=lambda name: len(name.rpartition(".")[0]), default="")
    stem, _, suffix = main.rpartition(".")
    are_companions = all(name == main or name.startswith(stem + "_") for name in names)
    return main if are_companions and suffix.lower() in ("mtx", "rb") else None
