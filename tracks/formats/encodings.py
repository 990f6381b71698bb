"""Bytes to lines: compression, encodings and line endings."""

import codecs
import gzip
import io
from collections.abc import Iterator
from typing import Any, BinaryIO

from ..tracks import TrackError

_LONGEST_LINE = 100_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTAINERS = {b"PAR1": "parquet", b"PK\x03\x04": "workbook"}
_NOT_TEXT = {b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password", b"%PDF": "a PDF"}


def unpacked(file: Any) -> Any:
    """A buffered binary file that can `peek`, through gzip if need be."""
    return io.BufferedReader(gzip.GzipFile(fileobj=file)) if file.peek(2)[:2] == b"\x1f\x8b" else file


def encoding_of(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if len(start) >= 4 and (start[1] == start[3] == 0 or start[0] == start[2] == 0):
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def container_of(file: Any) -> str:
    """One of "text", "xml", "parquet" and "workbook"."""
    start = file.peek(256)[:256]
    is_xml = start.decode(encoding_of(start), "ignore").lstrip().startswith("<")
    return _CONTAINERS.get(start[:4], "xml" if is_xml else "text")


def lines_of(file: BinaryIO) -> Iterator[str]:
    """As they arrive. A line that is not UTF-8 is read as Windows-1252, which can only affect ids."""
    start = file.peek(4)[:4]  # type: ignore[attr-defined]
    if start in _NOT_TEXT:
        raise TrackError(f"this is {_NOT_TEXT[start]}; save the tracks as CSV")
    encoding = encoding_of(start)
    text = io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")
    try:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE or "\0" in line:
                raise TrackError(
                    f"this is not a text table: it has binary data or a line of over {_LONGEST_LINE:,} characters"
                )
            if not line.isascii():
                raw = line.lstrip("\ufeff").encode("utf-8", "surrogateescape")
                try:
                    line = raw.decode()
                except UnicodeDecodeError:
                    line = raw.decode("cp1252", "replace")
            yield line
    finally:
        if not file.closed:
            text.detach()
