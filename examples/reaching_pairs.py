"""What do two people, joined by a spring, believe about each other's via-point?

Usage: python examples/reaching_pairs.py FOLDER

FOLDER holds the `expAsymVPs` experiment: `dyad1_5nodes.dat` to `dyad15_5nodes.dat`, and `forces.mat`. Get it from
`data/experiments/` in github.com/SanguinetiLab/JAModel. Credit Chackochan and Sanguineti (2019,
doi:10.1371/journal.pcbi.1006385) and De Vicariis et al. (2024, doi:10.1371/journal.pcbi.1011948).

Both people reach from (0, 0) to (100, 0) mm, each through a via-point of its own. In group H they only feel the force,
in VH they see it too, and in PV they see the partner's hand. Late PV trials are therefore the controls.
"""

import sys
from functools import cache, partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.stats import spearmanr, wilcoxon

import level2

GROUPS = {"H": range(5), "VH": range(5, 10), "PV": range(10, 15)}
VIA_POINTS, VIA_STEPS = np.array([[30.0, -30.0], [70.0, 30.0]]), (4, 8)  # mm
GOAL, LAST_STEP, NODES = np.array([100.0, 0.0]), 12, slice(2, 11, 2)
DT, SPRING, DAMPING = 1 / 6, 3.3, 5.7  # s, /s², /s
START = np.array([0.0, 0.0, 0.0, 0.0, 53.0, 0.0, 53.0, 0.0])  # both positions in mm, then both velocities in mm/s
# Beside the squared force. The first two are only where the fit starts.
GAP_WEIGHT, VIA_WEIGHT, NEAR_GOAL_WEIGHT, GOAL_WEIGHT = 3100.0, 57000.0, 10.0, 8700.0
BLOCKS = 5  # into which a pair's coupled trials are cut; each is averaged
CONTROL_BLOCKS = 2  # the last ones
NOISE = 5.0  # mm: what the model misses of a mean path
UNKNOWN = np.nan
# Each person's own via-point was shown to them. What they think of the other's is the question.
KNOWN = {"via": np.where(np.eye(2)[..., None], VIA_POINTS, UNKNOWN), "gap": UNKNOWN, "aim": UNKNOWN, "own_gap": UNKNOWN}


def move(state, forces):
    position, velocity = state.reshape(2, 2, 2)
    velocity = velocity + DT * (forces + SPRING * (position[::-1] - position) - DAMPING * velocity)
    return jnp.stack([position + DT * velocity, velocity]).ravel()


def cost(person, state, forces, own, *, step):
    """`gap` and `aim` are the logs of factors on two weights; `own_gap` is a person's own addition to the first."""
    hand, speed = state.reshape(2, 2, 2)[:, person]
    gap, to_via, to_goal = (jnp.sum(each**2) for each in (state[:2] - state[2:4], hand - own["via"], hand - GOAL))
    total = GAP_WEIGHT * jnp.exp(own["gap"] + own["own_gap"]) * gap * (step <= LAST_STEP)
    total += VIA_WEIGHT * jnp.exp(own["aim"]) * to_via * (step == VIA_STEPS[person])
    total += NEAR_GOAL_WEIGHT * to_goal * (step == 10) + GOAL_WEIGHT * (to_goal + speed @ speed) * (step == LAST_STEP)
    return (total + forces[person] @ forces[person]) / VIA_WEIGHT


def hands(state):
    return state[:4].reshape(2, 2)


GAME = level2.Game(
    dynamics=move,
    costs=[partial(cost, 0), partial(cost, 1)],
    horizon=LAST_STEP + 1,
    state_size=8,
    control_size=2,
    parameter_shape={"via": (2,), "gap": (), "aim": (), "own_gap": ()},
)


@cache
def model(personal=0.0):
    """`personal` is the spread of people's own weights on the gap."""
    return level2.Model(
        game=GAME,
        learning=0,  # within one reach; each block of trials has beliefs of its own
        parameter_bounds={
            "via": (VIA_POINTS - 300, VIA_POINTS + 300),
            "gap": (-8, 8),
            "aim": (-8, 8),
            "own_gap": (-8, 8),
        },
        parameter_prior={"via": (VIA_POINTS, 60), "gap": (0, 2), "aim": (0, 2), "own_gap": (0, personal)},
        shared_parameters={"via": False, "gap": True, "aim": True, "own_gap": False},
        common_knowledge={"via": False, "gap": False, "aim": False, "own_gap": True},
        observe=hands,
        noise=NOISE,
        state_prior=(START, 1.0),
        control_noise=1.0,
        dt=DT,
        clock="episode",
        cells=1,  # The game is linear in the beliefs, so one start will do.
    )


def mean_paths(folder):
    """(pair, block, step, person, axis) in mm, with NaN between the recorded nodes."""
    coupled, paths = loadmat(folder / "forces.mat")["forces"] > 0, np.full((15, BLOCKS, 11, 2, 2), np.nan)
    for pair, was_coupled in enumerate(coupled):
        rows = np.loadtxt(folder / f"dyad{pair + 1}_5nodes.dat", delimiter=",", skiprows=1)
        is_first = np.isin(np.arange(len(rows)), np.unique(rows, axis=0, return_index=True)[1])
        trials = 1000 * rows[was_coupled & is_first].reshape(-1, 2, 5, 2).swapaxes(1, 2)
        paths[pair, :, NODES] = [block.mean(axis=0) for block in np.array_split(trials, BLOCKS)]
    paths[:, :, 0] = hands(START)
    return paths


