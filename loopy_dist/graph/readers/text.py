"""Text in any usual encoding and with any line ends, as UTF-8 with line feeds."""

import codecs
import re

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.options import line_error

UNENDED_LINE = "the last line has no line end, so check that it is whole"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TERMINAL_COLOR = re.compile(rb"\x1b\[[\d;]*m")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,80}encoding=["']([\w.-]{1,30})["']""")
# Windows-1252 is Latin-1 with printable characters in place of most of the unused controls.
_WINDOWS = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))


def plain_text(data: bytes) -> bytes:
    if encoding := wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(
                f"its {encoding.upper()} text is truncated or damaged: {error}"
            ) from None
    if not data.isascii():
        data = _as_utf8(data.replace(codecs.BOM_UTF8, b""))
    if b"\r" in data:
        # CR CR LF is what Python's csv module leaves on Windows.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\x1b" in data:
        data = _TERMINAL_COLOR.sub(b"", data)
    if (position := data.find(b"\0")) >= 0:
        raise line_error(
            line_at(data, position),
            "a NUL byte: the file is damaged, or in a binary format that is not supported",
        )
    return data.removesuffix(b"\x1a")  # the end mark of DOS


def line_at(text: bytes, position: int) -> int:
    return text.count(b"\n", 0, position) + 1


def wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_utf8(data: bytes) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError:
        if declared := _DECLARED.match(data):
            try:
                return data.decode(declared[1].decode()).encode()
            except (LookupError, ValueError):
                pass
        # Line by line, so that a name stays one node in a file that was joined from two.
        return b"".join(map(_line_as_utf8, data.splitlines(keepends=True)))
    return data


def _line_as_utf8(line: bytes) -> bytes:
    try:
        line.decode()
    except UnicodeDecodeError:
        return codecs.charmap_decode(line, "strict", _WINDOWS)[0].encode()  # type: ignore[arg-type]
    return line
