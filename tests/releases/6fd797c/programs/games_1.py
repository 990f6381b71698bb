import jax
import level2

game = level2.lane_change_game()
start = [[1.0, 1.0, 0.0, 1.0], [3.2, 0.9, 0.0, 1.0]]
found = level2.solve(game, start, [1.0, 1.0])
print(found.status, found.residual, found.iterations, found.states.shape, found.controls.shape)
print(level2.check_nash(game, start, [1.0, 1.0], found.controls))

slopes = jax.jacrev(lambda targets: level2.solve(game, start, targets).states[-1])(jax.numpy.ones(2))
