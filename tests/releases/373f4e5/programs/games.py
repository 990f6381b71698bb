import jax
import level2

game = level2.lane_change_game()
start = [[1.0, 1.0, 0.0, 1.0], [3.2, 0.9, 0.0, 1.0]]
found = level2.solve(game, start, [1.0, 1.0])
print(found.status, found.residual, found.iterations, found.states.shape, found.controls.shape)
print(level2.check_nash(game, start, [1.0, 1.0], found.controls))

slopes = jax.jacrev(lambda targets: level2.solve(game, start, targets).states[-1])(jax.numpy.ones(2))

import numpy as np
import level2

game = level2.LQGame(A=np.eye(2), B=[np.eye(2)] * 2, horizon=3)  # A of shape (N, n, n) gives each its own state
beliefs = np.array([[1, 2], [1, 5]])[..., None, None] * np.eye(2)  # [i][j]: the Q that i thinks j has
M, S = game.kkt(beliefs[0])  # M z + S x = 0
controls = game.play([10, 10], beliefs)
print([level2.infer_lq(game, [10, 10], controls, level).loss for level in (1, 2)])
print(game.heterogeneity(beliefs), game.level1_bounds([10, 10], beliefs))
