"""Which samples are faulty: by what the track alone shows, and by their distance from a fit."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ...planners.model import TURN, Model
from ...tracks.faults import SHORTEST_RUN, find_breaks, find_frozen
from .samples import FAULTS_KEPT, SampleFault, Samples

REVISABLE = 6 * SHORTEST_RUN  # the latest samples, in which breaks are sought
_OUTLIER = 3.5  # standard deviations from the fit, from which a sample is set aside
_PLAIN_OUTLIER = 6.0  # from which it is reported too
_WILD = 4.0  # standard deviations beyond the last move, for a sample that the fit has not reached
_ALONE = 0.5  # an outlier's neighbours are off by less than this share of it
_PLAIN_JUMP = 6.0  # standard deviations of the noise; a smaller jump may be noise on a sharp manoeuvre
_PLAIN_BURST = 12.0  # the same, of a second difference; chance alone sets a few samples aside now and then
_JUMP_BLAME = 0.5  # how much of a jump may be an error of the samples before it
_FEWEST_REPORTED = 3  # bad samples in a row; fewer are only outliers
_NEARLY_A_TURN = 0.1  # of a turn


def _player_of(model: Model, column: int | np.integer) -> int:
    """Taking an observation to hold one player's entries after another's."""
    return int(column * model.game.players // len(model.is_angle))


def continued(samples: Samples, model: Model, sample: np.ndarray) -> np.ndarray:
    """The sample, with each angle carried on from its last value instead of wrapped."""
    if not model.is_angle.any() or not len(samples.values):
        return sample
    latest_row = len(samples.values) - 1 - np.isfinite(samples.values[::-1]).argmax(axis=0)
    latest = samples.values[latest_row, np.arange(len(sample))]
    return model.unwrapped(sample, np.where(np.isnan(latest), sample, latest))


def with_wraps(samples: Samples, model: Model, expected: np.ndarray) -> Samples:
    """Note an entry of the latest sample that is a whole turn from what was expected, though it is no angle."""
    sample = samples.values[-1]
    is_a_turn_off = np.abs(np.abs(sample - expected) / TURN - 1) < _NEARLY_A_TURN
    like_an_angle = ~np.any((samples.values < -TURN / 2) | (samples.values > TURN), axis=0)
    noted = {fault.player for fault in samples.track_faults if fault.kind == "wrap"}
    players = {_player_of(model, column) for column in np.flatnonzero(is_a_turn_off & like_an_angle & ~model.is_angle)}
    wraps = [SampleFault(samples.end - 1, player, "wrap") for player in sorted(players - noted)]
    return replace(samples, track_faults=(*samples.track_faults, *wraps)) if wraps else samples


def with_outliers(samples: Samples, model: Model, start: int, fitted: np.ndarray) -> Samples:
    """Mark the samples from `start` on that lie far from `fitted` while their neighbours in time do not.

    A run of far samples may be a manoeuvre that the fit has missed, so it counts in full.
    """
    rows = slice(start - samples.first, None)
    expected = np.vstack([fitted, fitted[-1:]])[: samples.end - start]
    scores = (model.unwrapped(samples.values[rows], expected) - expected) / samples.noise[rows]
    if len(fitted) < len(scores):
        last_move = np.abs(fitted[-1] - fitted[-min(len(fitted), 2)]) / samples.noise[-1]
        scores[-1] *= np.abs(scores[-1]) > _WILD * (1 + last_move)
    outlier = samples.outlier.copy()
    outlier[rows] = False
    for step, column in np.argwhere(np.abs(scores) > _OUTLIER):
        sides = (scores[:step, column][::-1], scores[step + 1 :, column])
        neighbours = np.concatenate([side[np.isfinite(side)][:1] for side in sides])
        outlier[rows][step, column] = len(neighbours) > 0 and np.all(neighbours / scores[step, column] < _ALONE)

    # The newest sample may yet prove to be the start of something longer, and the oldest was judged beside more.
    judged = start + (start > 0)
    plain = (outlier[rows] & (np.abs(scores) > _PLAIN_OUTLIER))[judged - start : -1]
    lone = {SampleFault(judged + int(row), _player_of(model, column), "outliers") for row, column in np.argwhere(plain)}
    lone |= {fault for fault in samples.lone_faults if fault.step < judged}
    return replace(samples, outlier=outlier, lone_faults=tuple(sorted(lone)[-FAULTS_KEPT:]))


def with_faults(samples: Samples, model: Model, oldest: int) -> Samples:
    """Mark what no player could have done. Nothing before the step `oldest` may change any more."""
    if not model.greatest_acceleration:
        return samples
    noise = samples.noise[-1]
    whole_noise = np.hypot(noise, model.per_observation(model.correlated_noise))
    owners = np.array([_player_of(model, column) for column in range(len(noise))])
    tracks = (owners == player for player in np.unique(owners))
    frozen = np.hstack([find_frozen(samples.values[:, track], whole_noise[track]) for track in tracks])

    searched = max(len(frozen) - REVISABLE, 0)
    values = np.where(frozen | model.is_angle, np.nan, samples.values)[searched:]
    wild, jumps = find_breaks(values, samples.noise[searched:].max(axis=0), model.greatest_acceleration * model.dt**2)
    # A run that the start of the search cuts short was judged when it was whole.
    open_row = max(searched + 2 * SHORTEST_RUN if searched else 0, oldest - samples.first)
    faulty = samples.faulty.copy()
    faulty[open_row:] = frozen[open_row:] | wild[open_row - searched :]

    is_settled = samples.first + open_row
    faults = [fault for fault in samples.track_faults if fault.kind in ("step", "wrap") or fault.step < is_settled]
    faults += _runs(frozen, owners, samples.first, open_row, "frozen")
    # The newest samples are set aside only until it is clear whether they follow a jump.
    is_plain = np.any(np.abs(np.diff(values, 2, axis=0)) > _PLAIN_BURST * noise, axis=0)
    faults += _runs(wild[:-SHORTEST_RUN] & is_plain, owners, samples.first + searched, open_row - searched, "outliers")
    samples = replace(samples, faulty=faulty, track_faults=tuple(sorted({*faults})[-FAULTS_KEPT:]))

    least_jump = _PLAIN_JUMP * noise + model.per_observation(model.correlated_noise)
    for row, column in np.argwhere(np.abs(jumps[open_row - searched :]) > least_jump):
        samples = _with_jump(samples, model, open_row + row, column, jumps[open_row - searched + row, column], oldest)
    # An offset changes at the end of an interval, wherever a hypothesis has that.
    for row, column in np.argwhere(samples.jumps[open_row:]):
        faulty[open_row + row :][: model.replan_every, column] = True
    return samples


def mended(values: np.ndarray, noise: np.ndarray, model: Model) -> np.ndarray:
    """A whole recording, with NaN for its faulty samples, and its jumps taken out."""
    samples = Samples.empty(noise.size)
    for sample in values:
        samples = samples.extended(sample.ravel(), noise.ravel())
        if samples.end % SHORTEST_RUN == 0 or samples.end == len(values):
            samples = with_faults(samples, model, 0)
    return (samples.trusted - samples.jumps.cumsum(axis=0)).reshape(values.shape)


def _with_jump(samples: Samples, model: Model, row: int, column: int, size: float, oldest: int) -> Samples:
    if samples.jumps[max(row - SHORTEST_RUN + 1, 0) : row + 1, column].any():
        return samples
    jumps, offset_spread = samples.jumps.copy(), samples.offset_spread.copy()
    jumps[row, column] = size
    offset_spread[row, column] = 2 * abs(size)
    offset_spread[oldest - samples.first, column] += _JUMP_BLAME * abs(size)
    faults = {*samples.track_faults, SampleFault(samples.first + int(row), _player_of(model, column), "step")}
    return replace(samples, jumps=jumps, offset_spread=offset_spread, track_faults=tuple(sorted(faults)))


def _runs(
    marks: np.ndarray, owners: np.ndarray, first: int, from_row: int, kind: Literal["frozen", "outliers"]
) -> list[SampleFault]:
    """A fault for each long run of marks that begins at `from_row` or later."""
    if not marks.any():
        return []
    found = []
    for player in np.unique(owners).tolist():
        marked = marks[:, owners == player].any(axis=1)
        for start, end in np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2):
            if end - start >= _FEWEST_REPORTED and start >= from_row:
                found.append(SampleFault(first + int(start), player, kind))
    return found
