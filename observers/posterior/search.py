"""Which new hypotheses to try at each sample. Each kind of drivers has a search of its own."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from .bank import Bank, best_of, if_finite, leaders_of
from .context import Context, DriverKind, Family
from .fit import at_noise_level
from .hypothesis import Hypothesis
from .proposals import Variations

_FEWEST_INTERVALS = 3  # in which a change of mind can be placed
_BESIDE_A_SWITCH = 0.5  # a Gauss-Newton step that rejected switches have cut below this


class Proposal(NamedTuple):
    """One item of the agenda. `propose` takes how often it has come up before."""

    propose: Callable[[int], Hypothesis | None]
    cell: tuple[Family, int, int] | None = None  # (family, player, cell), if it searches one


class Found(NamedTuple):
    hypotheses: list[Hypothesis]
    cells: list[tuple[Family, int, int]]  # that were searched
    turn: int


@dataclass(frozen=True)
class Search:
    context: Context
    bank: Bank
    family: Family  # at the observer's level

    @property
    def drivers(self) -> DriverKind:
        return self.family.drivers

    @cached_property
    def _hypotheses(self) -> list[Hypothesis]:
        return [hypothesis for hypothesis in self.bank.hypotheses if hypothesis.family.drivers == self.drivers]

    @cached_property
    def _parents(self) -> dict[Family, Variations]:
        """The best of each family among those that still reach back to the first sample."""
        leaders = leaders_of(hypothesis for hypothesis in self.bank.hypotheses if hypothesis.reaches_the_start)
        return {family: Variations(self.context, leader) for family, leader in leaders.items()}

    def _fits_poorly(self, hypothesis: Hypothesis) -> bool:
        surprising = hypothesis.surprise.max() > self.context.settings.poor_fit
        return bool(hypothesis.noise_level > 0 or hypothesis.label.changes or surprising)

    def _in_doubt(self, around: Variations) -> bool:
        """Whether the parent fits poorly, lies beside a switch of equilibrium, or leaves a player's own wish open."""
        parent, space = around.parent, around.space
        spreads = parent.latest.spread[space.unknowns] / around.prior.span
        vague = any((spreads[own] > self.context.settings.vague_wish).any() for own in space.tying.own_of)
        return self._fits_poorly(parent) or parent.step_length < _BESIDE_A_SWITCH or (vague and self.drivers == "exact")

    def _cell_proposals(self, around: Variations) -> Iterator[Proposal | None]:
        """Given the path, a player's moves hang on its own row of beliefs alone, so rows are searched one by one."""
        model = around.space.model
        good_enough = best_of(self._hypotheses).cost + self.context.settings.known_cost
        known = set()
        for hypothesis in self._hypotheses:
            if hypothesis.family == self.family and hypothesis.cost < good_enough and not self._fits_poorly(hypothesis):
                places = around.prior.cells_of(hypothesis.latest.mean[around.space.unknowns])
                known |= set(enumerate(hypothesis.label.cells)) & set(enumerate(places))
        # The outer cells come first: they are the farthest from where any fit starts.
        for cell in sorted(range(model.cells), key=lambda cell: -abs(2 * cell + 1 - model.cells)):
            for player in range(model.game.players):
                if self.family.level == 1 and cell < 2:
                    yield Proposal(partial(around.redrawn, player, cell=cell))
                elif self.family.level == 2 and player not in model.outsiders:
                    proposal = Proposal(partial(around.redrawn, player, cell=cell), (self.family, player, cell))
                    yield None if (player, cell) in known else proposal

    def _label_proposals(self, around: Variations) -> Iterator[Proposal | None]:
        model, label = around.space.model, around.parent.label
        if self.drivers == "exact":  # Individual drivers replan at times of their own.
            labels = {hypothesis.label for hypothesis in self._hypotheses}
            placed = label._replace(cells=around.prior.cells_of(around.unknowns))
            for phase in range(1, model.replan_every + 1):
                proposal = Proposal(lambda _, phase=phase: around.relabelled(phase, label.steady))  # type: ignore[misc]
                yield None if placed._replace(phase=phase) in labels else proposal
        if model.steady_start is not None:
            yield Proposal(lambda _: around.relabelled(label.phase, not label.steady))

    def _borrowed(self, source: Family, family: Family) -> Proposal:
        """What one family has found is a good start for another."""
        around = self._parents[source]
        lag = self._parents[family].parent.cost - around.parent.cost
        return Proposal(lambda _: around.in_family(family, patience=lag))

    def _agenda(self) -> Iterator[Proposal | None]:
        """The same list at every sample; an item is None while the bank already holds a good answer to it."""
        families = [Family(self.drivers, level) for level in range(1, self.family.level + 1)]
        if not all(family in self._parents for family in families):
            return
        around = self._parents[self.family]
        yield from self._cell_proposals(around)
        yield from self._label_proposals(around)
        if self.family.level == 2:
            better, worse = sorted(families, key=lambda family: self._parents[family].parent.cost)
            yield self._borrowed(better, worse)
            players = around.space.model.game.players
            yield Proposal(lambda turn: self._parents[families[0]].redrawn(turn % players, turn // players, cell=0))
        if len(self.context.models) > 1:
            for family in families:
                source = family._replace(drivers="individual" if self.drivers == "exact" else "exact")
                yield self._borrowed(source, family) if source in self._parents else None

    def restarts(self, turn: int) -> Found:
        """A few more starts from the first sample: the next proposals on the agenda, from its `turn` on."""
        context, count = self.context, self.context.samples.end
        wanted = context.settings.proposals
        if not context.young:
            wanted = int(count % 2 == 0 or self._fits_poorly(best_of(self._hypotheses)))
        agenda = list(self._agenda()) if wanted else []
        hypotheses: list[Hypothesis] = []
        cells = []
        last_turn = turn + len(agenda)
        while wanted and turn < last_turn:
            lap, place = divmod(turn, len(agenda))
            turn += 1
            if proposal := agenda[place]:
                hypotheses += if_finite(proposal.propose, lap)
                cells += [proposal.cell] if proposal.cell else []
                wanted -= 1
        return Found(hypotheses + self._extra_restarts(), cells, turn)

    def _extra_restarts(self) -> list[Hypothesis]:
        """If the parent's path is wrong, a search along it will not do."""
        around, count = self._parents.get(self.family), self.context.samples.end
        if around is None or self.family.level == 1 or count < self.context.window or not self._in_doubt(around):
            return []
        model, extra = around.space.model, self.context.settings.extra_proposals
        if around.parent.noise_level > 0 and self.drivers == "exact":
            extra *= self.context.settings.loose_proposals
        players = [player for player in range(model.game.players) if player not in model.outsiders]
        draws = range(extra * count, extra * (count + 1))
        return [
            child
            for draw in draws
            for child in if_finite(around.redrawn, players[draw % len(players)], draw // len(players))
        ]

    def _surprising_since(self, review: bool) -> int:
        """The step from which the best hypothesis has fitted badly, or needed loose players; else 0."""
        best, threshold = best_of(self._hypotheses), self.context.settings.surprise
        surprise = best.surprise[:-1]
        if surprise.max() < threshold:
            if not (review and best.noise_level > 0):
                return 0
            surprise = at_noise_level(self.context, best, best.noise_level - 1).surprise[:-1]
            if surprise.max() < 0:
                return 0
        # The effect of a change on positions takes a while to rise out of the noise.
        return best.segments[max(len(surprise) - int(surprise.argmax()) - 1, 1)].start

    def changes_of_mind(self, keep_states: bool) -> tuple[list[Hypothesis], bool]:
        """After a surprise; and once a window, a review of the last change. Returns whether there was a surprise."""
        context = self.context
        settings = self.context.settings
        count = self.context.samples.end
        best, review = best_of(self._hypotheses), count % context.window == 0
        resting = count < self.bank.last_surprise + context.window // 2 and not review
        if context.young or resting or len(best.segments) < _FEWEST_INTERVALS:
            return [], False
        leaders = leaders_of(self._hypotheses)
        step = self._surprising_since(review)
        children = []
        for leader in leaders.values():
            onsets = {sum(segment.start < step for segment in leader.segments[:-1])} - {0}
            if review and leader.label.changes and leader.label.changes[-1][0] == leader.segments[0].start:
                onsets.add(0)
            for onset in onsets:
                with suppress(FloatingPointError):
                    found = filter(None, Variations(context, leader).changed_minds(onset, keep_states, count))
                    children += sorted(found, key=lambda child: child.linear_cost)[: settings.changes_kept]
        # Level 2 holds level 1 as a special case, so it can lag far behind only by a failed search.
        if review and best.label.changes and best.cost < leaders[self.family].cost - settings.hopeless_cost / 2:
            children += if_finite(Variations(context, best).with_free_beliefs)
        return children, step > 0
