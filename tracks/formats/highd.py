"""highD's tables: each box's upper left corner, with y pointing down. The upper lanes run towards lower x."""

import csv
import re
from pathlib import Path

import numpy as np

from ..tracks import Labels, TrackError, Tracks
from .files import lines_of, opened
from .format import Format, Table


def meta_name(path: Path | None) -> str:
    stem = re.fullmatch(r"(.*)tracks\.\w+(\.gz)?", path.name, flags=re.IGNORECASE) if path else None
    return f"{stem[1] if stem else 'NN_'}recordingMeta.csv"


def recording_meta(path: Path | None) -> dict[str, str] | None:
    """The settings in the NN_recordingMeta.csv beside a track file, by lower-case name; None if there is no such."""
    name = meta_name(path).lower()
    found = [file for file in path.parent.iterdir() if file.name.lower() in (name, f"{name}.gz")] if path else []
    if not found:
        return None
    with opened(found[0]) as file:
        lines = [line for line in lines_of(file) if line.strip(" ,;\t\n")]
    try:
        header = next(index for index, line in enumerate(lines) if "framerate" in line.lower())
        names, cells = csv.reader(lines[header : header + 2], delimiter=max(",;\t", key=lines[header].count))
        meta = {name.strip().lower(): cell.replace(",", ".") for name, cell in zip(names, cells, strict=False)}
        if 0 < float(meta["framerate"]) < np.inf:
            return meta
    except (KeyError, ValueError, StopIteration, csv.Error):
        pass
    raise TrackError(f"{meta_name(path)} must give a positive frameRate")


def _to_tracks(table: Table) -> Tracks:
    columns, name = table.columns, meta_name(table.path)
    if (meta := recording_meta(table.path)) is None:
        raise TrackError(
            f"this looks like highD's NN_tracks.csv, whose frame rate and lanes are in {name}; put that beside it"
        )
    try:
        upper, lower = (sorted(map(float, meta[f"{side}lanemarkings"].split(";"))) for side in ("upper", "lower"))
    except (KeyError, ValueError):
        raise TrackError(f"{name} must give upperLaneMarkings and lowerLaneMarkings as numbers") from None
    vehicle = columns["vehicle"]
    x = columns["x"]
    y = columns["y"] + columns["width"] / 2
    known = np.isfinite(y)
    side = np.bincount(vehicle.codes[known], y[known] - (upper[-1] + lower[0]) / 2, len(vehicle.names))
    is_upper = side[vehicle.codes] < 0
    return Tracks(
        columns["frame"] / float(meta["framerate"]),
        vehicle,
        np.where(is_upper, upper[-1] - y, y - lower[0]),
        np.where(is_upper, np.nanmax(x + columns["length"]) - x, x + columns["length"]),
        lane_edges={
            "upper": np.round(upper[-1] - np.array(upper[::-1]), 6),
            "lower": np.round(np.subtract(lower, lower[0]), 6),
        },
        road=Labels(is_upper.astype(int), ["lower", "upper"]),
        length=columns["length"],
    ).described(sure_of_time=True, sure_of_lengths=True, sure_of_axes=True)


HIGHD = Format(
    "highD", {"frame": "frame", "vehicle": "id", "x": "x", "y": "y", "length": "width", "width": "height"}, _to_tracks
)
