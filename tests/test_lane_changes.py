"""Lane changes and their safety measures, against arithmetic and against SUMO's own."""

from xml.etree import ElementTree

import numpy as np
import pytest
from sumo_runs import run_sumo

import level2

TIME = np.arange(140) / 10
EDGES = (0, 3.6, 7.2, 10.8)


def changes(lats, lons, noise=0.0, **settings):
    positions = np.random.default_rng(0).normal(np.stack([np.transpose(lats), np.transpose(lons)], axis=-1), noise)
    cars = np.tile(np.arange(len(lats)), len(TIME))
    return level2.lane_changes(
        level2.Tracks(np.repeat(TIME, len(lats)), cars, *positions.reshape(-1, 2).T, lane_edges=EDGES, **settings)
    )


def test_measures_are_those_of_arithmetic():
    lats = [np.interp(TIME, [4, 8], [1.85, 5.45]), 5.4 + 0 * TIME, 5.4 + 0 * TIME]
    (found,) = changes(lats, [20 * TIME, 22 * TIME - 37, 21 * TIME + 24], length=np.tile([5, 4, 12], len(TIME)))
    assert (found.changer, found.follower, found.leader, found.from_lane, found.to_lane) == ("0", "1", "2", 1, 2)
    assert (found.time, found.place, found.speed, found.follower_speed) == pytest.approx((6, 120, 20, 22))
    assert (found.lag_gap, found.lag_headway, found.lag_pet) == pytest.approx((20, 25 / 22, 20 / 22))
    assert (found.lag_ttc, found.lag_drac) == pytest.approx((12 / 2, 2**2 / (2 * 12)))
    assert (found.lead_gap, found.lead_drac, found.braking) == pytest.approx((18, 0, 0), abs=1e-6)
    assert np.isnan(found.lead_ttc)
    assert (found.began, found.ended) == pytest.approx((4, 8), abs=0.5)


def test_an_abandoned_change_is_found_but_a_wobble_is_not():
    lats = [
        np.interp(TIME, [3, 6, 9], [1.8, 3.4, 1.8]),
        5.4 + 0 * TIME,
        7.2 + 0.3 * np.sin(TIME),
        9 + 0.6 * np.sin(TIME),
    ]
    (found,) = changes(lats, [20 * TIME + ahead for ahead in (0, -10, 200, 400)], noise=0.05)
    assert (found.changer, found.follower, found.to_lane, found.abandoned) == ("0", "1", 2, True)
    assert found.time == pytest.approx(6, abs=0.3)


def test_there_and_back_is_two_changes():
    found = changes([np.interp(TIME, [1, 5, 7, 11], [1.8, 5.4, 5.4, 1.8])], [20 * TIME])
    assert [(each.to_lane, each.abandoned) for each in found] == [(2, False), (1, False)]


def test_hardest_braking():
    lats = [np.interp(TIME, [4, 8], [1.8, 5.4]), 5.4 + 0 * TIME]
    slowed = np.cumsum(np.interp(TIME, [6, 8], [20, 14])) / 10
    assert changes(lats, [20 * TIME + 15, slowed], noise=0.02)[0].braking == pytest.approx(3, abs=0.3)


def test_time_to_collision_and_deceleration_agree_with_sumos_device(tmp_path):
    device = "--device.ssm.probability 1 --device.ssm.file ssm.xml --device.ssm.trajectories --device.ssm.range 80"
    measures = ["--device.ssm.measures", "TTC DRAC", "--device.ssm.thresholds", "100 0.001"]
    run_sumo(
        tmp_path,
        "fcd.xml",
        "--step-length",
        "0.1",
        "--lanechange.duration",
        "3",
        "--precision",
        "4",
        *device.split(),
        *measures,
    )
    conflicts = {}
    for conflict in ElementTree.parse(tmp_path / "ssm.xml").iter("conflict"):
        spans = [
            conflict.find(name).get("values").replace("NA", "nan").split()
            for name in ("timeSpan", "TTCSpan", "DRACSpan")
        ]
        conflicts.setdefault((conflict.get("ego"), conflict.get("foe")), []).append(np.array(spans, float))
    compared = []
    for found in level2.lane_changes(tmp_path / "fcd.xml", vehicle_length=5):
        for other, ttc, drac in (
            (found.follower, found.lag_ttc, found.lag_drac),
            (found.leader, found.lead_ttc, found.lead_drac),
        ):
            if ttc < 30:
                time, *theirs = np.hstack(conflicts[found.changer, other])
                during = (time >= found.time) & (time <= found.time + 4)
                compared.append([ttc / np.nanmin(theirs[0][during]), drac / np.nanmax(theirs[1][during])])
    assert len(compared) >= 5
    np.testing.assert_allclose(np.median(compared, axis=0), 1, atol=0.05)
    np.testing.assert_allclose(np.array(compared)[:, 0], 1, atol=0.2)
