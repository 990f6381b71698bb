"""Time and memory to read large NGSIM-shaped files, each in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import seconds, table

TOO_MANY = 21_000_000
READ = """
import resource, sys, time, level2
read, start = level2.read_tracks, time.perf_counter()
read(sys.argv[1])
print(f"{time.perf_counter() - start:.1f} {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}")
"""


def row(index):
    car, step = divmod(index, 500)
    frame, lane = 10 * car + step, car % 5
    time = 1113433000000 + 100 * frame
    return f"{car} {frame} 500 {time} {6 + 12 * lane}.25 {4.1 * step:.3f} 0 0 15 6 2 41 0 {lane} 0 0 0 0\n"


def refused(path):
    done = subprocess.run([sys.executable, "-c", READ, path], capture_output=True, text=True)
    assert "20,000,000" in done.stderr, done.stderr


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (250_000, 1_000_000, 2_000_000):
            with (Path(folder) / "tracks.txt").open("w") as file:
                file.writelines(map(row, range(count)))
            rows.append(
                [f"{count:,}", *subprocess.check_output([sys.executable, "-c", READ, file.name], text=True).split()]
            )
        Path(file.name).write_text("time,vehicle,lat,lon\n" + "0.1,1,1.80,12.50\n" * TOO_MANY)
        refusal = seconds(refused, file.name)
    table(["rows", "seconds", "peak memory (MB)"], rows)
    print(f"A file of {TOO_MANY:,} rows is refused in {refusal:.1f} s.")
