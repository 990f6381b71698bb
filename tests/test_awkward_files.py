"""Files as analysts bring them: each is read right, or refused with the cause."""

import csv
import datetime as dt
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import level2
from level2.tracks.formats import containers

FILES = Path(__file__).parent / "faults" / "files"
SCENE = pd.read_csv(FILES / "ok.csv")
FOOT = 0.3048


def changes_in(source, **settings):
    return level2.lane_changes(level2.read_tracks(source, **settings))


def assert_the_clean_scene(source, leader="3", **settings):
    tracks = level2.read_tracks(source, **settings)
    (found,) = level2.lane_changes(tracks)
    assert (found.changer, found.follower, found.leader) == ("1", "2", leader)
    assert found.time - tracks.times[0] == pytest.approx(5, abs=0.15)
    assert (found.speed, found.lag_gap) == pytest.approx((20, 15.5), rel=0.01)
    return tracks


@pytest.mark.parametrize(
    ("name", "settings", "note"),
    [
        ("ok.csv", {}, "a table"),
        ("gps.csv", {}, "degrees"),
        ("epoch_ms.csv", {}, "Unix time in ms"),
        ("midnight.csv", {}, "carried on"),
        ("usdate.csv", {}, "from midnight on 5/3/2024"),
        ("ampm.csv", {}, ""),
        ("feet.csv", {"units": {"lat": "ft", "lon": "ft"}}, ""),
        ("ngsim_metres.csv", {}, "read as metres"),
        ("ok.xlsx", {}, ""),
        ("wide.csv", {"leader": None}, ""),
        ("opposite.csv", {}, ""),
        ("swapped.csv", {"columns": {"x": "x", "y": "y"}}, ""),
        ("runs.csv", {"columns": {"x": "x", "y": "y", "road": "run_index"}}, ""),
    ],
)
def test_the_same_scene_is_found(name, settings, note):
    assert note in " ".join(assert_the_clean_scene(FILES / name, **settings).notes)


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("feet.csv", {}, "--units lat=ft,lon=ft"),
        ("swapped.csv", {}, "x=x,y=y"),
        ("swapped.csv", {"columns": {"lat": "y", "lon": "x"}}, "x=x,y=y"),
        ("ok.csv", {"lane_edges": [0, 12, 24]}, "takes metres"),
        ("ok.csv", {"lane_edges": [20, 24]}, "outside the lanes"),
    ],
)
def test_a_refusal_names_the_flag(name, settings, cause):
    with pytest.raises(level2.TrackError, match=cause):
        changes_in(FILES / name, **settings)


def test_each_case_is_a_road():
    found = changes_in(FILES / "cases.csv")
    assert [(each.changer, each.follower) for each in found] == [("1@1", "2@1"), ("1@2", "2@2")]


def test_a_half_circle_is_left_out_with_a_count():
    tracks = level2.read_tracks(FILES / "bend.xml")
    assert level2.lane_changes(tracks) == []
    text = (FILES / "bend.xml").read_text()
    left_out = int(re.search(r"tight bend.*: ([\d,]+)", tracks.notes[-1])[1].replace(",", ""))
    assert left_out + len(tracks.rows) == text.count("<vehicle ")
    assert tracks.vehicle_count == len(set(re.findall(r'id="(\w+)"', text))) < len(tracks.vehicles)


@pytest.mark.parametrize("degrees", [20, 60, 100, 180, 360])
def test_a_bend_invents_no_lane_change(degrees):
    along = np.arange(0, 700, 0.1)
    heading = np.radians(degrees) * np.clip((along - 250) / 200, 0, 1)
    line, time = np.cumsum(0.1 * np.exp(1j * heading)), np.arange(0, 30, 0.2)
    rows = []
    for car in range(6):
        place = (200 * time).astype(int) + 100 * car
        points = line[place] - 3.6j * (car % 2) * np.exp(1j * heading[place])
        rows.append(pd.DataFrame({"time": time, "id": car, "x": points.real, "y": points.imag}))
    if degrees > 120:
        with pytest.raises(level2.TrackError, match="tight bend"):
            changes_in(pd.concat(rows), columns={"x": "x"})
    else:
        assert changes_in(pd.concat(rows), columns={"x": "x"}) == []


def test_an_id_switch_is_a_warning(command):
    said = command("scan", FILES / "id_switch.csv")
    assert "Lane changes: 0" in said
    assert "Id switches: 2" in said


def test_a_step_changes_no_verdict_and_is_reported(command, tmp_path):
    assert "Steps in a track: 1" in command("scan", FILES / "jump.csv", "--out", "out")
    (row,) = csv.DictReader((tmp_path / "out" / "interactions.csv").read_text().splitlines())
    assert (row["misunderstanding"], "step" in row["faults"]) == ("False", True)
    assert float(row["log_bayes_factor"]) < 1


