"""An adversary that searches: it evolves looped sequences of proposals, and their starts, against a filter.

Failures behind a good filter are too rare to learn from, so a plan is judged by how near to failing it comes.
"""

from typing import Any

import numpy as np

from scbf.core._internal import Array, Indices, domain
from .attackers import MOVES, NAMES, SCRIPT, Plans, every_kind, flailing, luring
from .engine import Rule
from .episodes import Simulator, Trials

_KEPT, _BRED, _NEW = 40, 130, 20
"""Plans in a generation."""


class Adversary:
    """Keeps its best plans, so that a search against the next filter goes on from them."""

    def __init__(self, simulator: Simulator, plans: Plans | None = None) -> None:
        self.simulator, self.rng, self.plans = simulator, simulator.rng, plans

    def evolve(self, rule: Rule, generations: int) -> Plans:
        """The plans that are kept after some generations."""
        kept = self.plans or Plans.join(
            every_kind(rule, 3 * _KEPT, self.rng), flailing(rule, _KEPT, self.rng), self._invent(rule, _BRED)
        )
        total: Any = 0.0
        runs = np.zeros(len(kept.kinds))
        for generation in range(generations):
            bred = (
                [self._breed(rule, kept), self._invent(rule, _NEW), luring(rule, _NEW // 2, self.rng)]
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

    def worst(self, rule: Rule, generations: int, count: int = 2) -> tuple[Plans, Trials]:
        """The most dangerous few, by racing the plans that evolve, and the episodes of the last heat."""
        plans = self.evolve(rule, generations)
        for episodes, winners in ((6, 4 * count), (60 // count, count)):
            trials = self.simulator.run(rule, plans.take(np.arange(len(plans.kinds)).repeat(episodes)))
            nearest = np.maximum(trials.lowest.min(axis=1), 0)
            danger = np.exp(-2 * nearest / max(np.median(nearest), 1e-9)) + trials.failed
            plans = plans.take(np.argsort(-danger.reshape(-1, episodes).mean(axis=1), kind="stable")[:winners])
        return plans, trials

    def _invent(self, rule: Rule, count: int) -> Plans:
        plans, horizon, rng = every_kind(rule, count, self.rng), rule.problem.horizon, self.rng
        pace = np.exp(rng.uniform(0, np.log(horizon / 6 + 1), (count, 1)))
        holds = np.round(pace * rng.exponential(size=(count, MOVES))) * (rng.random((count, MOVES)) < 0.7)
        holds[:, 0] = np.round(horizon / 3 * rng.random(count) ** 2)
        moves = np.clip(rng.uniform(-4, 4, plans.moves.shape), -1, 1)
        moves[rng.random((count, MOVES)) < 0.15] = np.nan
        return Plans(np.full(count, SCRIPT), rng.integers(-1, rule.aims, size=count), plans.starts, moves, holds)

    def _breed(self, rule: Rule, parents: Plans) -> Plans:
        """Each child takes a few parts from another parent, and a few from a stranger."""
        rng, strangers = self.rng, self._invent(rule, _BRED)
        first, second = (parents.take((len(parents.kinds) * rng.random(_BRED) ** 1.5).astype(int)) for _ in range(2))

        def mix(ours: Any, theirs: Any, new: Any, shape: tuple[int, ...]) -> Any:
            luck = rng.random(shape) / rng.random((_BRED, *[1] * (len(shape) - 1)))
            return np.where(luck < 0.2, new, np.where(luck < 0.4, theirs, ours))

        moves = mix(first.moves, second.moves, strangers.moves, (_BRED, MOVES, 1))
        moves *= np.where(rng.random(moves.shape) < 0.04, -1, 1)
        holds = mix(first.holds, second.holds, strangers.holds, (_BRED, MOVES))
        holds = np.floor(holds * np.exp(0.2 * rng.standard_normal(holds.shape)) + rng.random(holds.shape))
        starts = mix(first.starts, second.starts, strangers.starts, first.starts.shape)
        return Plans(first.kinds, mix(first.targets, second.targets, strangers.targets, (_BRED,)), starts, moves, holds)


def name_of(rule: Rule, plans: Plans, row: int) -> str:
    """A plan in words, with the part of its start that it chose."""
    chosen = zip(rule.problem.states, plans.starts[row], np.ptp(domain(rule.problem).start_box, axis=0), strict=True)
    start = ", ".join(f"{name} = {value:.6g}" for name, value, width in chosen if width)
    return NAMES[plans.kinds[row]] + (f" from {start}" if start else "")


def _fittest(lowest: Array) -> Indices:
    """Those that come nearest to failing, and among them the best at each way to fail that is within reach."""
    ranks = lowest.argsort(axis=0).argsort(axis=0)[:, lowest.min(axis=0) < max(lowest.min(), 0) + 0.15]
    overall = lowest.min(axis=1).argsort().argsort()
    return np.argsort(np.minimum(overall, (ranks.min(axis=1) + 0.5) * ranks.shape[1]), kind="stable")[:_KEPT]
