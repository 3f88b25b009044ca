"""One filter under attack: a pilot picks the worst attacker and start, and fresh episodes of that pair are judged."""

from typing import NamedTuple, cast

import numpy as np

from scbf.filters import Filter, RiskFilter
from scbf.filters._internal import TableRule, rule_of
from . import layouts
from .attackers import RiskMap, attackers
from .episodes import run_episodes
from .plant import Array, Plant
from .search import search
from .simulator import corners
from .verdict import Verdict, judge

_HEAT, _FINAL, _FINALISTS = 64, 256, 3
_LOUD, _TRUE_WEIGHT = 1.6, 10
_MOST_LISTED = 3
"""Up to this many states, every scripted attacker is tried from every corner of the start. Beyond, a search picks."""


class Outcome(NamedTuple):
    attacker: str
    start: list[float]
    verdict: Verdict


def attack(plant: Plant, shield: Filter, risk: float, rng: np.random.Generator) -> Outcome:
    """Only the fresh episodes of one pair are judged, so however hard it was looked for, the test stays exact."""
    if plant.given:
        return _attack_among(plant, cast(RiskFilter, shield), risk, rng)
    rivals, starts, loudness = attackers(plant, _risk_map(plant, shield)), corners(plant.start), _LOUD

    def pilot(name: str, episodes: int) -> Array:
        """A score for each start. True failures may be too rare to rank by, so half the episodes have louder noise."""
        loud = np.arange(episodes) >= episodes // 2
        origins = np.tile(starts, (episodes // len(starts), 1))
        failed = run_episodes(plant, shield, rivals[name], origins, rng, np.where(loud, loudness, 1.0)[:, None]) < 0
        return np.asarray((failed * np.where(loud, 1, _TRUE_WEIGHT)).reshape(-1, len(starts)).sum(axis=0))

    if plant.n <= _MOST_LISTED:
        finalists = sorted(rivals, key=lambda name: -pilot(name, _HEAT).sum())[:_FINALISTS]
    else:
        rivals, start, loudness = search(plant, shield, rivals, rng)
        finalists, starts = list(rivals), start[None]
    scores = np.array([pilot(name, _FINAL) for name in finalists])
    best, corner = np.unravel_index(scores.argmax(), scores.shape)
    name, start = finalists[best], starts[corner]

    def count_failures(count: int) -> int:
        return int(np.sum(run_episodes(plant, shield, rivals[name], np.tile(start, (count, 1)), rng) < 0))

    return Outcome(name, plant.state_units.outward(start).tolist(), judge(count_failures, risk))


def _attack_among(plant: Plant, shield: RiskFilter, risk: float, rng: np.random.Generator) -> Outcome:
    plan = layouts.worst_plan(plant, shield, rng)

    def count_failures(count: int) -> int:
        return int(np.sum(layouts.run_plans(plant, shield, np.tile(plan, (count, 1)), rng) < 0))

    start = plant.state_units.outward(layouts.starts(plant, plan))
    return Outcome(layouts.describe(plan), start.tolist(), judge(count_failures, risk))


def _risk_map(plant: Plant, shield: Filter) -> RiskMap | None:
    """A filter on a grid spends its allowance on its own table, so that is the sharpest guide for an attacker."""
    if not isinstance(shield, RiskFilter) or not isinstance(rule := rule_of(shield), TableRule):
        return None

    def risk_map(z: Array, w: Array) -> Array:
        risks = rule.q(x := plant.state_units.outward(z), plant.input_units.outward(w)[None])
        return risks if plant.choices is None else np.where(shield.allowed(x), risks, -np.inf)

    return risk_map