@pytest.mark.parametrize(("start", "end", "counted"), [(4.8, 9, 1), (0, 5.2, 1), (0, 4.7, 0), (5.3, 9, 0)])
def test_a_change_at_the_edge_is_counted_or_reported(start, end, counted, caplog):
    found = changes_in(SCENE[SCENE.time.between(start, end)], lane_edges=[0, 3.6, 7.2])
    assert [np.isnan(each.duration) for each in found] == [True] * counted
    assert ("cut off" in caplog.text) == (not counted)


STAMPS = pd.Timestamp("2024-05-13 23:59:56") + pd.to_timedelta(SCENE.time.round(1), "s")
SOURCES = {
    "pandas": SCENE,
    "indexed": SCENE.set_index(["time", "vehicle"]),
    "datetimes": SCENE.assign(time=STAMPS),
    "datetime index": SCENE.drop(columns="time").set_axis(STAMPS.dt.tz_localize("UTC").rename(None)),
    "durations": SCENE.assign(time=STAMPS - STAMPS[0], vehicle=SCENE.vehicle.astype(float).astype("category")),
    "times of day": SCENE.assign(time=STAMPS.dt.time),
    "polars": pl.from_pandas(SCENE.assign(time=STAMPS)),
    "arrow": pa.table(SCENE.astype(str)),
    "dict": {name: list(values) for name, values in SCENE.assign(time=STAMPS).items()},
}


@pytest.mark.parametrize("name", SOURCES)
def test_data_frames(name):
    assert_the_clean_scene(SOURCES[name])


def test_tracks_made_by_hand_pass_the_same_step(caplog):
    gps = pd.read_csv(FILES / "gps.csv")
    for time in (STAMPS, 1714723200000 + 1000 * gps.time):
        (found,) = level2.lane_changes(level2.Tracks(time, gps.vehicle, gps.lat, gps.lon))
        assert found.speed == pytest.approx(20, rel=0.01)
    assert "degrees" in caplog.text


@pytest.mark.parametrize(
    "style",
    [
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d.%m.%y %H:%M:%S,%f",
        "%d %b %Y %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%M:%S.%f",
    ],
)
@pytest.mark.parametrize("days", [0, -10])
def test_times_as_people_write_them_in_parquet_too(tmp_path, style, days):
    written = SCENE.assign(time=(STAMPS + dt.timedelta(days)).dt.strftime(style))
    written.to_parquet(tmp_path / "t.parquet")
    written.to_csv(tmp_path / "t.csv", index=False)
    assert_the_clean_scene(tmp_path / "t.parquet")
    assert_the_clean_scene(tmp_path / "t.csv")


def test_dates_that_are_ambiguous_and_change_are_refused():
    with pytest.raises(level2.TrackError, match="day from the month"):
        level2.read_tracks(
            {"time": ["5/3/2024 8:00:00", "6/3/2024 8:00:00"], "id": [1, 2], "lat": [1, 1], "lon": [0, 0]}
        )


def test_exid_has_centres_and_frames():
    frame = {"recordingId": 0, "trackId": SCENE.vehicle, "frame": (10 * SCENE.time).round(), "length": 4.5}
    frame = pd.DataFrame(frame | {"xCenter": -SCENE.lat, "yCenter": -SCENE.lon})
    (found,) = changes_in(frame)
    assert (found.follower, found.time, found.speed) == ("2", pytest.approx(2, abs=0.1), pytest.approx(50, rel=0.01))
    (longer,) = changes_in(frame.assign(length=np.where(SCENE.vehicle == 1, 14.5, 4.5)))
    assert (found.lag_gap - longer.lag_gap, found.lead_gap - longer.lead_gap) == pytest.approx((5, 5))


