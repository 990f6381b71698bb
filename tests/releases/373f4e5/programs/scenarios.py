import level2

road = level2.load_scenario("deadlock").replace(weights={"lane": 2.0}, steps=80)
episode = level2.simulate(road, seed=1)
print(episode.outcome, episode.states.shape, episode.status.max())
