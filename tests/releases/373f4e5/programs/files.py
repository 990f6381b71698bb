import level2

tracks = level2.read_tracks({"time": [0, 0.1], "vehicle": ["a", "a"], "lat": [1.8, 1.8], "lon": [0, 2.5]})
print(tracks.vehicles, tracks.notes)
