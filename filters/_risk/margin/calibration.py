"""Build the simulated filter: search gains and margins, then bound the risk from fresh episodes."""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np

from scbf.core import ScbfWarning
from scbf.core._internal import Array, Indices, binomial, domain, progress, sde
from ..attackers import ATTACK, KINDS, RUN_UP, SLIDE
from ..certificate import refusal
from ..credible import credible_radius
from ..engine import Evidence, Request
from ..episodes import Simulator, Trials
from ..plants import SampledPlants
from .ellipsoid import find_ellipsoid
from .rule import Conditions, MarginRule

_PACES = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
"""The slowest gain of a constraint, as a multiple of the rate at which the inputs can cross its span."""
_SPREADS = (1.0, 8.0)
"""Its fastest gain over its slowest."""
_ATTEMPTS = 4
_MOST_EPISODES = 100_000
LARGEST_MARGIN = 0.6
_OVERRIDING = 0.5
"""From this share of infeasible steps up, a filter hardly listens to the policy."""


class _Result(NamedTuple):
    shield: MarginRule
    bound: float
    failures: int
    episodes: int
    infeasible: float


def build(request: Request) -> tuple[MarginRule, Evidence]:
    model, problem, risk, confidence, _, rng = request
    level = 1 - (1 - confidence) / (2 * _ATTEMPTS)  # each attempt at the final test spends its share of the doubt
    # Enough episodes that one failure in them still passes.
    episodes = max(math.ceil((2.5 - math.log(1 - level)) / risk), 1000)
    if episodes > _MOST_EPISODES:
        raise refusal(risk, (2.5 - math.log(1 - level)) / _MOST_EPISODES, "simulation")
    conditions = Conditions(model, problem)
    simulator = Simulator(SampledPlants(model, problem, credible_radius(model, problem, confidence), rng), rng)
    result = _prove(conditions, simulator, _rank(conditions, simulator, risk), risk, episodes, level)
    if (result.bound > risk or result.infeasible > _OVERRIDING) and (guard := find_ellipsoid(model, problem)):
        inner = Conditions(model, problem, guard)
        second = _prove(inner, simulator, _rank(inner, simulator, risk), risk, episodes, level)
        if (max(second.bound, risk), second.infeasible) < (max(result.bound, risk), result.infeasible):
            conditions, result = inner, second
    if result.bound > risk:
        detail = "Or the search is: past three states this is the best barrier found, and another may do better."
        raise refusal(risk, result.bound, _cause(result.shield, conditions, simulator, risk), detail)
    caveat = ""
    if result.infeasible > _OVERRIDING:
        caveat = (
            "You accept a filter that all but replaces the policy: it could not meet its own conditions on "
            f"{result.infeasible:.0%} of the steps tried."
        )
        warnings.warn(f"The risk is held, but crudely. {caveat}", ScbfWarning, stacklevel=3)
    elif conditions.guard:
        caveat = "You accept being kept within an ellipsoid around an equilibrium, which is only part of the safe set."
    return result.shield, Evidence("simulated", result.bound, result.failures, result.episodes, caveat)


def natural_gains(conditions: Conditions, pace: float, spread: float) -> Array:
    """Settings with no margin. A constraint that the input reaches at once can be held with a much faster gain."""
    settings = np.zeros((len(conditions.chains), conditions.degrees.max() + 1))
    for row, chain, span in zip(settings, conditions.chains, conditions.spans, strict=False):
        natural = pace * (chain.authority / span) ** (1 / chain.degree)
        rates = natural * (np.geomspace(1, spread, chain.degree) if chain.degree > 1 else 2 * spread)
        row[1 : chain.degree + 1] = np.minimum(rates, 0.7 / conditions.problem.dt)
    return settings


def _policies(conditions: Conditions, episodes: int) -> tuple[Indices, Indices]:
    """Every kind against every constraint, in turn."""
    turns = np.arange(episodes)
    return turns % len(KINDS), turns // len(KINDS) % len(conditions.chains)


