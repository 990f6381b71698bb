import level2

episode = level2.simulate("misread", steps=60)
level2.write_tracks(level2.Tracks.from_positions(episode.observations), "run.csv")

result = level2.infer(level2.read_tracks("run.csv"), level=2, method="posterior", scenario=None)
print(result.summary())
ahead = level2.forecast(result, seconds=3.0, full_output=True)
print(ahead.positions[-1], ahead.interval[-1], ahead.merge, ahead.deadlock, ahead.buffer_violation)

observer = level2.Observer()  # the same observer, one sample at a time
state = observer.init()
for positions in episode.observations:  # NaN marks what is missing
    state, found = observer.update(state, positions)

first = level2.infer(level2.simulate("aligned", steps=40).observations, drivers="individual")
speeds, interval = first.style["desired_speed"]
second = level2.infer(episode.observations, drivers=first)
