import gzip
import io
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sumo_runs import run_sumo

import level2
from level2.tracks.formats.layouts import wanted
from level2.tracks.stream import Stream

FOOT = 0.3048
TIMES = np.arange(12) / 10
POSITIONS = np.stack([np.add.outer(TIMES / 2, [1.25, 3.5]), np.add.outer(2 * TIMES, [1.0, 4.0])], axis=-1)
ROWS = [
    f"{t:g},{name},{lat:.3f},{lon:.3f}"
    for t, cars in zip(TIMES, POSITIONS, strict=True)
    for name, (lat, lon) in zip((9, 10), cars, strict=True)
]
TEXT = "\n".join(["time,vehicle,lat,lon", *ROWS, ""])
VARIANTS = {
    "plain": TEXT.encode(),
    "bom and crlf": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ",").encode(),
    "title in latin-1": ("Straße, März\n\n" + TEXT.upper()).encode("latin-1"),
    "unsorted with empty rows": "\n,,,\n".join(["time,vehicle,lat,lon", *ROWS[::-1]]).encode(),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="tracks.csv", **settings):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return level2.read_tracks(tmp_path / name, **settings)

    return read


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them(read, variant):
    tracks = read(VARIANTS[variant])
    assert tracks.vehicles == ("9", "10")
    np.testing.assert_allclose(tracks.positions, POSITIONS)
    streamed = Stream(io.BufferedReader(io.BytesIO(VARIANTS[variant])), wanted(None, None), 0.1)
    np.testing.assert_allclose([sample.positions for sample in streamed], POSITIONS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,vehicle,lat\n0,1,2\n", "no column for lon"),
        (TEXT + "0,9,2,2\n", "two different positions"),
        (TEXT + "5,9,left,2\n", "line 26: lat is 'left'"),
        (gzip.compress(TEXT.encode())[:-20], "cut short"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><fcd-export/>', "entities"),
        ("frame,id,x,y,width,height\n1,1,0,0,4,2\n", "recordingMeta.csv"),
    ],
)
def test_what_cannot_be_read_names_the_cause(read, content, cause):
    with pytest.raises(level2.TrackError, match=cause):
        read(content)


def test_a_stream_carries_its_clock_past_midnight():
    rows = [f"{(86399 + time) % 86400:.1f},{car},{2 * car},{time}" for time in np.arange(30) / 10 for car in (0, 1)]
    file = io.BufferedReader(io.BytesIO("\n".join(["time,vehicle,lat,lon", *rows]).encode()))
    samples = list(Stream(file, wanted(None, None), 0.1))
    np.testing.assert_allclose([sample.positions[1, 1] for sample in samples], np.arange(30) / 10)


def test_another_rate_and_gaps_land_on_the_grid():
    time = np.delete(np.arange(50) / 25, range(20, 30))
    times, grid = level2.Tracks(time, ["a"] * 40, 1 + time, 3 * time).on_grid(0.1)
    assert np.isnan(grid[9:12]).all()
    known = np.isfinite(grid[:, 0, 0])
    np.testing.assert_allclose(grid[known, 0], np.column_stack([1 + times, 3 * times])[known], atol=1e-9)


def test_an_id_that_looks_like_a_formula_stays_text(tmp_path):
    tracks = level2.Tracks.from_positions(POSITIONS, vehicles=["=1+1", "b"])
    level2.write_tracks(tracks, tmp_path / "out.csv")
    assert ",=1+1" not in (tmp_path / "out.csv").read_text()
    assert level2.read_tracks(tmp_path / "out.csv").vehicles == tracks.vehicles


def test_parquet_through_a_mapping(tmp_path):
    lat, lon = POSITIONS.reshape(-1, 2).T / FOOT
    pq.write_table(
        pa.table({"ms": np.repeat(TIMES, 2) * 1000, "who": [9, 10] * 12, "a": lat, "b": lon}), tmp_path / "t"
    )
    columns, units = {"time": "ms", "vehicle": "who", "lat": "a", "lon": "b"}, {"time": "ms", "lat": "ft", "lon": "ft"}
    tracks = level2.read_tracks(tmp_path / "t", columns=columns, units=units)
    np.testing.assert_allclose(tracks.positions, POSITIONS)
    np.testing.assert_allclose(tracks.times, TIMES)


