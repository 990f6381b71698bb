import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from planted import EDGES, lane_change

import level2
from level2.observers.calibration import calibrate
from level2.scripts.jobs import run_jobs

LANES = ",".join(map(str, EDGES))


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_scan_ranks_a_planted_misunderstanding_first_and_resumes_after_a_kill(command, tmp_path):
    episodes = {"aligned": lane_change(1), "<b>planted": lane_change(4), "reversing": lane_change(1) * [1, -1]}
    rows = [
        (30 * count + step / 10, f"{name} {car}", *seen[step, car])
        for count, (name, seen) in enumerate(episodes.items())
        for step, car in np.ndindex(70, 2)
    ]
    level2.write_tracks(level2.Tracks(*zip(*rows, strict=True)), tmp_path / "road.csv")
    scan = ["scan", "road.csv", "--lane-edges", LANES, "--workers", "1", "--out"]
    assert "could not be analysed" in command(*scan, "whole")
    found = table(tmp_path / "whole" / "interactions.csv")
    assert [(row["changer"], row["misunderstanding"]) for row in found] == [
        ("<b>planted 1", "True"),
        ("aligned 1", "False"),
        ("reversing 1", ""),
    ]
    page = (tmp_path / "whole" / "report.html").read_text()
    assert "&lt;b&gt;planted" in page
    assert "<b>planted" not in page

    with subprocess.Popen([sys.executable, "-m", "level2.scripts", *scan, "cut"], cwd=tmp_path) as process:
        while process.poll() is None and not list(tmp_path.glob("cut/results/[!.]*.json")):
            time.sleep(0.05)
        process.kill()
    assert not (tmp_path / "cut" / "interactions.csv").exists()
    command(*scan, "cut")
    assert table(tmp_path / "cut" / "interactions.csv") == found


def fragile(job):
    """Kills its worker the first time, or every time."""
    mark = Path(job["mark"])
    if job["dies"] == "always" or (job["dies"] == "once" and not mark.exists()):
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return {"dies": job["dies"]}


def test_a_dead_worker_costs_only_the_job_that_kills_it(tmp_path):
    jobs = [{"dies": dies, "mark": str(tmp_path / dies)} for dies in ("once", "never", "always")]
    once, never, always = run_jobs(fragile, jobs, tmp_path, "Testing", 1, None)
    assert (once, never) == ({"dies": "once"}, {"dies": "never"})
    assert "died" in always["error"]


@pytest.mark.filterwarnings("ignore")  # Dask's own, on closing
def test_a_sweep_on_a_cluster_matches_a_local_one(command, tmp_path):
    from distributed import LocalCluster

    sweep = ["sweep", "--vary", "1,0=1,3", "--workers", 1, "--out"]
    command(*sweep, "local")
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        command(*sweep, "cluster", "--scheduler", cluster.scheduler_address)
    rows = table(tmp_path / "local" / "sweep.csv")
    assert [row["outcome"] for row in rows] == ["merged", "deadlocked"]
    assert table(tmp_path / "cluster" / "sweep.csv") == rows


def test_calibration_finds_the_white_noise():
    recordings = [lane_change(seed)[30:] for seed in range(1, 4)]
    fitted, before, after = calibrate(recordings, level2.highway(EDGES))
    assert fitted.noise == pytest.approx(0.05, rel=0.3)
    assert after.deviance < before.deviance


def test_a_recorded_changer_wants_the_lane_that_it_ends_in(traffic):
    index = table(traffic / "episodes" / "index.csv")
    row = next(row for row in index if row["file"] == "us101_27.csv")
    tracks, edges = level2.read_tracks(traffic / "episodes" / row["file"]), list(map(float, row["lane_edges"].split()))
    result, car = level2.infer(tracks, scenario=level2.highway(edges)), tracks.vehicles.index(row["lane_changer"])
    first, last, wanted = np.searchsorted(edges, [*tracks.positions[[0, -1], car, 0], result.estimate[car, car]])
    assert first != last == wanted
    assert result.desired_speed.shape == (2,)
