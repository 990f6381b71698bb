import csv
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from noticing import FOLDER

import level2
from level2.scripts.shared import jobs as jobs_module
from level2.scripts.shared.jobs import run_jobs


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def road(tmp_path):
    """An early, a late and a distant follower, one after the other."""
    scenes = level2.read_tracks(FOLDER / "tracks.csv", columns={"road": "road"}).roads()
    named = {"early": scenes["scene00"], "<b>late": scenes["scene01"], "far": scenes["scene05"]}
    rows = [
        (30 * count + time, f"{name} {car}", lat, lon)
        for count, (name, tracks) in enumerate(named.items())
        for time, car, lat, lon in tracks.rows.tolist()
    ]
    level2.write_tracks(level2.Tracks(*zip(*rows, strict=True)), tmp_path / "road.csv")


def test_scan_without_inference_gives_the_measures(command, tmp_path, road):
    command("scan", "road.csv", "--no-infer", "--vehicle-length", 4, "--out", "out")
    found, expected = table(tmp_path / "out" / "interactions.csv"), level2.lane_changes(tmp_path / "road.csv")
    assert [float(row["lag_gap"]) for row in found] == pytest.approx([change.lag_gap + 0.5 for change in expected])
    assert [row["noticed"] for row in found] == [""] * 3
    assert "Lag gap (m)" in (tmp_path / "out" / "report.html").read_text()


def test_scan_ranks_a_late_follower_first_and_resumes(command, tmp_path, road):
    scan = ["scan", "road.csv", "--lane-edges", "0,3.6,7.2", "--workers", "1", "--out"]
    command(*scan, "whole")
    found = table(tmp_path / "whole" / "interactions.csv")
    first, *rest = ((row["changer"], row["misunderstanding"], row["reading"]) for row in found)
    assert first == ("<b>late 0", "True", "late")
    assert sorted(rest) == [("early 0", "False", "in time"), ("far 0", "False", "never had to react")]
    assert float(found[0]["noticed"]) == pytest.approx(30 + 7.58, abs=0.5)
    page = (tmp_path / "whole" / "report.html").read_text()
    assert "&lt;b&gt;late" in page
    assert "<b>late 0" not in page
    assert "no ground truth" in page

    (tmp_path / "cut" / "results").mkdir(parents=True)
    for result in sorted((tmp_path / "whole" / "results").iterdir())[1:]:
        shutil.copy(result, tmp_path / "cut" / "results")
    command(*scan, "cut")
    assert table(tmp_path / "cut" / "interactions.csv") == found


KILLED_AT_THE_SECOND_JOB = """
import os, signal
from pathlib import Path
from level2.scripts.shared.jobs import run_jobs

def stamp(job):
    if job["last"]:
        os.kill(os.getpid(), signal.SIGKILL)
    return {"at": 0}

run_jobs(stamp, [{"last": False}, {"last": True}], Path(), "Testing", 1, None)
"""


def test_a_killed_run_has_kept_what_it_finished(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED_AT_THE_SECOND_JOB], cwd=tmp_path).returncode == -signal.SIGKILL
    kept, later = run_jobs(stamp, [{"last": False}, {"last": True}], tmp_path, "Testing", 1, None)
    assert kept["at"] == 0 < later["at"]


def fragile(job):
    """Kills its worker the first time, once the other job is stored."""
    mark = Path(job["folder"]) / "died"
    if job["dies"] and not mark.exists():
        while not list(Path(job["folder"]).glob("results/[!.]*.json")):
            time.sleep(0.05)
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return {"before_the_death": not mark.exists()}


def test_a_dead_worker_is_named_and_costs_no_finished_job(tmp_path):
    jobs = [{"dies": dies, "folder": str(tmp_path)} for dies in (False, True)]
    with pytest.raises(OSError, match="a worker was killed"):
        run_jobs(fragile, jobs, tmp_path, "Testing", 2, None)
    results = run_jobs(fragile, jobs, tmp_path, "Testing", 1, None)
    assert [result["before_the_death"] for result in results] == [True, False]


def stamp(job):
    return {"at": time.time()}


def test_a_result_is_reused_only_by_the_code_that_made_it(tmp_path, monkeypatch):
    first = run_jobs(stamp, [{}], tmp_path, "Testing", 1, None)
    assert run_jobs(stamp, [{}], tmp_path, "Testing", 1, None) == first
    monkeypatch.setattr(jobs_module, "code_fingerprint", lambda: "upgraded")
    assert run_jobs(stamp, [{}], tmp_path, "Testing", 1, None) != first
    assert len(list((tmp_path / "results").iterdir())) == 2


def test_a_run_in_which_every_job_fails_says_why(command, tmp_path, road):
    (tmp_path / "slow.toml").write_text("[road]\nlane_edges = [0, 3.6, 7.2]\n")
    assert "every job failed (3): vehicle" in command("scan", "road.csv", "--scenario", "slow.toml", fails=True)


@pytest.mark.filterwarnings("ignore")  # Dask's own, on closing
def test_a_cluster_without_workers_says_so(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(jobs_module, "_PATIENCE", 0.5)
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    with cluster, pytest.raises(OSError, match="has no worker"):
        run_jobs(stamp, [{}], tmp_path, "Testing", 1, cluster.scheduler_address)


@pytest.mark.filterwarnings("ignore")  # Dask's own, on closing
def test_a_sweep_on_a_cluster_matches_a_local_one(command, tmp_path):
    from distributed import LocalCluster

    sweep = ["sweep", "--vary", "1,0=1,3", "--workers", 1, "--out"]
    command(*sweep, "local")
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        command(*sweep, "cluster", "--scheduler", cluster.scheduler_address)
    rows = table(tmp_path / "local" / "sweep.csv")
    assert [row["outcome"] for row in rows] == ["merged", "deadlocked"]
    assert table(tmp_path / "cluster" / "sweep.csv") == rows
