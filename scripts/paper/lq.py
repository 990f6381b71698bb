"""The paper's linear-quadratic results. Each function writes its files and returns its finding."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...games.lq import LQGame
from ...games.lq_fit import infer_lq
from ...tracks.writing import write_records
from ..figures.plots import LEVEL_COLOURS, figure

Report = Callable[[int, int], None]
SCALES = (1, 1.25, 1.5, 2, 3, 4, 5, 6, 7, 8, 9, 10)
_BACKING = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
START = (10.0, 10.0)
PROPOSITION_1 = np.array([[0.1 * np.eye(2), np.eye(2)], [np.full((2, 2), 0.1), np.ones((2, 2))]])


def shared_plane(horizon: int) -> LQGame:
    """`x' = x + u1 + u2`. The paper's text gives each agent its own state, but its numbers come from this game."""
    return LQGame(np.eye(2), [np.eye(2)] * 2, horizon=horizon)


def supplement_b(scale: float) -> np.ndarray:
    """The beliefs. The second agent's vector lists its own Q first, so that the two agree at scale 1."""
    first = [[1, -1], [-1, 1]]
    return np.array([[first, [[10, 1], [1, 10 * scale]]], [first, [[10, 1], [1, 10]]]], float)


def proposition1_error(own_cost: np.ndarray) -> float:
    """The norm of the controls' error when agent 1's own Q is guessed to be this, and the rest is right."""
    guess, game = PROPOSITION_1.copy(), shared_plane(2)
    guess[0, 0] = own_cost
    return float(np.linalg.norm(game.play((1, -1), guess) - game.play((1, -1), PROPOSITION_1)))


def proposition1(out: Path, report: Report) -> str:
    def papers(c: float) -> float:
        return proposition1_error(np.array([[1, c], [c, 1]]))

    cases = [
        ("paper's points, 2-norm", "c, in Q = [[1, c], [c, 1]]", (0.8, 0.0, -0.8), papers),
        ("paper's points, half-squared", "c, in Q = [[1, c], [c, 1]]", (0.8, 0.0, -0.8), lambda c: papers(c) ** 2 / 2),
        (
            "our points, half-squared",
            "a, in Q = a I",
            (1.0, 5.0, 9.0),
            lambda a: proposition1_error(a * np.eye(2)) ** 2 / 2,
        ),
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
                axes.annotate(
                    f"{value:.4f}", (point, value), (0, 8), textcoords="offset points", ha="center", bbox=_BACKING
                )
                rows.append({"case": name, "point": point, "loss": value, "counterexample": concave})
            axes.set(
                title=f"{name.capitalize()}:\n{'a' if concave else 'no'} counterexample", xlabel=variable, ylabel="loss"
            )
            axes.margins(0.12)
            findings.append(f"{name}: {values[0]:.4f}, {values[2]:.4f}, midpoint {values[1]:.4f}")
        axes.legend(loc="lower right")
    write_records(out / "proposition1.csv", rows)
    return "; ".join(findings) + "."


def figure2(out: Path, report: Report) -> str:
    game, rows = shared_plane(3), []
    for scale in SCALES:
        beliefs = supplement_b(scale)
        fits = {f"level{level}_loss": infer_lq(game, START, game.play(START, beliefs), level).loss for level in (1, 2)}
        rows.append({"s": scale, "heterogeneity": game.heterogeneity(beliefs), **fits})
        report(len(rows), len(SCALES))
    write_records(out / "figure2.csv", rows)
    table = {name: [row[name] for row in rows] for name in rows[0]}
    with figure(out / "figure2.png", out / "figure2.pdf", size=(6, 4)) as drawing:
        axes = drawing.subplots()
        for level in (1, 2):
            axes.plot(
                table["heterogeneity"],
                table[f"level{level}_loss"],
                "o-",
                color=LEVEL_COLOURS[level],
                label=f"level {level}",
            )
        axes.set(xlabel="heterogeneity", ylabel="least loss found", title="Supplement B's game, for s from 1 to 10")
        axes.legend()
    one, two = max(table["level1_loss"]), max(table["level2_loss"])
    return f"level-2 loss is at most {two:.0e}, and level-1 loss rises to {one:.3f}."


def _bounds_row(game: LQGame, start: tuple[float, float], beliefs: np.ndarray) -> dict[str, float]:
    controls, bounds = game.play(start, beliefs), game.level1_bounds(start, beliefs)
    mean_controls = np.mean([game.solve(start, costs)[1] for costs in beliefs], axis=0)
    return {
        "upper_bound": bounds.upper,
        "loss_of_mean_inverse": np.sum((mean_controls - controls) ** 2) / 2,
        "level1_loss": infer_lq(game, start, controls, 1).loss,
        "lower_bound": bounds.lower,
    }


def proposition2(out: Path, report: Report) -> str:
    curves = {
        "upper_bound": ("upper bound", "k", "--"),
        "loss_of_mean_inverse": ("loss of the proof's mean inverse", "0.5", "-."),
        "level1_loss": ("level-1 loss reached", LEVEL_COLOURS[1], "-"),
        "lower_bound": ("lower bound, as printed", "#0072b2", ":"),
    }
    rows: list[dict[str, Any]] = []
    scales = SCALES[1:]  # At s = 1 all four are zero.
    with figure(out / "proposition2.png", out / "proposition2.pdf", size=(10, 6)) as drawing:
        for horizon, (above, below) in zip(
            (3, 2), drawing.subplots(2, 2, sharex=True, sharey="row", height_ratios=[1, 2.5]).T, strict=True
        ):
            for scale in scales:
                rows.append(
                    {"game": "Supplement B", "horizon": horizon, "s": scale}
                    | _bounds_row(shared_plane(horizon), START, supplement_b(scale))
                )
                report(len(rows), 2 * len(scales))
            for name, (label, colour, style) in curves.items():
                values = [row[name] for row in rows[-len(scales) :]]
                axes = above if name == "upper_bound" else below
                axes.semilogy(
                    scales, values, color=colour, linestyle=style, marker=".", label=label if horizon == 3 else None
                )
            remark = " (the paper's)" if horizon == 3 else ""
            above.set(title=f"Supplement B's game at horizon {horizon}{remark}", ylabel="loss")
            below.set(xlabel="s", ylabel="loss")
            for axes in (above, below):
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("")
        drawing.legend(loc="outside lower center", ncols=4)
    rows.append({"game": "Proposition 1", "horizon": 2} | _bounds_row(shared_plane(2), (1, -1), PROPOSITION_1))
    write_records(out / "proposition2.csv", rows)
    above_loss = {name: sum(row[name] > row["level1_loss"] for row in rows) for name in curves}
    return (
        f"in {len(rows)} games the upper bound holds in {above_loss['upper_bound']}. The first step of the lower "
        f"bound's proof fails in {above_loss['loss_of_mean_inverse']}, and the bound itself in "
        f"{above_loss['lower_bound']}: in Proposition 1's game it is {rows[-1]['lower_bound']:.4f}, "
        f"and level 1 reaches {rows[-1]['level1_loss']:.0e}."
    )
