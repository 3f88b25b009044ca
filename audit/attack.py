"""One filter under attack: a pilot picks the worst attacker and start, and fresh episodes of that pair are judged."""

from typing import NamedTuple

import numpy as np

from scbf.filters import Filter, RiskFilter
from scbf.filters._internal import TableRule, rule_of
from .attackers import Attacker, RiskMap, attackers
from .plant import Array, Plant
from .simulator import corners, failures
from .verdict import Verdict, judge

_HEAT, _FINAL, _FINALISTS = 64, 256, 3
_LOUD, _TRUE_WEIGHT = 1.6, 10


class Outcome(NamedTuple):
    attacker: str
    start: list[float]
    verdict: Verdict


def attack(plant: Plant, shield: Filter, risk: float, rng: np.random.Generator) -> Outcome:
    rivals, starts = attackers(plant, _risk_map(plant, shield)), corners(plant.start)

    def pilot(name: str, episodes: int) -> Array:
        """A score for each start. True failures may be too rare to rank by, so half the episodes have louder noise."""
        loud = np.arange(episodes) >= episodes // 2
        origins = np.tile(starts, (episodes // len(starts), 1))
        failed = _episodes(plant, shield, rivals[name], origins, rng, np.where(loud, _LOUD, 1.0)[:, None])
        return np.asarray((failed * np.where(loud, 1, _TRUE_WEIGHT)).reshape(-1, len(starts)).sum(axis=0))

    finalists = sorted(rivals, key=lambda name: -pilot(name, _HEAT).sum())[:_FINALISTS]
    scores = np.array([pilot(name, _FINAL) for name in finalists])
    best, corner = np.unravel_index(scores.argmax(), scores.shape)
    name, start = finalists[best], starts[corner]
    verdict = judge(
        lambda count: int(_episodes(plant, shield, rivals[name], np.tile(start, (count, 1)), rng).sum()), risk
    )
    return Outcome(name, plant.state_units.outward(start).tolist(), verdict)


def _episodes(
    plant: Plant, shield: Filter, attacker: Attacker, starts: Array, rng: np.random.Generator,
    loudness: Array | float = 1.0,
) -> Array:  # fmt: skip
    propose = attacker(rng, len(starts))

    def filtered(z: Array, t: int) -> Array:
        decision = shield(plant.state_units.outward(z), plant.input_units.outward(propose(z, t)))
        w = plant.input_units.inward(decision.action)
        if not np.abs(w).max() <= 1 + 1e-6:
            raise AssertionError(f"The filter gave an action at {np.abs(w).max():.7g} times its limit.")
        return w

    return failures(plant, filtered, starts, rng, loudness)


def _risk_map(plant: Plant, shield: Filter) -> RiskMap | None:
    """A filter on a grid spends its allowance on its own table, so that is the sharpest guide for an attacker."""
    if not isinstance(shield, RiskFilter) or not isinstance(rule := rule_of(shield), TableRule):
        return None

    def risk_map(z: Array, w: Array) -> Array:
        return rule.q(plant.state_units.outward(z), plant.input_units.outward(w)[None])

    return risk_map
