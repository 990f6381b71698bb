"""`level2 play`."""

from typing import Annotated

from typer import Option

from ..games.progress import progress
from .demo import has_display
from .shared import options

_PUSH = 0.5  # of the acceleration limits
_STEADYING = 0.5  # of the limits, for each m/s of sideways drift
_ENDING_FRAMES = 15
_UNSEEN_STEPS = 10


def run(
    scenario: options.ScenarioName = "aligned",
    cars: Annotated[int | None, Option(help="From 2 to 4. Default: the scenario's.")] = None,
    seed: Annotated[int | None, Option(min=0, help="Of the starts, beliefs and noise.")] = None,
) -> None:
    """Drive the merging car with the arrow keys, among cars that may misread you."""
    from ..envs.gym_envs import LaneChangeDriveEnv
    from ..observers.wrapper import OnlineObserver

    road = LaneChangeDriveEnv(scenario, cars=cars, render_mode="human")
    if not has_display():
        raise OSError("play needs a display, and there is none; `level2 demo` works without one")
    env = OnlineObserver(road)
    with progress("Compiling"), road.display.held():  # A second of driving, so that nothing compiles while you steer.
        env.reset(seed=0)
        for _ in range(_UNSEEN_STEPS):
            env.step([0, 0])
    print("Up and down steer; right and left speed up and brake. Space pauses, and q quits.", flush=True)
    while not road.window_closed:
        observation, info = env.reset(seed=seed)
        seed = None
        total = 0.0
        ended = False
        if window := road.display.window:
            window.wait_for_key(f"Steer to lat {observation[-1]:.1f} m. Press an arrow key to start.")
            env.render()
        while window and not ended and not road.window_closed:
            action = _PUSH * window.arrows()
            action[0] = action[0] or -_STEADYING * observation[2]
            observation, reward, terminated, truncated, info = env.step(action.clip(-1, 1))
            total, ended = total + float(reward), terminated or truncated
        ending = "contact" if info["contact"] else "off the road" if info["off_road"] else info["outcome"]
        if total:
            print(f"{ending.capitalize()}; return {total:.1f}.", flush=True)
        for _ in range(_ENDING_FRAMES):
            env.render()
    env.close()
