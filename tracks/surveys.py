"""The camera surveys' tables, NGSIM and highD, as tracks of front centres."""

import csv
import re
from pathlib import Path

import numpy as np

from .geometry import told_apart
from .lanes import edges_from_labels
from .table import Columns
from .text import lines_of, unpacked
from .tracks import Labels, TrackError, Tracks

_FRAME = 0.1  # s, in NGSIM


def _backwards(cars: np.ndarray, time: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """For each row: whether its vehicle moves towards lower `lon`. One that hardly moves does not."""
    order = np.lexsort((time, cars))
    moved = np.where(np.diff(cars[order]) == 0, np.nan_to_num(np.diff(lon[order])), 0.0)
    return np.bincount(cars[order][1:], moved, cars.max() + 1)[cars] < -2.0


def _clock(cars: np.ndarray, frame: np.ndarray, time: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's time, and a number that its recording period shares. Ids and frames recur between periods."""
    one_period = np.zeros(len(cars), np.int64)
    if time is None or np.isnan(time).any():
        return frame * _FRAME, one_period
    order = np.lexsort((frame, time, cars))
    ticks, frames = (np.diff(column[order])[np.diff(cars[order]) == 0] for column in (time, frame))
    if len(ticks) and np.mean(ticks[frames != 0] == 0 if np.any(frames) else 0) > 0.3:  # rounded by a spreadsheet
        return frame * _FRAME, one_period
    renumbered = len(ticks) and np.mean(np.abs(ticks - frames * _FRAME) < 0.02) < 0.5
    return time - time.min(), one_period if renumbered else np.round(time / _FRAME - frame).astype(np.int64)


def ngsim(columns: Columns) -> Tracks:
    vehicle, lat, lon = columns["vehicle"], columns["lat"], columns["lon"]
    site = columns.get("road") or Labels(np.zeros(len(lat), int), [""])
    folded = Labels.of([name.strip(" .").lower() for name in site.names])
    site = Labels(folded.codes[site.codes], folded.names)
    time, period = np.zeros(len(lat)), np.zeros(len(lat), np.int64)
    for code in np.unique(site.codes):
        here = site.codes == code
        time[here], starts = _clock(
            vehicle.codes[here], columns["frame"][here], columns["time"][here] if "time" in columns else None
        )
        period[here] = np.unique(starts, return_inverse=True)[1]
    time, periods = np.round(time, 3), period.max() + 1
    recording = site.codes * periods + period
    backwards = _backwards(np.unique(recording * len(vehicle.names) + vehicle.codes, return_inverse=True)[1], time, lon)
    lat, lon = np.where(backwards, -lat, lat), np.where(backwards, -lon, lon)
    keys, codes = np.unique(2 * recording + backwards, return_inverse=True)
    names, edges = [], {}
    for code, key in enumerate(keys):
        place, number = divmod(key // 2, periods)
        parts = site.names[place], f"period{number + 1}" * int(periods > 1), "opposite" * int(key % 2)
        names.append("-".join(filter(None, parts)))
        if "lane" in columns:
            edges[names[-1]] = edges_from_labels(lat[codes == code], columns["lane"].codes[codes == code])
    road = Labels(codes, names)
    return Tracks(time, told_apart(vehicle, road), lat, lon, lane_edges=edges, road=road, length=columns.get("length"))


def _recording_meta(path: Path) -> tuple[float, list[float], list[float]]:
    """Frames a second, and the upper and lower lane markings."""
    stem = re.sub(r"tracks\.\w+(\.gz)?$", "", path.name, flags=re.IGNORECASE)
    name = f"{stem if stem != path.name else 'NN_'}recordingMeta.csv"
    found = [file for file in path.parent.iterdir() if file.name.lower() in (name.lower(), f"{name.lower()}.gz")]
    if not found:
        raise TrackError(
            f"this looks like highD's NN_tracks.csv, whose frame rate and lanes are in {name}; put that beside it"
        )
    with found[0].open("rb") as file:
        lines = [line for line in lines_of(unpacked(file)) if line.strip(" ,;\t\n")]
    try:
        header = next(index for index, line in enumerate(lines) if "framerate" in line.lower())
        names, cells = csv.reader(lines[header : header + 2], delimiter=max(",;\t", key=lines[header].count))
        meta = {name.strip().lower(): cell.replace(",", ".") for name, cell in zip(names, cells, strict=False)}
        upper, lower = (sorted(map(float, meta[f"{side}lanemarkings"].split(";"))) for side in ("upper", "lower"))
        if not 0 < float(meta["framerate"]) < np.inf:
            raise ValueError
        return float(meta["framerate"]), upper, lower
    except (KeyError, ValueError, StopIteration, csv.Error):
        raise TrackError(f"{name} must give frameRate, upperLaneMarkings and lowerLaneMarkings as numbers") from None


def highd(columns: Columns, path: Path) -> Tracks:
    """The file has each box's upper left corner, with y pointing down; the upper lanes run towards lower x."""
    rate, upper, lower = _recording_meta(path)
    vehicle, x, y = columns["vehicle"], columns["x"], columns["y"] + columns["width"] / 2
    known = np.isfinite(y)
    side = np.bincount(vehicle.codes[known], y[known] - (upper[-1] + lower[0]) / 2, len(vehicle.names))
    is_upper = side[vehicle.codes] < 0
    return Tracks(
        columns["frame"] / rate,
        vehicle,
        np.where(is_upper, upper[-1] - y, y - lower[0]),
        np.where(is_upper, np.nanmax(x + columns["length"]) - x, x + columns["length"]),
        lane_edges={
            "upper": np.round(upper[-1] - np.array(upper[::-1]), 6),
            "lower": np.round(np.subtract(lower, lower[0]), 6),
        },
        road=Labels(is_upper.astype(int), ["lower", "upper"]),
        length=columns["length"],
    )
