"""Lane changes on SUMO's roads, against its own log: python benchmarks/roads.py [seed ...].

Each road is given as bare, noisy `x,y` tracks at a random heading, and again with a Lanelet2 map of it.
"""

import logging
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from common import table

import level2

NOISE, SECONDS, CHANGE_SECONDS = 0.05, 200, 3
SAME = 2.5  # s within which one of ours is one of SUMO's
NODES = {"a": (0, 0), "b": (250, 0), "c": (450, 0), "d": (750, 0), "ramp": (60, -45), "side": (250, -80)}
# Each road's edges as (from, to, lanes, m/s), its routes with vehicles an hour, and its connections.
ROADS = {
    "on-ramp": (
        [("a", "b", 2, 28), ("b", "c", 3, 28), ("c", "d", 2, 28), ("ramp", "b", 1, 22)],
        {"ab bc cd": 2400, "rampb bc cd": 600},
        [("ab", "bc", 0, 1), ("ab", "bc", 1, 2), ("rampb", "bc", 0, 0), ("bc", "cd", 1, 0), ("bc", "cd", 2, 1)],
    ),
    "lane drop": ([("a", "c", 3, 25), ("c", "d", 2, 25)], {"ac cd": 3000}, [("ac", "cd", 1, 0), ("ac", "cd", 2, 1)]),
    "side road": ([("a", "b", 2, 14), ("b", "d", 2, 14), ("side", "b", 1, 10)], {"ab bd": 1200, "sideb bd": 300}, []),
    "queue": ([("a", "c", 3, 22), ("c", "d", 3, 2)], {"ac cd": 3600}, []),
}


def _tags(name, rows):
    return "".join(f"<{name} {' '.join(f'{key}={str(value)!r}' for key, value in row.items())}/>" for row in rows)


def run_sumo(folder, road, seed, change_seconds=CHANGE_SECONDS):
    edges, routes, links = ROADS[road]
    used = {node for edge in edges for node in edge[:2]}
    nodes = [{"id": name, "x": x, "y": y} for name, (x, y) in NODES.items() if name in used]
    ways = [
        {"id": one + other, "from": one, "to": other, "numLanes": lanes, "speed": speed, "priority": lanes}
        for one, other, lanes, speed in edges
    ]
    flow = {"type": "car", "end": SECONDS, "departLane": "random", "departSpeed": "max"}
    flows = [flow | {"id": f"f{k}", "route": f"r{k}", "vehsPerHour": rate} for k, rate in enumerate(routes.values())]
    paths = [{"id": f"r{k}", "edges": route} for k, route in enumerate(routes)]
    files = {
        "nodes": _tags("node", nodes),
        "edges": _tags("edge", ways),
        "connections": _tags(
            "connection", [dict(zip(("from", "to", "fromLane", "toLane"), each, strict=True)) for each in links]
        ),
        "routes": '<vType id="car" speedDev="0.15"/>' + _tags("route", paths) + _tags("flow", flows),
    }
    for name, text in files.items():
        (folder / f"{name}.xml").write_text(f"<{name}>{text}</{name}>")
    timing = f"--step-length 0.1 --lanechange.duration {change_seconds} --end {SECONDS} --seed {seed}"
    for command in (
        "netconvert -n nodes.xml -e edges.xml -x connections.xml -o net.xml",
        f"sumo -n net.xml -r routes.xml --fcd-output fcd.xml --lanechange-output log.xml {timing}",
    ):
        program, *arguments = f"{command} --xml-validation never".split()
        subprocess.run(
            [Path(sys.executable).with_name(program), *arguments], cwd=folder, check=True, capture_output=True
        )


def bare_tracks(folder, turn, random):
    rows = [
        (float(step.get("time")), car.get("id"), complex(float(car.get("x")), float(car.get("y"))))
        for step in ElementTree.parse(folder / "fcd.xml").getroot()
        for car in step
    ]
    time, vehicle, places = map(np.array, zip(*rows, strict=True))
    x, y = random.normal([(turn * places).real, (turn * places).imag], NOISE)
    return {"time": time, "vehicle": vehicle, "x": x, "y": y}


def write_map(folder, turn):
    """A lanelet for each of SUMO's lanes, in local coordinates."""
    parts, width = [], 3.2
    for index, lane in enumerate(ElementTree.parse(folder / "net.xml").iter("lane")):
        middle = turn * np.array([complex(*map(float, point.split(","))) for point in lane.get("shape").split()])
        normal = 1j * np.exp(1j * np.angle(np.gradient(middle)))
        for side, bound in (("left", middle + normal * width / 2), ("right", middle - normal * width / 2)):
            names = [f"{index}{side}{k}" for k in range(len(bound))]
            for name, point in zip(names, bound, strict=True):
                place = _tags("tag", [{"k": "local_x", "v": point.real}, {"k": "local_y", "v": point.imag}])
                parts.append(f'<node id="{name}">{place}</node>')
            parts.append(f'<way id="{index}{side}">{_tags("nd", [{"ref": name} for name in names])}</way>')
        members = _tags("member", [{"ref": f"{index}{side}", "role": side} for side in ("left", "right")])
        parts.append(f'<relation id="{index}">{members}<tag k="type" v="lanelet"/></relation>')
    (folder / "map.osm").write_text(f"<osm>{''.join(parts)}</osm>")
    return folder / "map.osm"


def compared(folder, changes):
    """(SUMO's, of those found, ours, of those extra)."""
    logged = [
        (each.get("id"), float(each.get("time"))) for each in ElementTree.parse(folder / "log.xml").iter("change")
    ]
    ours = [(each.changer, each.time) for each in changes if not each.abandoned]
    unmatched = list(ours)
    for vehicle, time in logged:
        near = [each for each in unmatched if each[0] == vehicle and abs(each[1] - time) < SAME]
        if near:
            unmatched.remove(min(near, key=lambda each: abs(each[1] - time)))
    return np.array([len(logged), len(ours) - len(unmatched), len(ours), len(unmatched)])


def outcomes(folder, road, seed, change_seconds=CHANGE_SECONDS):
    """From the tracks alone, and with the map."""
    random = np.random.default_rng(seed)
    turn = np.exp(2j * np.pi * random.random())
    run_sumo(folder, road, seed, change_seconds)
    columns = bare_tracks(folder, turn, random)
    sources = (
        level2.read_tracks(columns, columns={"x": "x", "y": "y"}, map=each) for each in (None, write_map(folder, turn))
    )
    return np.array([compared(folder, level2.lane_changes(tracks)) for tracks in sources])


if __name__ == "__main__":
    logging.disable()
    rows = []
    for road in ROADS:
        for seconds in (CHANGE_SECONDS, 0):
            with tempfile.TemporaryDirectory() as name:
                counts = sum(outcomes(Path(name), road, int(seed), seconds) for seed in sys.argv[1:] or (11, 12))
            shares = (f"{found / logged:.1%}, {extra / max(ours, 1):.1%}" for logged, found, ours, extra in counts)
            rows.append([road, f"{seconds} s", counts[0, 0], *shares])
    table(["road", "a change takes", "logged", "from tracks: found, extra", "with the map"], rows)
