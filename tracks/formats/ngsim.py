"""NGSIM's tables: feet, front centres, and ids that recur at each site and in each period."""

from unicodedata import normalize

import numpy as np

from ..lanes import edges_from_labels, group_medians
from ..tracks import Labels, Tracks
from ..units import FOOT, moves_backwards
from .format import Format, Table

PLACES = {"vehicle": 0, "frame": 1, "time": 3, "lat": 4, "lon": 5, "length": 8, "lane": 13}  # where there is no header
_FRAME = 0.1  # s
_CLOCK_ERROR = 0.02  # s by which a time may differ from its frame's
_ROUNDED_SHARE = 0.3  # of frames in which the clock stands still, if a spreadsheet has rounded it
_USED_LANE = 0.02  # of the samples
_METRIC_LANES = (2.5, 5.0)  # their spacing, in the file's numbers; in feet it is about 12
_METRIC_CAR = 8.0  # the usual vehicle is shorter than this in metres, and longer in feet


def _clock_scale(ticks: np.ndarray, frames: np.ndarray) -> float:
    """A power of 1,000, where the frames show that the clock is not in milliseconds."""
    paces = ticks[frames > 0] / (frames[frames > 0] * _FRAME)
    pace = np.median(paces) if len(paces) else 0.0
    return next((scale for scale in (1e-3, 1e3, 1e6) if abs(pace / scale - 1) < _CLOCK_ERROR / _FRAME), 1.0)


def _clock(cars: np.ndarray, frame: np.ndarray, time: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's time, and a number that its recording period shares."""
    one_period = np.zeros(len(cars), np.int64)
    if time is None or np.isnan(time).any():
        return frame * _FRAME, one_period
    order = np.lexsort((frame, time, cars))
    ticks, frames = (np.diff(column[order])[np.diff(cars[order]) == 0] for column in (time, frame))
    if np.any(frames) and np.mean(ticks[frames != 0] == 0) > _ROUNDED_SHARE:
        return frame * _FRAME, one_period
    scale = _clock_scale(ticks, frames)
    time, ticks = time / scale, ticks / scale
    renumbered = len(ticks) and np.mean(np.abs(ticks - frames * _FRAME) < _CLOCK_ERROR) < 0.5
    return time - time.min(), one_period if renumbered else np.round(time / _FRAME - frame).astype(np.int64)


def _was_converted(table: Table) -> bool:
    """Whether the lanes are as far apart as they would be in metres."""
    lat, lane = table.columns["lat"] / FOOT, table.columns.get("lane")
    if lane is None or {"lat", "lon"} & set(table.units) or not np.isfinite(lat).any():
        return False
    centres, counts, _ = group_medians(lat[np.isfinite(lat)], lane.codes[np.isfinite(lat)])
    spacings = np.diff(np.sort(centres[counts > _USED_LANE * len(lat)]))
    narrowest, widest = _METRIC_LANES
    is_narrow_road = np.ptp(np.nanquantile(lat, [0.02, 0.98])) < widest * (len(centres) + 1)
    return bool(len(spacings) and narrowest < np.median(spacings) < widest and is_narrow_road)


def _in_metres(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    lat = table.columns["lat"]
    lon = table.columns["lon"]
    length = table.columns.get("length")
    if not _was_converted(table):
        return lat, lon, length
    table.notes.append("Its lanes are too narrow for feet, so positions were read as metres.")
    if length is not None and "length" not in table.units and np.median(np.nan_to_num(length)) / FOOT < _METRIC_CAR:
        length = length / FOOT
    return lat / FOOT, lon / FOOT, length


def _to_tracks(table: Table) -> Tracks:
    columns, (lat, lon, length) = table.columns, _in_metres(table)
    vehicle, site = columns["vehicle"], columns.get("road") or Labels.blank(len(lat))
    site = site.renamed(lambda name: normalize("NFKC", name).strip(" .").lower())
    time, period = np.zeros(len(lat)), np.zeros(len(lat), np.int64)
    for code in np.unique(site.codes):
        here = site.codes == code
        stamps = columns["time"][here] if "time" in columns else None
        time[here], starts = _clock(vehicle.codes[here], columns["frame"][here], stamps)
        period[here] = np.unique(starts, return_inverse=True)[1]
    time, periods = np.round(time, 3), period.max() + 1
    recording = site.codes * periods + period
    cars = np.unique(recording * len(vehicle.names) + vehicle.codes, return_inverse=True)[1]
    backwards = moves_backwards(time, cars, lon)[cars]
    lat, lon = np.where(backwards, -lat, lat), np.where(backwards, -lon, lon)
    if backwards.any():
        table.notes.append("On the opposite roads both coordinates are negated, so that lon rises.")
    keys, codes = np.unique(np.ravel_multi_index((recording, backwards), (recording.max() + 1, 2)), return_inverse=True)
    names, edges = [], {}
    for code, key in enumerate(keys):
        place, number, is_opposite = np.unravel_index(key, (len(site.names), periods, 2))
        parts = site.names[place], f"period{number + 1}" if periods > 1 else "", "opposite" if is_opposite else ""
        names.append("-".join(filter(None, parts)))
        if "lane" in columns:
            edges[names[-1]] = edges_from_labels(lat[codes == code], columns["lane"].codes[codes == code])
    road = Labels(codes, names)
    found = Tracks(time, vehicle, lat, lon, lane_edges=edges, road=road, length=length)
    return found.described(sure_of_time=True, sure_of_lengths=True, sure_of_axes=True)


NGSIM = Format(
    "NGSIM",
    {
        "vehicle": "vehicle_id",
        "frame": "frame_id",
        "lat": "local_x",
        "lon": "local_y",
        "?time": "global_time",
        "?lane": "lane_id",
        "?road": "location",
        "?length": "v_length",
    },
    _to_tracks,
    {"time": 1e-3, "lat": FOOT, "lon": FOOT, "length": FOOT},
)