def test_damage_anywhere_in_a_binary_file_is_a_track_error(tmp_path):
    pq.write_table(pa.table(SCENE), tmp_path / "t.parquet", write_page_checksum=True)
    refused = 0
    for whole in ((tmp_path / "t.parquet").read_bytes(), (FILES / "ok.xlsx").read_bytes()):
        for place in range(4, len(whole), len(whole) // 40):
            (tmp_path / "damaged").write_bytes(whole[:place] + b"\xff" * 30 + whole[place + 30 :])
            try:
                level2.read_tracks(tmp_path / "damaged")
            except level2.TrackError:
                refused += 1
    assert refused > 40


def test_too_many_rows_are_refused_before_they_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MOST_ROWS", 50)
    (tmp_path / "t.csv").write_text("time,vehicle,lat,lon\n" + "not,read,at,all\n" * 200)
    with pytest.raises(level2.TrackError, match="split the file"):
        level2.read_tracks(tmp_path / "t.csv")


def test_overwriting_keeps_permissions(tmp_path):
    (tmp_path / "t.csv").touch(0o640)
    level2.write_tracks(level2.read_tracks(SCENE), tmp_path / "t.csv")
    assert os.stat(tmp_path / "t.csv").st_mode & 0o777 == 0o640


def test_a_forecast_runs_the_way_the_file_does():
    road = level2.highway([0, 3.6, 7.2])
    pairs = (level2.read_tracks(FILES / name).select([1, 2]) for name in ("ok.csv", "opposite.csv"))
    ahead, back = (level2.forecast(pair, 1, scenario=road) for pair in pairs)
    np.testing.assert_allclose(back, [0, 300] + [1, -1] * ahead, atol=0.01)


def disguised(random):
    """The clean scene with noise, in random units, clock, heading, origin and direction; and its mapping."""
    points = SCENE.lon - 1j * SCENE.lat + random.normal(0, 0.02, (len(SCENE), 2)) @ [1, 1j]
    heading = random.choice([0, np.pi, np.pi / 2, random.normal(0, 0.03), random.uniform(0, 2 * np.pi)])
    points = points * np.exp(1j * heading) + random.choice([0, 1e3, 5e6]) * (random.normal(size=2) @ [1, 1j])
    x, y = np.real(points), np.imag(points)
    if (unit := random.choice([1, 1, FOOT, 0.01, 0.001, 1000, 0])) == 0:
        latitude, longitude = random.uniform(-65, 65), random.uniform(-179, 179)
        x, y = longitude + (x - x[0]) / (111_400 * np.cos(np.radians(latitude))), latitude + (y - y[0]) / 111_200
    else:
        x, y = x / unit, y / unit
    seconds = SCENE.time.round(1)
    clocks = [seconds, seconds + 1.7e9, (seconds + 1.7e9) * 1e3, (seconds + 86396) % 86400, STAMPS.astype(str)]
    clocks += [seconds * 1000, seconds / 60, (seconds * 10).round()]
    table = pd.DataFrame({"time": clocks[random.integers(len(clocks))], "id": SCENE.vehicle, "lon": x, "lat": y})
    return table.sample(frac=1, random_state=0), {"x": "lon", "y": "lat"} if random.random() < 0.5 else None


def test_any_disguise_gives_the_same_change_or_a_cause():
    refusals = []
    for seed in range(100):
        table, columns = disguised(np.random.default_rng(seed))
        try:
            found = changes_in(table, columns=columns)
        except level2.TrackError as error:
            refusals.append(str(error))
            continue
        assert [(each.changer, each.follower, each.leader) for each in found] == [("1", "2", "3")], seed
        assert found[0].speed == pytest.approx(20, rel=0.02), seed
    assert len(refusals) < 80
    assert [cause for cause in refusals if not re.search("--units|--columns", cause)] == []


@pytest.mark.parametrize("ticks_a_frame", [0.1, 100, 100_000])
def test_ngsims_frames_settle_the_unit_of_its_clock(ticks_a_frame):
    frames = np.arange(20)
    columns = {"Vehicle_ID": 0 * frames + 1, "Frame_ID": frames, "Global_Time": ticks_a_frame * (frames + 11_630_000)}
    tracks = level2.read_tracks(columns | {"Local_X": 0 * frames + 6.0, "Local_Y": 5.0 * frames})
    np.testing.assert_allclose(np.diff(tracks.rows.time), 0.1, atol=1e-6)


def test_a_track_that_starts_on_a_line_is_no_error():
    time = np.arange(40) / 10
    tracks = level2.Tracks(time, ["a"] * 40, np.maximum(3.6 - time, 1.8), 20 * time, lane_edges=(0, 3.6, 7.2))
    assert [(change.from_lane, change.to_lane) for change in level2.lane_changes(tracks)] == [(2, 1)]


def test_ids_stay_apart():
    tracks = level2.Tracks([0, 1, 2, 3], ["1", "1,000", "7", "7"], [1] * 4, [0] * 4, road=list("aaab"))
    assert set(tracks.vehicles) == {"1", "1,000", "7@a", "7@b"}
    with pytest.raises(level2.TrackError, match="road must be"):
        level2.Tracks([0, 1], ["1", "1"], [1, 1], [0, 0], road=["a"])


def test_a_full_hour_with_a_reused_id_is_no_turning_clock():
    time = np.arange(3600) + 0.5
    ids = np.arange(3600) // 10 % 250
    tracks = level2.read_tracks({"time": time, "vehicle": ids, "lat": 0 * time, "lon": 20 * (time % 10)})
    assert tracks.rows.time.max() == 3599.5
