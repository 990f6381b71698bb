"""What the benchmarks share: tables, worker processes and scores."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np


def table(header, rows):
    """Print it as Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def in_parallel(work, jobs):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    jobs, results = list(jobs), []
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), mp_context=get_context("spawn")) as pool:
        for result in pool.map(work, jobs):
            results.append(result)
            if sys.stderr.isatty():
                print(f"{len(results)} of {len(jobs)}", end="\r", file=sys.stderr)
    return results


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def side_by_side(works, rounds=5):
    """The median time of each. They take turns, so that a busy moment hits all alike."""
    return np.median([[seconds(work) for work in works] for _ in range(rounds)], axis=0)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def scanned(file, *options):
    """The rows of `level2 scan`'s table."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "level2.scripts", "scan", file, "--out", folder, *options]
        subprocess.run(command, check=True, stdout=sys.stderr)
        return list(csv.DictReader((Path(folder) / "interactions.csv").read_text().splitlines()))
