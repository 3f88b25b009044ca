"""An adversary that searches: it evolves looped sequences of proposals, and their starts, against a filter.

Failures behind a good filter are too rare to learn from, so a plan is judged by how near to failing it comes.
"""

from typing import Any

import numpy as np

from scbf.core._internal import Array, Indices, domain
from ..rule import Rule
from .episodes import Simulator
from .plans import MOVES, SCRIPT, Plans, bang_bang, every_kind, log_uniform, mostly_extreme, tracking

_KEPT, _BRED, _NEW = 40, 130, 20
"""Plans in a generation."""
_HEATS = (6, 8), (30, 2)
"""Of the race: episodes for each plan, and how many go on."""
_USED, _AIMED, _INSIDE = 0.7, 0.15, 0.25
"""Shares of a new script's moves: that are made at all, that attack the target, and that are not at a limit."""
_PREFERENCE = 1.5
"""The power by which parents are drawn from the fittest."""
_EXCHANGED, _FLIPPED, _JITTER = 0.2, 0.04, 0.2
"""In breeding: the scale of the chance that a part is replaced, that of a flip of sign, and a hold's log noise."""
_SHIFT = 0.004
"""And the share of its range by which a parameter moves."""
_IN_REACH = 0.15
"""A boundary whose closest approach is within this of the closest of all keeps its own best plans."""


class Adversary:
    """Keeps its best plans, so that a search against the next filter goes on from them."""

    def __init__(self, simulator: Simulator, plans: Plans | None = None) -> None:
        self.simulator, self.rng, self.plans = simulator, simulator.rng, plans

    def evolve(self, rule: Rule, generations: int) -> Plans:
        """The plans that are kept after some generations."""
        kept = self.plans or Plans.join(
            every_kind(rule, 3 * _KEPT, self.rng), bang_bang(rule, _KEPT, self.rng), self._invent(rule, _BRED)
        )
        total: Any = 0.0
        runs = np.zeros(len(kept.kinds))
        for generation in range(generations):
            bred = (
                [self._breed(rule, kept), self._invent(rule, _NEW), tracking(rule, _NEW // 2, self.rng)]
                if generation or self.plans
                else []
            )
            plans = Plans.join(kept, *bred)
            lowest = self.simulator.run(rule, plans).lowest
            lowest[: len(runs)] += total
            runs = 1 + np.r_[runs, np.zeros(len(lowest) - len(runs))]
            best = _fittest(lowest / runs[:, None])
            kept, total, runs = plans.take(best), lowest[best], runs[best]
        self.plans = kept
        return kept

    def worst(self, rule: Rule, generations: int) -> Plans:
        """The most dangerous few, by racing the plans that evolve."""
        plans = self.evolve(rule, generations)
        for episodes, winners in _HEATS:
            trials = self.simulator.run(rule, plans.take(np.arange(len(plans.kinds)).repeat(episodes)))
            nearest = np.maximum(trials.lowest.min(axis=1), 0)
            danger = np.exp(-2 * nearest / max(np.median(nearest), 1e-9)) + trials.failed
            plans = plans.take(np.argsort(-danger.reshape(-1, episodes).mean(axis=1), kind="stable")[:winners])
        return plans

    def _invent(self, rule: Rule, count: int) -> Plans:
        """A lead of up to a third of the horizon, and then a loop that takes up to about all of it."""
        plans, horizon, rng = every_kind(rule, count, self.rng), rule.problem.horizon, self.rng
        pace = log_uniform(rng, 1, horizon / (MOVES - 1) + 1, (count, 1))
        holds = np.round(pace * rng.exponential(size=(count, MOVES))) * (rng.random((count, MOVES)) < _USED)
        holds[:, 0] = np.round(horizon / 3 * rng.random(count) ** 2)
        moves = mostly_extreme(rng, plans.moves.shape, _INSIDE)
        moves[rng.random((count, MOVES)) < _AIMED] = np.nan
        targets = rng.integers(-1, rule.targets, size=count)
        return Plans(np.full(count, SCRIPT), targets, plans.starts, moves, holds, plans.layouts)

    def _breed(self, rule: Rule, parents: Plans) -> Plans:
        """Each child takes a few parts from another parent, and a few from a stranger."""
        rng, strangers = self.rng, self._invent(rule, _BRED)
        first, second = (
            parents.take((len(parents.kinds) * rng.random(_BRED) ** _PREFERENCE).astype(int)) for _ in range(2)
        )

        def mix(ours: Any, theirs: Any, new: Any, shape: tuple[int, ...]) -> Any:
            luck = rng.random(shape) / rng.random((_BRED, *[1] * (len(shape) - 1)))
            return np.where(luck < _EXCHANGED, new, np.where(luck < 2 * _EXCHANGED, theirs, ours))

        moves = mix(first.moves, second.moves, strangers.moves, (_BRED, MOVES, 1))
        moves *= np.where(rng.random(moves.shape) < _FLIPPED, -1, 1)
        holds = mix(first.holds, second.holds, strangers.holds, (_BRED, MOVES))
        holds = np.floor(holds * np.exp(_JITTER * rng.standard_normal(holds.shape)) + rng.random(holds.shape))
        starts = mix(first.starts, second.starts, strangers.starts, first.starts.shape)
        targets, layouts = mix(first.targets, second.targets, strangers.targets, (_BRED,)), first.layouts
        if layouts.size:  # a layout is built around its start, so they stay together
            box, starts = domain(rule.problem).parameters.box, first.starts
            layouts = mix(layouts, second.layouts, strangers.layouts, (*layouts.shape[:2], 1))
            layouts = np.clip(layouts + _SHIFT * np.ptp(box, axis=0) * rng.standard_normal(layouts.shape), *box)
        return Plans(first.kinds, targets, starts, moves, holds, layouts)


def _fittest(lowest: Array) -> Indices:
    """Those that come nearest to failing, and among them the best at each boundary that is within reach."""
    ranks = lowest.argsort(axis=0).argsort(axis=0)[:, lowest.min(axis=0) < max(lowest.min(), 0) + _IN_REACH]
    overall = lowest.min(axis=1).argsort().argsort()
    return np.argsort(np.minimum(overall, (ranks.min(axis=1) + 0.5) * ranks.shape[1]), kind="stable")[:_KEPT]
