"""The observer against IPOPT, the environments against HighwayEnv, and the command's start-up."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pickle
import resource
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec

import gymnasium as gym
import numpy as np
from common import seconds, table
from ipopt import LaneChange
from reference import reference_cases, reference_games

import level2

# Stops the demo at its first frame.
FIRST_FRAME = """
import os, sys
from level2.scripts import cli
cli._prepare_process()
from level2.envs import view
draw = view.draw
view.draw = lambda scene: (draw(scene), os._exit(0))
sys.argv[1:] = ["demo", "--out", "."]
cli.main()
"""


def stream(samples, scenario=None):
    """(seconds of each update, the observer's states)."""
    observer, times = level2.Observer(scenario, drivers="exact"), []
    states = [observer.init()]
    for sample in samples:
        start = time.perf_counter()
        states.append(observer.update(states[-1], sample)[0])
        times.append(time.perf_counter() - start)
    return times, states


def observer():
    cases, games, ipopt, updates, solves = reference_cases(), reference_games(), LaneChange(), [], []
    compiling = seconds(stream, cases[0].observations[:8])
    for count, case in enumerate(cases):
        updates.append(stream(case.observations)[0])
        solves += [seconds(ipopt.solve, game["initial_state"], game["targets"]) for game in games[count % 4 :: 4]]
    episode, (usual, rare) = np.sum(updates, axis=1).mean(), 1e3 * np.percentile(updates, [50, 99])
    row = f"{episode:.2f}", f"{episode / np.mean(solves):.0f}", f"{usual:.0f}", f"{rare:.0f}", f"{compiling:.0f}"
    table(["15 s episode (s)", "in IPOPT solves", "median update (ms)", "99th percentile (ms)", "compiling (s)"], [row])
    road = level2.Scenario(road={"length": 400}, steps=1500)
    states = stream(level2.simulate(road).observations, road)[1]
    sizes = [len(pickle.dumps(state)) / 1e6 for state in states[::10]]
    print(
        f"Its state peaks at {max(sizes[:16]):.1f} MB in 15 s, and at {max(sizes[16:]):.1f} MB from there to 150 s.\n"
    )


def environments():
    rows = []
    for name, step in (("LaneChangeL2-v0", 0.1), ("LaneChangeL2Drive-v0", 0.1), ("highway_env:merge-v1", 1.0)):
        if ":" in name and not find_spec("highway_env"):
            continue
        env, steps = gym.make(name), 0
        env.action_space.seed(0)
        env.reset(seed=0)
        env.step(env.action_space.sample())
        start = time.perf_counter()
        while (elapsed := time.perf_counter() - start) < 5:
            steps += 1
            if any(env.step(env.action_space.sample())[2:4]):
                env.reset()
        rows.append([name, f"{steps / elapsed:.0f}", f"{step * steps / elapsed:.0f}"])
    table(["random actions", "steps a second", "simulated seconds a second"], rows)


def command():
    with tempfile.TemporaryDirectory() as folder:
        settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

        def run(*arguments):
            line, env = [sys.executable, *arguments], settings | {"XDG_CACHE_HOME": folder}
            return seconds(lambda: subprocess.run(line, cwd=folder, env=env, check=True, capture_output=True))

        helping = np.median([run("-m", "level2.scripts", "--help") for _ in range(5)])
        first = run("-m", "level2.scripts", "demo", "--out", ".")
        again = np.median([run("-c", FIRST_FRAME) for _ in range(5)])
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    header = ["--help (s)", "first demo, whole (s)", "second demo, first frame (s)", "demo's peak memory (GB)"]
    table(header, [[f"{helping:.2f}", f"{first:.0f}", f"{again:.1f}", f"{peak:.2f}"]])


if __name__ == "__main__":
    command()  # first, as a child's peak memory counts its parent's at the fork
    observer()
    environments()
