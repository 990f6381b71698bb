"""Feedback equilibria: python benchmarks/feedback.py [part ...]; the parts are unicycles, speed and story."""

import sys
from functools import partial

import jax.numpy as jnp
import numpy as np
from common import in_parallel, seconds, table
from reference import FIRST_SEED, reference_games

import level2

GAMES, DT = 100, 0.2
HORIZONS = (15, 30, 60, 120)
STARTS = 8


def unicycle(state, control):
    return state + DT * jnp.array([state[3] * jnp.cos(state[2]), state[3] * jnp.sin(state[2]), *control])


def walking_cost(player, state, controls, goal):
    crowding = jnp.exp(-jnp.sum((jnp.delete(state, player, axis=0)[:, :2] - state[player, :2]) ** 2, axis=1)).sum()
    return 0.2 * jnp.sum((state[player, :2] - goal) ** 2) + 2 * crowding + jnp.sum(controls[player] ** 2)


def unicycles():
    """Three start on a circle, and each is bound for the far side."""
    costs, sizes = [partial(walking_cost, i) for i in range(3)], {"state_size": 4, "control_size": 2, "horizon": 15}
    game = level2.Game(
        dynamics=[unicycle] * 3,
        costs=costs,
        parameter_shape=(2,),
        control_bounds=(-2, 2),
        information="feedback",
        **sizes,
    )
    random, outcomes = np.random.default_rng(FIRST_SEED), []
    for _ in range(GAMES):
        angles, radii = 2 * np.pi * np.arange(3) / 3 + random.uniform(-0.7, 0.7, 3), random.uniform(1.5, 3, 3)
        places = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        start = np.column_stack([places, angles + np.pi + random.normal(0, 0.3, 3), random.uniform(0.5, 1.5, 3)])
        goals = random.normal(-places, 0.5)
        found = level2.solve(game, start, goals)
        passes = found.converged and bool(level2.check_nash(game, start, goals, found.controls, gains=found.gains))
        outcomes.append([found.converged, passes, found.iterations])
    converged, passed, iterations = np.transpose(outcomes)
    table(
        ["games", "converged", "pass the check", "median steps"],
        [[GAMES, converged.sum(), passed.sum(), np.median(iterations)]],
    )


def speed():
    games = [level2.lane_change_game({"information": each}) for each in ("open-loop", "feedback")]
    inputs = [(each["initial_state"], each["targets"]) for each in reference_games()]
    firmness = np.array([[level2.solve(game, *each) for game in games][1].firmness for each in inputs])
    times = np.array([[seconds(level2.solve, game, *each) for game in games] for each in inputs])
    ratios = f"{np.median(times[:, 1] / times[:, 0]):.1f}", f"{times[:, 1].mean() / times[:, 0].mean():.1f}"
    table(["games", "median ratio", "ratio of means", "softened"], [[len(inputs), *ratios, np.sum(firmness < 1)]])
    start, rows = level2.load_scenario("aligned").initial_state, []
    for horizon in HORIZONS:
        game = level2.lane_change_game({"information": "feedback", "horizon": horizon})
        steps = level2.solve(game, start, [1, 1]).iterations
        taken = min(seconds(level2.solve, game, start, [1, 1]) for _ in range(5))
        rows.append([horizon, steps, f"{1000 * taken:.1f}", f"{1e6 * taken / steps / horizon:.1f}"])
    table(["horizon", "steps", "ms", "µs a step and stage"], rows)


def verdicts(seed):
    """On feedback drivers who read each other rightly."""
    random = np.random.default_rng(seed)
    start = np.array([[1.0, 3, 0, 1.5], [3.2, 3, 0, 1.5]]) + random.uniform(-1, 1, (2, 4)) * [0.08, 0.3, 0, 0.1]
    beliefs = np.tile(random.uniform(0.7, 1.3, 2), (2, 1))
    seen = level2.simulate({"information": "feedback"}, beliefs=beliefs, initial_state=start, steps=70, seed=seed)
    settings = [
        {"drivers": "exact"},
        {},
        {"method": "amortised"},
        {"drivers": "exact", "scenario": {"information": "feedback"}},
    ]
    return [level2.infer(seen.observations, **each).misunderstanding for each in settings]


def story():
    rows = []
    for preset in ("aligned", "deadlock", "misread"):
        scenarios = (level2.load_scenario(preset).replace(information=each) for each in ("open-loop", "feedback"))
        episodes = [level2.simulate(scenario) for scenario in scenarios]
        rows.append([preset, *(f"{each.outcome} {each.merge_step or ''}" for each in episodes)])
    table(["preset", "open-loop", "feedback"], rows)
    alarms = np.sum(in_parallel(verdicts, range(FIRST_SEED, FIRST_SEED + STARTS)), axis=0)
    table([f"false alarms in {STARTS}: exact", "default", "amortised", "exact, told of feedback"], [alarms])


if __name__ == "__main__":
    for part in (unicycles, speed, story):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
