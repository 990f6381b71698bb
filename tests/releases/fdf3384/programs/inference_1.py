import level2

episode = level2.simulate("misread", steps=60)
first = level2.infer(level2.simulate("aligned", steps=40).observations, drivers="individual")
speeds, interval = first.style["desired_speed"]
second = level2.infer(episode.observations, drivers=first)
