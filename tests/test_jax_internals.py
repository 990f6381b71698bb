"""The ordinary path of an unknown JAX or a GPU host, and forked processes."""

import json
import os

import numpy as np
import pytest
from reference import reference_games

ORDINARY_PATH = """
import json, sys
import gymnasium as gym, jax, numpy as np
jax.devices()
{disguise}
sys.modules["jax.experimental.xla_metadata"] = None
del jax.core.eval_context, sys.modules["jaxlib.xla_client"].make_cpu_client
import level2
game, start, targets = level2.lane_change_game(), np.array({start}), {targets}
solve = lambda: level2.solve(game, start, targets).controls
inside_jit = jax.jit(lambda shift: shift + solve())(0.0)
print(json.dumps([solve().tolist(), inside_jit.tolist()]))
"""


@pytest.mark.parametrize("disguise", ["jax.__version_info__ = (9, 0, 0)", "jax.default_backend = lambda: 'gpu'"])
def test_the_ordinary_path_needs_no_private_detail_and_gives_the_same_answer(python, disguise):
    game = next(game for game in reference_games() if game["kind"] == "saddle")
    code = ORDINARY_PATH.format(
        disguise=disguise, start=game["initial_state"].tolist(), targets=game["targets"].tolist()
    )
    for controls in json.loads(python(code)):
        np.testing.assert_allclose(controls, game["controls"], atol=1e-5)


FORKED = """
import os, signal, warnings
import gymnasium as gym, jax, numpy as np
warnings.simplefilter("ignore")
{before}
if os.fork():
    raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
signal.alarm(100)
import level2
start, lq = np.ones((2, 4)), level2.LQGame(np.eye(1), [np.eye(1)], horizon=2)
for call in (
    lambda: level2.solve(level2.lane_change_game(), start, [1, 1]),
    lambda: level2.check_nash(level2.lane_change_game(), start, [1, 1], np.zeros((14, 2, 2))),
    lambda: level2.simulate(),
    lambda: level2.infer(np.ones((9, 2, 2))),
    lambda: level2.forecast(np.ones((9, 2, 2))),
    lambda: level2.infer_lq(lq, [1], np.zeros((1, 1, 1))),
    lambda: level2.jax_env(),
    lambda: level2.parallel_env().reset(),
    lambda: gym.make("LaneChangeL2-v0").reset(),
):
    try:
        call()
    except RuntimeError as error:
        print("spawn" in str(error), flush=True)
os._exit(0)
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs fork, and Linux's list of threads")
@pytest.mark.parametrize("before", ["import level2; level2.simulate(steps=1)", "jax.numpy.ones(2).sum()"])
def test_every_entry_point_refuses_a_fork(python, before):
    assert python(FORKED.format(before=before)).split() == ["True"] * 9
