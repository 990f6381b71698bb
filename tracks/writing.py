"""Writing files whole or not at all."""

import csv
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .tracks import Tracks, as_text


def check_writable(path: str | PathLike[str]) -> None:
    """Fail before long work, not after it."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: permission denied")


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A draft to write, which takes the file's place only if nothing goes wrong."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
        yield Path(path)
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if target.exists():  # before it holds anything, as the file may be private
            draft.touch()
            shutil.copymode(target, draft)
        yield draft
        draft.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):  # A full disk names no file, or only the draft.
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)


def _cell(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.15g}"
    return as_text(value) if isinstance(value, str) else value


def write_rows(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)


def write_csv(path: str | PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, header, rows)


def write_records(path: str | PathLike[str], records: Sequence[dict[str, Any]], header: Sequence[str] = ()) -> None:
    """By default with every column that some record has."""
    header = header or list(dict.fromkeys(name for record in sorted(records, key=len, reverse=True) for name in record))
    write_csv(path, header, ([record.get(name) for name in header] for record in records))


def track_table(tracks: Tracks) -> tuple[Sequence[str], Iterator[Sequence[Any]]]:
    rows = tracks.rows[np.lexsort((tracks.rows.vehicle, tracks.rows.time))].tolist()
    return ("time", "vehicle", "lat", "lon"), ((time, tracks.vehicles[car], lat, lon) for time, car, lat, lon in rows)


def write_tracks(tracks: Tracks, path: str | PathLike[str]) -> None:
    """Write a `time,vehicle,lat,lon` table, in order of time. It holds neither lane edges nor roads."""
    write_csv(path, *track_table(tracks))