def test_ngsim_text_is_in_feet_and_reuses_ids_between_periods(read):
    lines = [
        f"7 {frame} 9 {start + 100 * frame} 18.0 {100 + 5 * frame} 0 0 15 6 2 50 0 2 0 0 0 0"
        for start in (1113433000000, 1113434000000)
        for frame in range(9)
    ]
    roads = read("\n".join(lines)).roads()
    assert len(roads) == 2
    for road in roads.values():
        np.testing.assert_allclose(road.positions[-1], [[18 * FOOT, 140 * FOOT]])


def test_highd_gives_front_centres_in_both_directions(read, tmp_path):
    (tmp_path / "01_recordingMeta.csv").write_text(
        "id,frameRate,upperLaneMarkings,lowerLaneMarkings\n1,25,8;12;16,20;24;28\n"
    )
    rows = [f"{f},1,{10 + f},25,4,2\n{f},2,{90 - f},9,4,2" for f in range(26)]
    roads = read("\n".join(["frame,id,x,y,width,height", *rows]), "01_tracks.csv").roads()
    np.testing.assert_allclose(roads["lower"].positions[[0, -1], 0], [[6, 14], [6, 39]])
    np.testing.assert_allclose(np.diff(roads["upper"].positions[[0, -1], 0], axis=0), [[0, 25]])
    assert roads["upper"].positions[0, 0, 0] == 6
    assert (roads["upper"].lane_edges, roads["lower"].times[-1]) == ((0, 4, 8), 1)


@pytest.mark.parametrize("name", ["fcd.xml", "fcd.xml.gz", "fcd.csv", "fcd.parquet"])
def test_positions_are_sumos_own(tmp_path, name):
    options = "--step-length", "0.2", "--lanechange.duration", "3"
    run_sumo(tmp_path, name, *options)
    run_sumo(tmp_path, "own.xml", *options, "--fcd-output.attributes", "lane,pos,posLat")
    tracks = level2.read_tracks(tmp_path / name)
    own = [
        (
            float(step.get("time")),
            car.get("id"),
            8 - 3.2 * int(car.get("lane")[-1]) - float(car.get("posLat")),
            car.get("pos"),
        )
        for step in ElementTree.parse(tmp_path / "own.xml").iter("timestep")
        for car in step.iter("vehicle")
    ]
    expected = level2.Tracks(*zip(*own, strict=True))
    assert tracks.vehicles == expected.vehicles
    np.testing.assert_allclose(tracks.rows.lat, expected.rows.lat, atol=0.05)
    assert np.ptp(tracks.rows.lon - expected.rows.lon) < 0.05
    np.testing.assert_allclose(tracks.lane_edges, [0, 3.2, 6.4, 9.6], atol=0.05)
    assert "pedestrians were left out" in tracks.notes[1]


@pytest.mark.parametrize(
    "options", ["", "--step-length 0.1", "--output.column-header plain", "--fcd-output.attributes x,y,type"]
)
def test_every_instant_lane_change_of_sumos_is_found(tmp_path, options):
    run_sumo(tmp_path, "fcd.csv", "--lanechange-output", "own.xml", *options.split())
    tracks = level2.read_tracks(tmp_path / "fcd.csv")
    own = [(each.get("id"), float(each.get("time"))) for each in ElementTree.parse(tmp_path / "own.xml").iter("change")]
    assert len(own) > 15
    assert "walker" not in tracks.vehicles
    assert sorted((each.changer, each.time) for each in level2.lane_changes(tracks)) == sorted(own)


def test_recorded_formats(traffic):
    for file in (traffic / "formats").glob("*.[cx][sm][vl]"):
        tracks = level2.read_tracks(file)
        same = np.diff(tracks.rows.vehicle) == 0
        assert 0 <= np.median(np.diff(tracks.rows.lon)[same] / np.diff(tracks.rows.time)[same]) < 25
    found = level2.lane_changes(traffic / "formats" / "USA_US101-3_1_T-1.xml")
    assert ("397", "411", "405") in [(each.changer, each.follower, each.leader) for each in found]
