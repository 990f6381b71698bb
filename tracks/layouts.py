"""Which format a table's header shows, and which column holds what."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .tracks import TrackError

FOOT = 0.3048
_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": FOOT, "feet": FOOT}
_LENGTHS |= dict.fromkeys(("metres", "meters", "metre", "meter"), 1.0)
_TIMES = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
TEXT_ROLES = ("vehicle", "lane", "road")
_ROLES = ("time", "vehicle", "lat", "lon", "x", "y", "lane", "road", "length")

# Each role's names, best first. A role that starts with "?" may be absent.
_FORMATS = {
    "ngsim": {
        "vehicle": "vehicle_id",
        "frame": "frame_id",
        "lat": "local_x",
        "lon": "local_y",
        "?time": "global_time",
        "?lane": "lane_id",
        "?road": "location",
        "?length": "v_length",
    },
    "highd": {"frame": "frame", "vehicle": "id", "x": "x", "y": "y", "length": "width", "width": "height"},
    "sumo": {
        "time": "timestep_time",
        "vehicle": "vehicle_id",
        "x": "vehicle_x",
        "y": "vehicle_y",
        "?lane": "vehicle_lane",
    },
    "plain": {
        "time": "time t timestamp",
        "vehicle": "vehicle vehicle_id car car_id track_id id",
        "lat": "lat lateral",
        "lon": "lon longitudinal",
        "?length": "length vehicle_length",
    },
}
_NGSIM_PLACES = {"vehicle": 0, "frame": 1, "time": 3, "lat": 4, "lon": 5, "length": 8, "lane": 13}
_NGSIM_SCALES = {"time": 1e-3, "lat": FOOT, "lon": FOOT, "length": FOOT}
_UNIT = re.compile(rf"(.+?)(?:\s*[(\[]\s*(.*?)\s*[)\]]|[_/ ]({'|'.join([*_LENGTHS, *_TIMES])}))")


class Layout(NamedTuple):
    format: str
    places: dict[str, int]  # by role
    scales: dict[str, float]  # to metres or seconds
    has_header: bool = True


class Wanted(NamedTuple):
    """The user's mapping, checked."""

    columns: dict[str, str]
    scales: dict[str, float]


def _scale(role: str, unit: str | float) -> float:
    known = _TIMES if role == "time" else _LENGTHS
    try:
        scale = known.get(str(unit).strip().lower()) or float(unit)
    except (TypeError, ValueError):
        scale = 0.0
    if not 0 < abs(scale) < float("inf") or (role == "time" and scale < 0):
        names = "s, ms, us, ns, min" if role == "time" else "m, cm, mm, km, ft"
        raise TrackError(f"the unit of {role} must be one of {names}, or a factor; not {unit!r}")
    return scale


def wanted(columns: Mapping[str, str] | None, units: Mapping[str, str | float] | None) -> Wanted:
    if unknown := set(columns or {}) - set(_ROLES):
        raise TrackError(f"columns maps {', '.join(_ROLES)}; not {', '.join(sorted(unknown))}")
    if unknown := set(units or {}) - (set(_ROLES) - set(TEXT_ROLES)):
        raise TrackError(f"units are for time, lat, lon, x, y and length; not {', '.join(sorted(unknown))}")
    return Wanted(dict(columns or {}), {role: _scale(role, unit) for role, unit in (units or {}).items()})


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.strip().strip("#\"' ").lower())


def _places(roles: Mapping[str, Sequence[str]], header: Sequence[str]) -> tuple[dict[str, int], dict[str, str]]:
    """The roles that the header has, and the units that their names carry."""
    places, units = {}, {}
    keys = [_key(name) for name in header]
    parts = [_UNIT.fullmatch(key) for key in keys]
    for role, names in roles.items():
        for name in names:
            exact = [index for index, key in enumerate(keys) if key == name]
            if found := exact or [index for index, part in enumerate(parts) if part and part[1].strip("_") == name]:
                if len(found) > 1:
                    raise TrackError(f"{len(found)} columns are named {name!r}; keep one")
                places[role], part = found[0], parts[found[0]]
                if part and role not in TEXT_ROLES and (unit := (part[2] or part[3] or "").strip("_")):
                    units[role] = unit
                break
    return places, units


def _roles(name: str, mapping: Wanted) -> dict[str, list[str]]:
    roles = {role: names.split() for role, names in _FORMATS[name].items()}
    if {"x", "y"} & set(mapping.columns):
        roles = {
            "time": roles["time"],
            "vehicle": roles["vehicle"],
            "x": ["x"],
            "y": ["y"],
            "?length": roles["?length"],
        }
    roles = {role: names for role, names in roles.items() if role.lstrip("?") not in mapping.columns}
    return roles | {role: [_key(column)] for role, column in mapping.columns.items()}


def recognise(header: Sequence[str], mapping: Wanted) -> Layout | None:
    for name in ["plain"] if mapping.columns else _FORMATS:
        roles = _roles(name, mapping)
        places, units = _places({role.lstrip("?"): names for role, names in roles.items()}, header)
        if all(role in places for role in roles if role[0] != "?"):
            scales = _NGSIM_SCALES if name == "ngsim" else {}
            named = {role: _scale(role, unit) for role, unit in units.items() if role not in mapping.scales}
            return Layout(name, places, scales | named | mapping.scales)
    cells = [cell for cell in header if cell.strip()]
    if (
        len(cells) in (18, 24)
        and not mapping.columns
        and all(re.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*", c) for c in cells)
        # Ids, frames, classes and lanes are whole numbers there.
        and all(re.fullmatch(r"\s*\d+([.,]0*)?\s*", cells[place]) for place in (0, 1, 10, 13))
    ):
        return Layout("ngsim", _NGSIM_PLACES, _NGSIM_SCALES | mapping.scales, False)
    return None


def not_recognised(headers: Sequence[Sequence[str]], mapping: Wanted) -> TrackError:
    """Names what the likeliest header lacks."""
    if not headers:
        return TrackError("the file is empty")
    roles = {role: names for role, names in _roles("plain", mapping).items() if role[0] != "?"}
    header = max(headers, key=lambda header: (len(_places(roles, header)[0]), len(header)))
    missing = [mapping.columns.get(role, role) for role in roles if role not in _places(roles, header)[0]]
    if {"framerate", "drivingdirection"} & set(map(_key, header)):
        return TrackError("this is one of highD's meta files; give the NN_tracks.csv beside it")
    shown = ", ".join(repr(name.strip()[:30]) for name in header[:12]) + ", ..." * (len(header) > 12)
    return TrackError(
        f"no column for {', '.join(missing)} among {shown}. Use the header time,vehicle,lat,lon, or map the "
        "columns, as in --columns time=t,vehicle=id,lat=y,lon=x"
    )
