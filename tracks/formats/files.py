"""What a file holds, by its content; and its lines, if that is text."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import chardet

from ..tracks import TrackError

LOOKAHEAD = 1 << 22  # bytes of a file from which its encoding is told
_LONGEST_LINE = 100_000
# Tables hold too few words to tell other code pages apart, and the choice can only affect how ids are spelt.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_NOT_ASCII = bytes(range(128, 256))
_NOT_TEXT = f"this is not a text table: it has binary data or a line of over {_LONGEST_LINE:,} characters"
_CONTAINERS = {b"PAR1": "parquet", b"PK\x03\x04": "workbook"}
_UNREADABLE = {b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password", b"%PDF": "a PDF"}


def unpacked(file: Any, lookahead: int = io.DEFAULT_BUFFER_SIZE) -> Any:
    """A buffered binary file that can `peek`, through gzip if need be."""
    return io.BufferedReader(gzip.GzipFile(fileobj=file), lookahead) if file.peek(2)[:2] == b"\x1f\x8b" else file


@contextmanager
def blamed_on(source: Any) -> Iterator[None]:
    """Errors in reading name their source."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise TrackError(f"{source}: the compressed data are broken or cut short: {error}") from None
    except TrackError as error:
        raise TrackError(f"{source}: {error}") from None


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    with path.open("rb", LOOKAHEAD) as file, blamed_on(path):
        yield unpacked(file, LOOKAHEAD)


def container_of(file: Any) -> str:
    """One of "text", "xml", "parquet" and "workbook"."""
    start = file.peek()[:256]
    if start[:4] in _UNREADABLE:
        raise TrackError(f"this is {_UNREADABLE[start[:4]]}; save the tracks as CSV")
    is_xml = start.lstrip(_NOT_ASCII + b"\0 \t\r\n").startswith(b"<")
    return _CONTAINERS.get(start[:4], "xml" if is_xml else "text")


def lines_of(file: Any) -> Iterator[str]:
    """As they arrive. The encoding is that of the buffer; a later byte that does not fit it is written as an escape."""
    if not (encoding := chardet.detect(file.peek(), include_encodings=_ENCODINGS, max_bytes=LOOKAHEAD)["encoding"]):
        raise TrackError(_NOT_TEXT)
    with io.TextIOWrapper(file, encoding, "backslashreplace") as text:
        for line in iter(partial(text.readline, _LONGEST_LINE), ""):
            if len(line) == _LONGEST_LINE or "\0" in line:
                raise TrackError(_NOT_TEXT)
            yield line.lstrip("\ufeff")
