"""Which new hypotheses about exact players to try at each sample.

Proposals come in groups that treat all players alike, and both ends of a belief's range. A group is made whole, from
one parent, and then waits to be tried in an order that the data fix. So neither the order of the players nor the
sign of a parameter can steer the search.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from .bank import Effort, best_of, if_finite
from .context import POOR_FIT, WARM_UP, Context, Family
from .hypothesis import Hypothesis, Start
from .proposals import Draw, Variations, parents_among

_EARLY_PROPOSALS = 2.0  # at each sample while the bank is young
_LATER_PROPOSALS = 0.5  # after that; twice as many while the fit is poor
_SETTLED = 4.0  # cost above the best: a cell with so good a hypothesis is not searched again
_BESIDE_A_SWITCH = 0.5  # a Gauss-Newton step that rejected switches have cut below this
_VAGUE_WISH = 0.03  # of the prior's range: a standard deviation that leaves a fit in doubt


@dataclass(frozen=True)
class Search:
    context: Context
    hypotheses: Sequence[Hypothesis]
    others: Sequence[Hypothesis]  # of another kind of players

    @property
    def family(self) -> Family:
        return Family("exact", self.context.request.level)

    @cached_property
    def _parents(self) -> dict[Family, Variations]:
        return parents_among(self.context, (*self.hypotheses, *self.others))

    def _fits_poorly(self, hypothesis: Hypothesis) -> bool:
        surprising = hypothesis.surprise.max() > POOR_FIT
        return bool(hypothesis.noise_level > 0 or hypothesis.label.changes or surprising)

    def _in_doubt(self, around: Variations) -> bool:
        """Whether the parent fits poorly, lies beside a switch of equilibrium, or leaves a player's own wish open."""
        parent = around.parent
        spreads = parent.latest.spread[around.space.unknowns] / around.prior.span
        vague = any((spreads[own] > _VAGUE_WISH).any() for own in around.prior.own_of)
        return self._fits_poorly(parent) or parent.step_length < _BESIDE_A_SWITCH or vague

    def _settled_cells(self, around: Variations) -> set[tuple[int, int]]:
        """(player, cell) of those for which the bank already holds a good answer."""
        good_enough = best_of(self.hypotheses).cost + _SETTLED
        settled = set()
        for hypothesis in self.hypotheses:
            if hypothesis.family == self.family and hypothesis.cost < good_enough and not self._fits_poorly(hypothesis):
                places = around.prior.cells_of(hypothesis.latest.mean[around.space.unknowns])
                settled |= set(enumerate(hypothesis.label.cells)) & set(enumerate(places))
        return settled

    def _in_cells(self, around: Variations, cell: int, lap: int) -> tuple[Start, ...]:
        """Given the path, a player's moves hang on its own row of beliefs alone, so rows are searched one by one."""
        settled, opposite = self._settled_cells(around), around.prior.cells - 1 - cell
        draws = {cell: Draw(lap + cell, False), opposite: Draw(lap + cell, True)}
        return around.in_order(
            around.in_cell(player, each, draw, rolled_out=lap % 2 == 0)
            for player in around.prior.believers
            for each, draw in draws.items()
            if (player, each) not in settled
        )

    def _drawn(self, around: Variations, lap: int) -> tuple[Start, ...]:
        model = around.space.model
        players = [player for player in range(model.game.players) if player not in model.outsiders]
        return around.in_order(
            around.redrawn(player, Draw(lap, mirrored)) for player in players for mirrored in (False, True)
        )

    def _relabelled(self, around: Variations, lap: int) -> Iterator[Start]:
        model, label = around.space.model, around.parent.label
        labels = {hypothesis.label for hypothesis in self.hypotheses}
        placed = label._replace(cells=around.prior.cells_of(around.unknowns))
        for phase in range(1, model.replan_every + 1):
            if placed._replace(phase=phase) not in labels:
                yield around.relabelled(phase, label.steady)
        if model.steady_start is not None:
            yield around.relabelled(label.phase, not label.steady)

    def _borrowed(self, lap: int) -> Iterator[Start]:
        """What one family has found is a good start for those that differ from it in kind, or in level."""
        for family, heir in self._parents.items():
            for source, around in self._parents.items():
                if family.kind == self.family.kind and (source.kind == family.kind) != (source.level == family.level):
                    yield around.in_family(family, patience=heir.parent.cost - around.parent.cost)

    def _agenda(self, around: Variations) -> list[Callable[[int], Iterable[Start]]]:
        """The same groups at every sample. Each takes how often it has come up before."""
        # The outer cells come first: they are the farthest from where any fit starts.
        agenda: list[Callable[[int], Iterable[Start]]] = [
            partial(self._in_cells, around, cell) for cell in range((around.prior.cells + 1) // 2)
        ]
        agenda += [partial(self._relabelled, around), self._borrowed]
        if level_one := self._parents.get(self.family._replace(level=1)):
            agenda.append(partial(self._drawn, level_one))
        return agenda

    def proposed(self, effort: Effort) -> Effort:
        """With more starts: the next group on the agenda, and random ones if the fit is in doubt."""
        context, tuning, around = self.context, self.context.tuning, self._parents.get(self.family)
        if around is None or context.oldest > 0 or context.samples.end < WARM_UP + around.space.steps:
            return effort
        turn, credit, draws, draw_credit = effort.turn, effort.credit, effort.draws, effort.draw_credit
        credit += _EARLY_PROPOSALS if context.young else _LATER_PROPOSALS * (1 + self._fits_poorly(around.parent))
        # If the parent's path is wrong, a search along it will not do.
        if self.family.level == 2 and context.samples.end >= context.window and self._in_doubt(around):
            draw_credit += tuning.extra_proposals
        if effort.starts:  # Credit is kept for when those have been tried, and the parent is the better for it.
            return effort._replace(credit=credit, draw_credit=draw_credit)

        starts: tuple[Start, ...] = ()
        agenda = self._agenda(around)
        while credit > 0 and not starts and turn < effort.turn + len(agenda):
            lap, place = divmod(turn, len(agenda))
            starts, turn = tuple(agenda[place](lap)), turn + 1
        credit = credit - len(starts) if starts else min(credit, 0)
        if draw_credit > 0:
            drawn = self._drawn(around, draws)
            starts, draws, draw_credit = starts + drawn, draws + 1, draw_credit - len(drawn)
        return effort._replace(turn=turn, credit=credit, draws=draws, draw_credit=draw_credit, starts=starts)

    def tried(self, start: Start) -> list[Hypothesis]:
        """Nothing, if it fits badly or has waited until its parent forgot the first sample."""
        around = self._parents.get(start.parent)
        return if_finite(around.tried, start) if around else []
