"""Seeded cut-ins by drivers who solve no game, with a known moment at which each follower notices.

The changer crosses on a quintic. Along the road all follow the Intelligent Driver Model (Treiber, Hennecke and Helbing
2000), each with settings and a lag of its own.
"""

import numpy as np

DT, STEPS, LENGTH = 0.1, 120, 4.5
KINDS = ("late", "late", "early", "early", "glitch", "far")
CHANGER, FOLLOWER, LEADER = range(3)


def intelligent_driver(speed, desired, time_gap, gap, closing):
    most, comfortable = 1.3, 2.0
    wanted_gap = 2.0 + max(speed * time_gap + speed * closing / (2 * np.sqrt(most * comfortable)), 0.0)
    return max(most * (1 - (speed / desired) ** 4 - (wanted_gap / max(gap, 1.0)) ** 2), -5.0)


def cut_in(seed, lateness=None):
    """The positions, (steps, 3, 2), and the truth. With `lateness`, the follower notices so long after the crossing."""
    random, kind, time = np.random.default_rng(seed), KINDS[seed % len(KINDS)], DT * np.arange(STEPS)
    begins, lasts, usual_speed = random.uniform(3, 4.5), random.uniform(3.5, 6), random.uniform(12, 30)
    noticed = begins + (lasts / 2 + random.uniform(0.3, 1.0) if kind == "late" else random.uniform(0, 0.5))
    if lateness is not None:
        kind, noticed = "late", begins + lasts / 2 + lateness
    time_gaps, lags = random.uniform(1.0, 1.7, 3), random.uniform(0.2, 0.7, 3)
    behind = random.uniform(50, 58) if kind == "far" else LENGTH + usual_speed * random.uniform(0.5, 0.9)
    lon, speed, acceleration = np.array([0, -behind, random.uniform(45, 58)]), np.full(3, usual_speed), np.zeros(3)
    desired = usual_speed * np.array([1.03, random.uniform(1.02, 1.08), 1.0])
    lons = []
    for now in time:
        lons.append(lon)
        ahead_of = {CHANGER: LEADER, FOLLOWER: CHANGER if now >= noticed else LEADER}
        planned = np.zeros(3)
        for car, ahead in ahead_of.items():
            gap, closing = lon[ahead] - lon[car] - LENGTH, speed[car] - speed[ahead]
            planned[car] = intelligent_driver(speed[car], desired[car], time_gaps[car], gap, closing)
        acceleration = acceleration + (planned - acceleration) * DT / lags
        lon, speed = lon + DT * speed, speed + DT * acceleration
    done = np.clip((time - begins) / lasts, 0, 1)
    lats = np.column_stack([1.8 + 3.6 * done**3 * (10 - 15 * done + 6 * done**2), np.full((STEPS, 2), 5.4)])
    positions = random.normal(np.stack([lats, lons], axis=-1), random.uniform(0.01, 0.06))
    if kind == "glitch":
        positions[random.integers(45, 85) :, random.integers(2), 1] += random.choice([-1, 1]) * random.uniform(0.7, 1.3)
    return positions, {"road": f"scene{seed}", "kind": kind, "changer": f"{seed}-{CHANGER}", "noticed": noticed}


def write_cut_ins(path, seeds, lateness=lambda seed: None):
    """Returns the truths."""
    lines, truths = ["road,time,vehicle,lat,lon"], []
    for seed in seeds:
        positions, truth = cut_in(seed, lateness(seed))
        truths.append(truth)
        for step, car in np.ndindex(positions.shape[:2]):
            lat, lon = positions[step, car]
            lines.append(f"{truth['road']},{DT * step:.1f},{seed}-{car},{lat:.3f},{lon:.3f}")
    path.write_text("\n".join(lines))
    return truths