def constants_from(paths, pairs):
    """The two shared weights, fitted at level 1 on these pairs' late trials."""
    controls = list(paths[pairs, -CONTROL_BLOCKS:].reshape(-1, *paths.shape[2:]))
    style = level2.infer_trials(controls, 1, scenario=model(), known=KNOWN, noise=NOISE).trials[0].style
    return {name: style[name][0][0] for name in ("gap", "aim")}


def belief_error(result):
    return np.linalg.norm(result.estimate["via"][[1, 0], [0, 1]] - VIA_POINTS, axis=1).mean()


def closest_approach(path):
    """Of each hand to the partner's via-point, along straight lines between the nodes. It needs no game."""
    nodes = np.concatenate([path[::2], [[GOAL, GOAL]]])
    between = np.linspace(nodes[:-1], nodes[1:], 30).reshape(-1, 2, 2)
    return np.linalg.norm(between - VIA_POINTS[::-1], axis=-1).min(axis=0).mean()


def held_out_errors(earlier, later, level_two, known):
    """Each rival is fitted on one block, and predicts the next."""

    def replayed(result):
        episode = level2.simulate(model(), beliefs=result.estimate, initial_state=START, steps=10)
        return np.array([hands(state) for state in episode.states])

    level_one, personal = (
        level2.infer(earlier, 1, scenario=model(spread), known=known, noise=NOISE) for spread in (0, 2)
    )
    guesses = {
        "level 1": replayed(level_one),
        "level 1, personal weights": replayed(personal),
        "level 2": replayed(level_two),
    }
    guesses["the earlier block's path"] = earlier
    return {name: np.linalg.norm((guess - later)[NODES], axis=-1).mean() for name, guess in guesses.items()}


def analysed(paths):
    """Belief errors (pair, block), and each rival's held-out error for each pair."""
    errors, rivals, constants = [], [], {}
    for pair, blocks in enumerate(paths):
        others = tuple(other for other in GROUPS["PV"] if other != pair)
        if others not in constants:
            constants[others] = constants_from(paths, list(others))
        known = KNOWN | constants[others]
        study = level2.infer_trials(list(blocks), scenario=model(), known=known, noise=NOISE)
        errors.append([belief_error(result) for result in study.trials])
        rivals.append(held_out_errors(blocks[-2], blocks[-1], study.trials[-2], known))
        print(f"Pair {pair + 1} of {len(paths)}: belief error {errors[-1][-1]:.0f} mm at the end", file=sys.stderr)
    return np.array(errors), {name: np.array([each[name] for each in rivals]) for name in rivals[0]}


def by_group(values):
    return {group: values[pairs] for group, pairs in GROUPS.items()}


def mean_and_error(values):
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def report(errors, approaches, rivals):
    order = np.repeat(range(len(GROUPS)), 5)
    for name, values in {"Belief error": errors, "Closest approach": approaches}.items():
        late = ", ".join(
            "{} {:.0f} ± {:.0f}".format(group, *mean_and_error(each[:, -1])) for group, each in by_group(values).items()
        )
        gains = values[:, 0] - values[:, -1]
        print(f"{name} in the last block (mm): {late}; trend p = {spearmanr(order, values[:, -1]).pvalue:.2g}.")
        print(f"  It falls in {np.sum(gains > 0)} of {len(gains)} pairs, by {gains.mean():.0f} mm on average.")
    print(f"The two measures correlate by {np.corrcoef(errors[:, -1], approaches[:, -1])[0, 1]:.2f} over the pairs.")
    for name, misses in rivals.items():
        against = (
            "" if name == "level 2" else f" (against level 2, p = {wilcoxon(misses, rivals['level 2']).pvalue:.2g})"
        )
        print("Held-out error of {}: {:.1f} ± {:.1f} mm{}".format(name, *mean_and_error(misses), against))


def draw(file, errors, approaches, rivals):
    figure = Figure((11, 3.6), layout="constrained")
    *over_practice, bars = figure.subplots(1, 3)
    titles = "Error of the belief about the partner's via-point", "Closest approach to it (no game)"
    for axes, values, title in zip(over_practice, (errors, approaches), titles, strict=True):
        for group, each in by_group(values).items():
            axes.errorbar(range(1, BLOCKS + 1), *mean_and_error(each), marker="o", capsize=3, label=group)
        axes.set(xlabel="block of about 20 trials", ylabel="mm", xticks=range(1, BLOCKS + 1), ylim=(0, None))
        axes.set_title(title, fontsize=10)
    over_practice[0].legend(frameon=False)
    means, spreads = mean_and_error(np.transpose(list(rivals.values())))
    bars.barh(list(rivals), means, xerr=spreads, color="0.6")
    bars.set(xlabel="mm")
    bars.set_title("Error in predicting the last block", fontsize=10)
    figure.savefig(file, dpi=110)


def main(folder, file=Path("reaching_pairs.png")):
    paths = mean_paths(folder)
    errors, rivals = analysed(paths)
    approaches = np.array([[closest_approach(path) for path in blocks] for blocks in paths])
    report(errors, approaches, rivals)
    draw(file, errors, approaches, rivals)
    print(f"Wrote {file}")


if __name__ == "__main__":
    if len(sys.argv) != 2 or not (Path(sys.argv[1]) / "forces.mat").is_file():
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