def _shortfall(conditions: Conditions, trials: Trials, risk: float) -> Array:
    """How much more margin each constraint needs, from an exponential fit to the closest approaches.

    A margin shifts every approach by about as much, so a few hundred episodes that do not fail can place a rare
    quantile. The aim is well below the risk, since few of the episodes are the most dangerous ones.
    """
    episodes, count = len(trials.lowest), len(conditions.chains)
    tail = max(10, episodes // 100)
    closest = np.sort(trials.lowest[:, :count], axis=0)[: tail + 1]
    scale = (closest[-1] - closest[:-1]).mean(axis=0)
    reach = max(math.log(tail / episodes / (risk / (12 * count))), 1.0)
    shortfall: Array = scale * reach - closest[-1]
    return shortfall


def _adjust(conditions: Conditions, settings: Array, trials: Trials, risk: float, relax: float = 1.0) -> Array:
    """New margins. Only the share ``relax`` of a surplus is given back."""
    shortfall, settings = _shortfall(conditions, trials, risk), settings.copy()
    change = np.where(shortfall > 0, np.minimum(shortfall, 0.2), relax * shortfall)
    settings[:, 0] = np.clip(settings[:, 0] + change, 0, LARGEST_MARGIN)
    return settings


def _rank(conditions: Conditions, simulator: Simulator, risk: float) -> list[Array]:
    """Settings from the most promising down: those that hold, by how near the edge they let policies come."""
    policies = _policies(conditions, max(300, 4 * len(KINDS) * min(len(conditions.chains), 40)))
    candidates = [natural_gains(conditions, pace, spread) for pace, spread in itertools.product(_PACES, _SPREADS)]
    with progress("Searching gains and margins", len(candidates) + 1) as report:
        tried = []
        for settings in candidates:
            tried.append(_try(conditions, simulator, settings, policies, risk))
            report(len(tried))
        # Constraints differ in the gains that suit them, so also try each with its own best.
        best = np.argmin([costs for _, costs, _ in tried], axis=0)
        tried.append(
            _try(conditions, simulator, np.array([tried[k][2][i] for i, k in enumerate(best)]), policies, risk)
        )
    return [settings for *_, settings in sorted(tried, key=lambda one: one[0])]


def _try(
    conditions: Conditions, simulator: Simulator, settings: Array, policies: tuple[Indices, Indices], risk: float
) -> tuple[float, Array, Array]:
    """Fit margins to the gains. Returns the cost of the whole, the cost of each constraint, and the settings."""
    for _ in range(3):
        trials = simulator.run(MarginRule(conditions, settings), *policies)
        settings = _adjust(conditions, settings, trials, risk)
        if trials.failed.mean() <= risk / 4:
            break
    (kinds, targets), count = policies, len(conditions.chains)
    aimed = np.isin(kinds, (ATTACK, RUN_UP, SLIDE))[:, None] & (targets[:, None] == np.arange(count))
    kept_off = (trials.usual[:, :count] * aimed).sum(axis=0) / np.maximum(aimed.sum(axis=0), 1)
    costs = kept_off + np.clip(_shortfall(conditions, trials, risk), 0, 1)
    broken = 20 * np.maximum((trials.lowest[:, :count] < 0).mean(axis=0) - risk / 4, 0)
    return 20 * max(trials.failed.mean() - risk / 4, 0) + float(costs.mean()), costs + broken, settings


def _prove(
    conditions: Conditions, simulator: Simulator, ranked: list[Array], risk: float, episodes: int, level: float
) -> _Result:
    """Refine the margins, and test on fresh episodes. The first two attempts are the best candidate's."""
    results: list[_Result] = []
    policies = _policies(conditions, max(1500, 10 * len(KINDS) * min(len(conditions.chains), 40)))
    settings = ranked[0]
    with progress("Bounding the risk", _ATTEMPTS) as report:
        for attempt in range(_ATTEMPTS):
            settings = ranked[attempt - 1] if attempt > 1 else settings
            for relax in (0.7, 0.3) if attempt != 1 else (0.0,):
                trials = simulator.run(MarginRule(conditions, settings), *policies)
                settings = _adjust(conditions, settings, trials, risk / (1 + 3 * attempt), relax)
            hopeless = trials.failed.mean() > 5 * risk + 0.01
            results.append(
                _test(conditions, simulator, settings, _worst(policies, trials), 1000 if hopeless else episodes, level)
            )
            report(attempt + 1)
            if results[-1].bound <= risk or results[-1].bound > 0.5:
                break
    return min(results, key=lambda result: result.bound)


def _worst(policies: tuple[Indices, Indices], trials: Trials) -> list[tuple[int, int]]:
    """The three policies that came closest to failing."""
    kinds, targets = policies
    targets = np.where(np.isin(kinds, (ATTACK, RUN_UP, SLIDE)), targets, 0)
    # Constraints differ in how much they jitter, so approaches are compared by their rank on each.
    danger = (1 / (1 + trials.lowest.argsort(axis=0).argsort(axis=0)) * (trials.lowest.min(axis=0) < 0.2)).max(axis=1)
    danger += 10 * trials.failed
    pairs = sorted(set(zip(kinds.tolist(), targets.tolist(), strict=True)))
    return sorted(pairs, key=lambda pair: -danger[(kinds == pair[0]) & (targets == pair[1])].mean())[:3]


def _test(
    conditions: Conditions,
    simulator: Simulator,
    settings: Array,
    worst: list[tuple[int, int]],
    episodes: int,
    level: float,
) -> _Result:
    """The mixture of all policies and the worst few must each pass, which needs no correction for their number."""
    shield = MarginRule(conditions, settings)
    groups = [_policies(conditions, episodes), *((np.full(episodes, k), np.full(episodes, t)) for k, t in worst)]
    trials = [simulator.run(shield, *group) for group in groups]
    failures = max(int(each.failed.sum()) for each in trials)
    return _Result(
        shield, binomial.upper_bound(failures, episodes, level), failures, episodes, trials[0].infeasible.mean()
    )


def _cause(shield: MarginRule, conditions: Conditions, simulator: Simulator, risk: float) -> str:
    """Run the best filter again without the model's uncertainty, and then from where it has room."""
    policies, problem = _policies(conditions, 1000), conditions.problem
    certain = Simulator(SampledPlants(conditions.model, problem, 0.0, simulator.rng), simulator.rng)
    if sde(conditions.model).posterior and certain.run(shield, *policies).failed.mean() <= risk:
        return "data"
    x = domain(problem).draw_safe(simulator.rng, 2000)
    room = np.minimum(conditions.clearance(x).min(axis=1), 1.0)
    return "start" if conditions.clearance(domain(problem).start_points).min() < 0.25 * room.max() else "inputs"
