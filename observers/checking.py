"""Check an observer on episodes that are simulated from its own prior, where the truth is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..games.inputs import checked_state
from ..games.preparation import problem_of
from ..games.status import Status
from ..planners.driving.presets import ScenarioLike
from ..planners.errors import InferenceError
from ..planners.model import Model
from ..planners.unknowns import Marginals
from .estimate import QUANTILES
from .observer import Observer
from .state_space import StateSpace, state_space

MOST_EPISODES, MOST_STEPS = 10_000, 3000
_VISIBLE = 4.0  # standard deviations of the noise by which a mistake must move some observation
_ATTEMPTS = 20  # at drawing an episode in which no solve fails


class Trial(NamedTuple):
    """One episode. A rank is the posterior's probability that an entry is below its true value."""

    mistaken: bool
    visible: bool
    reported: bool
    explained: bool
    own_ranks: list[float]
    belief_ranks: list[float]


def _share(flags: Sequence[bool] | np.ndarray) -> float:
    return float(np.mean(flags)) if len(flags) else np.nan


@dataclass(frozen=True)
class Check:
    """How an observer did. A share is NaN where nothing was counted."""

    trials: tuple[Trial, ...]

    def ranks(self, entries: Literal["own", "beliefs"]) -> np.ndarray:
        """Spread evenly from 0 to 1 if the posterior is calibrated."""
        lists = (trial.own_ranks if entries == "own" else trial.belief_ranks for trial in self.trials)
        return np.array([rank for ranks in lists for rank in ranks])

    def coverage(self, entries: Literal["own", "beliefs"], level: float = QUANTILES[1] - QUANTILES[0]) -> float:
        """The share of true values that the central intervals of this level hold."""
        return _share(np.abs(self.ranks(entries) - 0.5) <= level / 2)

    @property
    def false_alarms(self) -> float:
        """The share of episodes without a mistake in which one was reported."""
        return _share([trial.reported for trial in self.trials if not trial.mistaken])

    @property
    def detection(self) -> float:
        """The share of visible mistakes that were reported."""
        return _share([trial.reported for trial in self.trials if trial.visible])

    def summary(self) -> str:
        def count(trials: list[Trial]) -> str:
            return f"{sum(trial.reported for trial in trials)} of {len(trials)}"

        unmistaken = [trial for trial in self.trials if not trial.mistaken]
        visible = [trial for trial in self.trials if trial.visible]
        hidden = len(self.trials) - len(unmistaken) - len(visible)
        lines = [f"The 90% intervals hold {self.coverage('own'):.0%} of {len(self.ranks('own'))} own parameters."]
        if len(beliefs := self.ranks("beliefs")):
            lines.append(f"They hold {self.coverage('beliefs'):.0%} of {len(beliefs)} beliefs.")
        lines.append(f"False alarms: {count(unmistaken)} episodes without a misunderstanding.")
        lines.append(f"Detection: {count(visible)} misunderstandings that changed what was seen; {hidden} did not.")
        if unexplained := sum(not trial.explained for trial in self.trials):
            lines.append(f"In {unexplained} episodes the observer said that it could not explain the data.")
        return "\n".join(lines)


