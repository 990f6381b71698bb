"""The paper's linear-quadratic results. Each function writes its files and returns its finding."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..games.lq import LQGame
from ..observers.lq import infer_lq
from ..tracks.writing import write_records
from .plots import LEVEL_COLOURS, figure

Report = Callable[[int, int], None]
SCALES = (1, 1.25, 1.5, 2, 3, 4, 5, 6, 7, 8, 9, 10)
START = (10.0, 10.0)


def shared_plane(horizon: int) -> LQGame:
    """`x' = x + u1 + u2`. The paper's text gives each agent its own state, but its numbers come from this game."""
    return LQGame(np.eye(2), [np.eye(2)] * 2, horizon=horizon)


def supplement_b(scale: float) -> np.ndarray:
    """The beliefs. The second agent's vector lists its own Q first, so that the two agree at scale 1."""
    first = [[1, -1], [-1, 1]]
    return np.array([[first, [[10, 1], [1, 10 * scale]]], [first, [[10, 1], [1, 10]]]], float)


def proposition1_error(own_cost: np.ndarray) -> float:
    """The norm of the controls' error when agent 1's own Q is guessed to be this, and the rest is right."""
    truth = np.array([[0.1 * np.eye(2), np.eye(2)], [np.full((2, 2), 0.1), np.ones((2, 2))]])
    guess, game = truth.copy(), shared_plane(2)
    guess[0, 0] = own_cost
    return float(np.linalg.norm(game.play((1, -1), guess) - game.play((1, -1), truth)))


def proposition1(out: Path, report: Report) -> str:
    def papers(c: float) -> float:
        return proposition1_error(np.array([[1, c], [c, 1]]))

    cases = [
        ("paper's points, 2-norm", "c, in Q = [[1, c], [c, 1]]", (0.8, 0.0, -0.8), papers),
        ("paper's points, half-squared", "c, in Q = [[1, c], [c, 1]]", (0.8, 0.0, -0.8), lambda c: papers(c) ** 2 / 2),
        ("our points, half-squared", "a, in Q = a I", (1.0, 5.0, 9.0), lambda a: proposition1_error(a * np.eye(2)) ** 2 / 2),
    ]
    rows, findings = [], []
    with figure(out / "proposition1.png", out / "proposition1.pdf", size=(11, 3.8)) as drawing:
        for axes, (name, variable, points, loss) in zip(drawing.subplots(1, 3), cases, strict=True):
            values, line = [loss(point) for point in points], np.linspace(points[0], points[-1], 41)
            concave = values[1] > (values[0] + values[2]) / 2
            axes.plot(line, [loss(point) for point in line], color=LEVEL_COLOURS[2], label="loss")
            axes.plot(points[::2], values[::2], "k--", linewidth=1, label="chord")
            axes.plot(points, values, "ko")
            for point, value in zip(points, values, strict=True):
                axes.annotate(f"{value:.4f}", (point, value), (0, 8), textcoords="offset points", ha="center")
                rows.append({"case": name, "point": point, "loss": value, "counterexample": concave})
            axes.set(title=f"{name.capitalize()}:\n{'a' if concave else 'no'} counterexample", xlabel=variable, ylabel="loss")
            axes.margins(0.12)
            findings.append(f"{name}: {values[0]:.4f}, {values[2]:.4f}, midpoint {values[1]:.4f}")
        axes.legend(loc="lower right")
    write_records(out / "proposition1.csv", rows)
    return "; ".join(findings) + "."


def figure2_and_proposition2(out: Path, report: Report) -> str:
    game, rows = shared_plane(3), []
    for scale in SCALES:
        beliefs = supplement_b(scale)
        controls, bounds = game.play(START, beliefs), game.level1_bounds(START, beliefs)
        mean_controls = np.mean([game.solve(START, costs)[1] for costs in beliefs], axis=0)
        rows.append(
            {
                "s": scale,
                "heterogeneity": game.heterogeneity(beliefs),
                **{f"level{level}_loss": infer_lq(game, START, controls, level).loss for level in (1, 2)},
                "lower_bound": bounds.lower,
                "upper_bound": bounds.upper,
                "loss_of_mean_inverse": np.sum((mean_controls - controls) ** 2) / 2,
            }
        )
        report(len(rows), len(SCALES))
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    write_records(out / "figure2.csv", rows, ["s", "heterogeneity", "level1_loss", "level2_loss"])
    write_records(out / "proposition2.csv", rows, [name for name in table if name != "level2_loss"])
    with figure(out / "figure2.png", out / "figure2.pdf", size=(6, 4)) as drawing:
        axes = drawing.subplots()
        for level in (1, 2):
            axes.plot(table["heterogeneity"], table[f"level{level}_loss"], "o-", color=LEVEL_COLOURS[level], label=f"level {level}")
        axes.set(xlabel="heterogeneity", ylabel="least loss found", title="Only level 2 fits agents who disagree")
        axes.legend()
    curves = {
        "upper_bound": ("upper bound", "k", "--"),
        "loss_of_mean_inverse": ("loss of the proof's mean inverse", "0.5", "-."),
        "level1_loss": ("level-1 loss reached", LEVEL_COLOURS[1], "-"),
        "lower_bound": ("lower bound, as printed", "k", ":"),
    }
    with figure(out / "proposition2.png", out / "proposition2.pdf", size=(6.5, 4.6)) as drawing:
        axes = drawing.subplots()
        for name, (label, colour, style) in curves.items():  # At s = 1 all are zero.
            axes.semilogy(table["s"][1:], table[name][1:], color=colour, linestyle=style, marker=".", label=label)
        axes.set(xlabel="s", ylabel="loss", title="Proposition 2's bounds on the least level-1 loss")
        drawing.legend(loc="outside lower center", ncols=2)
    loss = table["level1_loss"][1:]
    return (
        f"level-2 loss is at most {table['level2_loss'].max():.0e}, and level-1 loss rises to {loss.max():.3f}. Of {len(loss)} games "
        f"with s > 1, the upper bound fails in {np.sum(table['upper_bound'][1:] < loss)}, the printed lower bound in "
        f"{np.sum(table['lower_bound'][1:] > loss)}, and its proof's first step in {np.sum(table['loss_of_mean_inverse'][1:] > loss)}."
    )
