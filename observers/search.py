"""Which new hypotheses to try at each sample."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..planners.model import Model
from .bank import HOPELESS, Bank, leaders_of, rooted, sound
from .closed_loop import closed_loop
from .hypothesis import Hypothesis, refiltered
from .moves import GIVE_UP, Variations, unease

_CLOSE = 4.0  # cost above the best
_UNEASY = 3.0  # standard deviations
_VAGUE = 0.03  # an own target's standard deviation, over its prior range
_CHANGES_KEPT = 4
Proposal = Callable[[int], Hypothesis | None]


def _troubled(hypothesis: Hypothesis) -> bool:
    return bool(hypothesis.rung > 0 or hypothesis.label.jumps or unease(hypothesis).max() > 2)


def _vague(around: Variations) -> bool:
    """Whether the parent leaves open what some player itself wants."""
    loop, spreads = around.loop, np.sqrt(around.parent.nodes[-1].after.covariance.diagonal())
    return bool((spreads[loop.unknowns] > _VAGUE * around.prior.span(loop))[loop.tying.truth].any())


@dataclass(frozen=True)
class Search:
    model: Model
    level: int
    window: int
    bank: Bank

    def _around(self, parent: Hypothesis) -> Variations:
        assert self.bank.prior
        return Variations(parent, closed_loop(self.model, parent.label.level), self.bank.prior, self.bank.samples)

    def _agenda(self) -> Iterator[Proposal | None]:
        """The same list at every sample; an item is None while the bank already holds a good answer to it."""
        model, leaders = self.model, rooted(self.bank)
        if len(leaders) < self.level:
            return
        best, own = min(leaders.values(), key=lambda h: h.cost), leaders[self.level]
        around = self._around(own)
        cells_of = partial(around.prior.cells_of, around.loop)
        places = [
            (h.label.cells, cells_of(h.nodes[-1].after.mean[around.loop.unknowns]))
            for h in self.bank.hypotheses
            if h.label.level == 2 and h.cost < best.cost + _CLOSE and not _troubled(h)
        ]
        for cell in sorted(range(model.cells), key=lambda cell: -abs(2 * cell + 1 - model.cells)):
            for player in range(model.game.players):
                known = any(label[player] == place[player] == cell for label, place in places)
                if player not in model.outsiders or (self.level == 1 and cell < 2):
                    yield None if known else partial(around.in_cell, player, cell)

        def again(_: int, phase: int = 0, steady: bool | None = None) -> Hypothesis | None:
            return around.restart(self.level, around.unknowns, phase=phase, steady=steady)

        labels = {h.label for h in self.bank.hypotheses}
        for phase in range(1, model.replan_every + 1):
            known = own.label._replace(phase=phase, cells=cells_of(around.unknowns)) in labels
            yield None if known else partial(again, phase=phase)
        if model.steady_start is not None:
            yield partial(again, steady=not own.label.steady)
        if self.level == 2:
            other = 3 - best.label.level
            yield lambda _: self._around(best).at_level(other, max(GIVE_UP, leaders[other].cost - best.cost))
            yield lambda attempt: self._around(leaders[1]).in_cell(attempt % model.game.players, 0, attempt // 2)

    def restarts(self) -> tuple[Bank, list[Hypothesis]]:
        """A few more starts from the first sample, most often early on, when fits are poor."""
        bank, count = self.bank, self.bank.samples.end
        wanted = 2 if count < 2 * self.window else int(count % 2 == 0 or _troubled(bank.best))
        agenda, children, turn = list(self._agenda()) if wanted else [], [], bank.proposals
        while wanted and turn < bank.proposals + len(agenda):
            attempt, place = divmod(turn, len(agenda))
            turn += 1
            if propose := agenda[place]:
                children += sound(partial(propose, attempt))
                wanted -= 1
        return bank._replace(proposals=turn), children + self._rescue()

    def _rescue(self) -> list[Hypothesis]:
        """A stall whose cars race each other fits only in a narrow corner, so try there while in doubt."""
        own, count, model = rooted(self.bank).get(2), self.bank.samples.end, self.model
        if own is None or model.steady_start is None or model.outsiders or count < self.window:
            return []
        around, midway = self._around(own), 1.5 * self.window < count <= 3 * self.window
        if not (_troubled(own) or own.stride < 0.5 or (midway and _vague(around))):
            return []
        attempt, player = divmod(count, model.game.players)
        return sound(partial(around.clashing, player, attempt))

    def _surprising_since(self, review: bool) -> int:
        """The step from which the best hypothesis has fitted badly, or needed loose drivers; else 0."""
        best = self.bank.best
        scores = unease(replace(best, nodes=best.nodes[1:]))
        if scores.max() < _UNEASY and best.rung > 0 and review:
            loop = closed_loop(self.model, best.label.level)
            tight = refiltered(loop, replace(best, rung=best.rung - 1), self.bank.samples, 0)
            scores = unease(replace(tight, nodes=tight.nodes[1:])) + _UNEASY
        # The effect of a change on positions takes a while to rise out of the noise.
        return best.nodes[max(len(scores) - int(scores.argmax()) - 1, 1)].start if scores.max() >= _UNEASY else 0

    def changes_of_mind(self, keep_states: bool) -> tuple[Bank, list[Hypothesis]]:
        """After a surprise; and once a window, a review of the last change."""
        bank, count, best = self.bank, self.bank.samples.end, self.bank.best
        review = count % self.window == 0
        resting = count < bank.last_change + self.window // 2 and not review
        if count < 2 * self.window or resting or len(best.nodes) < 3:
            return bank, []
        leaders, step, children = leaders_of(bank.hypotheses), self._surprising_since(review), []
        for leader in leaders.values():
            onsets = {sum(node.start < step for node in leader.nodes[:-1])} - {0}
            if review and leader.label.jumps and leader.label.jumps[-1][0] == leader.nodes[0].start:
                onsets.add(0)
            for onset in onsets:
                with suppress(FloatingPointError):
                    found = filter(None, self._around(leader).changed_minds(onset, keep_states, count))
                    children += sorted(found, key=lambda h: h.hope)[:_CHANGES_KEPT]
        # Level 2 holds level 1 as a special case, so it can lag far behind only by a failed search.
        if review and best.label.jumps and best.cost < leaders[self.level].cost - HOPELESS / 2:
            children += sound(self._around(best).with_free_beliefs)
        return bank._replace(last_change=count) if step else bank, children
