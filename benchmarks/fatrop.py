"""The paper's game for casadi's Fatrop, which sweeps over the stages as our solver does. It shares no code with us."""

import casadi as ca
import numpy as np
from ipopt import DT, HORIZON

STATES, CONTROLS = 8, 4
STATE_LIMITS = np.tile([[0, 0, -10, 0], [4, 50, 10, 10]], 2)
CONTROL_LIMITS = np.tile([[-5], [3]], CONTROLS)
# The quickest of ten settings that reach the reference controls to 1e-3. At its own tolerance, 1e-8, it can take a
# thousand steps where the summed cost is nearly flat. Compiling the model's functions as C gains nothing.
SETTINGS = {"print_level": 0, "mu_init": 0.1, "tol": 1e-6}


class LaneChange:
    """Minimises the summed cost from the coasting rollout."""

    def __init__(self):
        start, targets = ca.SX.sym("start", STATES), ca.SX.sym("targets", 2)
        states = [ca.SX.sym(f"state{step}", STATES) for step in range(HORIZON)]
        controls = [ca.SX.sym(f"control{step}", CONTROLS) for step in range(HORIZON - 1)]
        variables, limits, rows, is_equality, cost = [], [], [], [], 0

        def require(values, equality):
            rows.append(values)
            is_equality.extend([equality] * values.numel())

        # Fatrop finds the stages from this order: state, control, and the dynamics before a stage's other rows.
        for step, state in enumerate(states):
            cars = state[:4], state[4:]
            variables.append(state)
            limits.append(STATE_LIMITS if step else np.tile([[-np.inf], [np.inf]], STATES))
            for car, target in zip(cars, ca.vertsplit(targets), strict=True):
                cost += (car[0] - target) ** 2 + 0.5 * (car[2] ** 2 + (car[3] - 2) ** 2)
            if step < HORIZON - 1:
                control = controls[step]
                variables.append(control)
                limits.append(CONTROL_LIMITS)
                cost += 0.1 * ca.sumsqr(control)
                rates = ca.vertcat(cars[0][2:], control[:2], cars[1][2:], control[2:])
                require(states[step + 1] - (state + DT * rates), equality=True)
            if step == 0:
                require(state - start, equality=True)
            if step >= 2:
                require(ca.sumsqr(cars[0][:2] - cars[1][:2]) - 4, equality=False)

        problem = {"x": ca.vertcat(*variables), "p": ca.vertcat(start, targets), "f": cost, "g": ca.vertcat(*rows)}
        options = {
            "print_time": False,
            "structure_detection": "auto",
            "equality": is_equality,
            "fatrop": SETTINGS,
            "calc_lam_p": False,
        }
        self._solver = ca.nlpsol("lane_change", "fatrop", problem, options)
        lower, upper = np.hstack(limits)
        self._bounds = {
            "lbx": ca.DM(lower),
            "ubx": ca.DM(upper),
            "lbg": 0,
            "ubg": ca.DM(np.where(is_equality, 0, np.inf)),
        }

    def solve(self, start, targets):
        """The controls, (14, 2, 2)."""
        coasting = start + DT * np.arange(HORIZON)[:, None, None] * np.pad(start[:, 2:], ((0, 0), (0, 2)))
        guess = np.pad(coasting.reshape(HORIZON, STATES), ((0, 0), (0, CONTROLS))).ravel()[:-CONTROLS]
        found = self._solver(x0=guess, p=np.append(start, targets), **self._bounds)["x"].full()
        return found[:-STATES].reshape(HORIZON - 1, -1)[:, STATES:].reshape(-1, 2, 2)
