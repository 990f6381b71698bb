"""Does `scan` find the late followers, and when each noticed? python benchmarks/noticing.py."""

import json
import tempfile
from pathlib import Path

import numpy as np
from common import scanned, table
from cut_ins import write_cut_ins

FOLDER = Path(__file__).parent.parent / "tests/reference/noticing"
FRESH_SEEDS = range(9000, 9120)
LATENESS = (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0)  # s after the crossing
OF_EACH = 10
KINDS = ("late", "early", "glitch", "far")


def number(cell):
    return float(cell or "nan")


def area_under_curve(scores, positive):
    gaps = scores[positive][:, None] - scores[~positive]
    return np.mean((gaps > 0) + (gaps == 0) / 2)


def score(title, file, truths):
    found = scanned(file, "--columns", "road=road", "--lane-edges", "0,3.6,7.2")
    by_changer = {(row["road"], row["changer"]): row for row in found}
    rows = [by_changer[truth["road"], str(truth["changer"])] for truth in truths]
    kinds, moments = (np.array([truth[name] for truth in truths]) for name in ("kind", "noticed"))
    evidence, rank, noticed, low, high = (
        np.array([number(row[name]) for row in rows])
        for name in ("log_bayes_factor", "rank", "noticed", "noticed_low", "noticed_high")
    )
    flagged = np.array([row["misunderstanding"] == "True" for row in rows])
    errors = np.nan_to_num(np.abs(noticed - moments), nan=np.inf)  # No answer counts as a miss.
    cells = []
    for label, chosen in [*((kind, kinds == kind) for kind in KINDS), ("all", kinds != "")]:
        counts = (flagged, np.isfinite(noticed), (low <= moments) & (moments <= high))
        cells.append(
            [label, chosen.sum(), *(each[chosen].sum() for each in counts), f"{np.median(errors[chosen]):.2f}"]
        )
    table([title, "scenes", "flagged", "noticed is given", "inside its interval", "median error (s)"], cells)
    by_evidence, by_rank = (area_under_curve(scores, kinds == "late") for scores in (evidence, -rank))
    print(f"AUC for late followers: {by_evidence:.3f} by evidence, {by_rank:.3f} by rank. Found: {len(found)}.\n")


def against_lateness(file):
    write_cut_ins(file, range(OF_EACH * len(LATENESS)), lambda seed: LATENESS[seed // OF_EACH])
    rows = scanned(file, "--columns", "road=road", "--lane-edges", "0,3.6,7.2")
    flagged = [int(row["road"].removeprefix("scene")) // OF_EACH for row in rows if row["misunderstanding"] == "True"]
    table(
        ["noticed, after the crossing (s)", *LATENESS],
        [[f"flagged, of {OF_EACH}", *np.bincount(flagged, minlength=len(LATENESS))]],
    )


if __name__ == "__main__":
    score("reference", FOLDER / "tracks.csv", json.loads((FOLDER / "truth.json").read_text()))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "tracks.csv"
        score("fresh", file, write_cut_ins(file, FRESH_SEEDS))
        against_lateness(file)
