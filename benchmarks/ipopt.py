"""The paper's game for casadi's IPOPT, written from Supplement C and sharing no code with level2."""

import casadi as ca
import numpy as np

HORIZON, DT = 15, 0.1
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


class LaneChange:
    """Minimises the summed cost from the coasting rollout. The problem is built once, outside any timing."""

    def __init__(self) -> None:
        start, targets = ca.SX.sym("start", 8), ca.SX.sym("targets", 2)
        later, controls = ca.SX.sym("states", 8, HORIZON - 1), ca.SX.sym("controls", 4, HORIZON - 1)
        states, cost, defects = ca.horzcat(start, later), 0, []
        for car in range(2):
            x, u = states[4 * car : 4 * car + 4, :], controls[2 * car : 2 * car + 2, :]
            cost += ca.sumsqr(x[0, :] - targets[car]) + 0.5 * (ca.sumsqr(x[2, :]) + ca.sumsqr(x[3, :] - 2))
            cost += 0.1 * ca.sumsqr(u)
            defects.append(ca.vec(x[:, 1:] - x[:, :-1] - DT * ca.vertcat(x[2:, :-1], u)))
        gaps = ca.sum1((states[0:2, 2:] - states[4:6, 2:]) ** 2).T - 4
        problem = {
            "x": ca.veccat(later, controls),
            "p": ca.vertcat(start, targets),
            "f": cost,
            "g": ca.vertcat(*defects, gaps),
        }
        self._solver = ca.nlpsol("lane_change", "ipopt", problem, QUIET)
        steps = 2 * (HORIZON - 1)
        self._bounds = {
            "lbx": ca.DM(np.append(np.tile([0, 0, -10, 0], steps), np.full(2 * steps, -5))),
            "ubx": ca.DM(np.append(np.tile([4, 50, 10, 10], steps), np.full(2 * steps, 3))),
            "lbg": 0,
            "ubg": ca.DM(np.append(np.zeros(4 * steps), np.full(HORIZON - 2, np.inf))),
        }

    def solve(self, start: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The controls, (14, 2, 2)."""
        coasting = start + DT * np.arange(1, HORIZON)[:, None, None] * np.pad(start[:, 2:], ((0, 0), (0, 2)))
        guess = np.append(coasting, np.zeros(4 * (HORIZON - 1)))
        found = self._solver(x0=guess, p=np.append(start, targets), **self._bounds)
        return np.array(found["x"])[coasting.size :].reshape(HORIZON - 1, 2, 2)