def _played(space: StateSpace, start: np.ndarray, disturbances: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """(observations without white noise, the unknowns at the end, the worst status)."""
    intervals, state = [], start
    for count, pushes in enumerate(disturbances):
        intervals.append(space.interval(state, pushes, space.steps, count * space.steps))
        state = space.bounded(space.end(intervals[-1]))
    seen = np.concatenate([space.seen(interval.value) for interval in intervals])
    status = max(interval.status for interval in intervals)
    return seen, state[space.unknowns], status


def _drawn(space: StateSpace, first_state: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A hidden state from the level-2 prior."""
    unknowns = Marginals.of(space.model, 2, None, first_state).quantiles(random.random(len(space.lower)))
    errors = [
        random.multivariate_normal(np.zeros(len(each.push)), each.covariance) for each in space.smooth_errors.values()
    ]
    state = np.concatenate([first_state.ravel(), unknowns, *errors])
    return space.bounded(np.pad(state, (0, space.size - len(state))))


def run_trial(observer: Observer, first_state: ArrayLike | None, steps: int, seed: Any) -> Trial:
    """`seed` is (seed, episode). In odd episodes every belief is drawn from the prior; in even ones all are true."""
    method: Any = observer.method
    model = observer.subject.population(observer.request)
    random = np.random.default_rng(seed)
    mistaken = seed[1] % 2 == 1
    first_state = observer.subject.usual_start if first_state is None else first_state
    space, noise = state_space(model, 2), model.per_observation(model.noise)
    mean, spread = (np.asarray(part, float) for part in model.state_prior)
    for _ in range(_ATTEMPTS):
        first = random.normal(mean, spread, model.game.state_shape) if first_state is None else first_state
        wrong = _drawn(space, checked_state(problem_of(model.game).layout, first), random)
        right, unknowns = wrong.copy(), wrong[space.unknowns]
        truths = unknowns[space.tying.truth]
        right[space.unknowns] = np.where(space.tying.is_belief, truths, unknowns)
        disturbances = random.normal(size=(-(-steps // space.steps), space.disturbances))
        seen, truth, status = _played(space, wrong if mistaken else right, disturbances)
        if status != Status.FAILED and np.isfinite(seen).all():
            break
    else:
        raise InferenceError(
            f"a solve failed in {_ATTEMPTS} episodes running; give initial_state, or narrow the bounds"
        )

    visible = mistaken and np.any(np.abs(seen - _played(space, right, disturbances)[0]) > _VISIBLE * noise)
    state = observer.init()
    for sample in random.normal(seen, noise)[:steps]:
        state, _ = observer.update(state, sample.reshape(model.observation_shape))
    state, found = observer.conclude(state)
    wishes = space.tying.places[..., : observer.model.bounds[0][0].size].ravel()
    ranks = method.ranks(state.memory, truth[wishes])
    counted = np.unique(wishes, return_index=True)[1]  # What is common knowledge counts once.
    counted = counted[Marginals.of(model, 2, None, None).scale[wishes[counted]] > 0]
    is_belief = space.tying.is_belief[wishes[counted]]
    return Trial(
        mistaken=bool(mistaken),
        visible=bool(visible),
        reported=bool(found.misunderstanding),
        explained=bool(found.explained),
        own_ranks=ranks[counted[~is_belief]].tolist(),
        belief_ranks=ranks[counted[is_belief]].tolist(),
    )


def check_sizes(episodes: int, steps: int) -> None:
    for name, value, least, most in (("episodes", episodes, 2, MOST_EPISODES), ("steps", steps, 6, MOST_STEPS)):
        if not isinstance(value, int | np.integer) or not least <= value <= most:
            raise InferenceError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def check(
    scenario: ScenarioLike | Model = None,
    episodes: int = 40,
    *,
    steps: int = 60,
    drivers: Literal["auto", "exact", "individual"] = "auto",
    initial_state: ArrayLike | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Check:
    """Simulate from the prior, infer, and count coverage, false alarms and detection.

    Half the episodes hold no misunderstanding. Unless `drivers` is "exact", a driving scenario's drivers each get a
    style from its prior. Play starts at `initial_state`: by default a scenario's own, or a draw from a `Model`'s
    `state_prior`. This shows whether the observer can be trusted if the model is right, not whether it is right.
    """
    check_sizes(episodes, steps)
    observer = Observer(scenario, drivers=drivers)
    trials = []
    for episode in range(episodes):
        trials.append(run_trial(observer, initial_state, steps, (seed, episode)))
        if progress:
            progress(episode + 1, episodes)
    return Check(tuple(trials))
