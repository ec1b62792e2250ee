"""Text in any of the documented encodings and with any line ends, as UTF-8 with line feeds."""

import re

from loopy_dist.io.options import line_error

UNENDED_LINE = "the last line has no line end, so check that it is whole"
_WIDE = ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,80}encoding=["']([\w.-]{1,30})["']""")
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_SEPARATOR = re.compile(r"[\n\r\t ,;]")
_CONTROLS = {
    b"\0": "a NUL byte: the file is damaged, or in a binary format that is not supported",
    b"\x1b": "an escape code, such as a terminal's colour; save the text without them",
}


def plain_text(data: bytes) -> bytes:
    if not data.isascii() or b"\0" in data:
        data = _decoded(data).replace("\N{BYTE ORDER MARK}", "").encode()
    if b"\r" in data:
        # CR CR LF is what Python's csv module leaves on Windows.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    for control, cause in _CONTROLS.items():
        if (position := data.find(control)) >= 0:
            raise line_error(line_at(data, position), cause)
    return data.removesuffix(b"\x1a")  # the end mark of DOS


def line_at(text: bytes, position: int) -> int:
    return text.count(b"\n", 0, position) + 1


def _decoded(data: bytes) -> str:
    """charset-normalizer finds the encodings that fit.

    Its own ranking expects prose, and takes a short table for Chinese. So they are ranked here: a
    table has separators and no NUL, and the stricter encodings do not fit by chance.
    """
    from charset_normalizer import from_bytes

    declared = [name.decode() for name in _XML_ENCODING.findall(data, 0, 200)]
    encodings = ["utf_8", *declared, *(_WIDE if b"\0" in data else ()), "cp1252", "latin_1"]
    matches = from_bytes(data, cp_isolation=encodings, threshold=100)
    tables = [one for one in matches if "\0" not in str(one) and _SEPARATOR.search(str(one))]
    best = min(
        tables or matches, key=lambda one: (not one.bom, *map(one.encoding.__ne__, encodings))
    )
    if best.encoding in ("cp1252", "latin_1") and (found := _UTF8_LETTER.search(data)):
        cause = "this line is in UTF-8, but the file also has another encoding; save it as UTF-8"
        raise line_error(line_at(data, found.start()), cause)
    return str(best)
