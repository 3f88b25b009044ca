"""Build the simulated filter: search gains and margins, then bound the risk from fresh episodes."""

import itertools
import math
from functools import cached_property

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, progress
from ..adversary import Adversary
from ..attackers import ATTACK, KINDS, RUN_UP, SLIDE, Plans, every_kind
from ..credible import credible_radius
from ..engine import CRUDE, Attempt, Request
from ..episodes import Simulator, Trials
from ..refusal import blame_by_simulation
from ..testing import ATTEMPTS, prove, shortfall
from .ellipsoid import find_ellipsoid
from .rule import Conditions, MarginRule

_PACES = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
"""The slowest gain of a constraint, as a multiple of the rate at which the inputs can cross its span."""
_SPREADS = (1.0, 8.0)
"""Its fastest gain over its slowest."""
_FIRST_LOOK = (1.0, 1.0), (0.5, 8.0), (0.25, 1.0), (2.0, 8.0), (4.0, 1.0)
_RANKING_RISK = 0.01
LARGEST_MARGIN = 0.6
_OVERRIDING = 0.5
"""From this share of infeasible steps up, a filter hardly listens to the policy."""


class MarginDraft:
    """Gains in order of promise: for the constraints themselves and, if those fall short, for an ellipsoid."""

    def __init__(self, request: Request) -> None:
        model, problem = request[:2]
        self.request = request
        self.plants = request.plants(credible_radius(model, problem, request.confidence))

    def outlook(self) -> float:
        """Where no gains come near to holding, only the ellipsoid is left, and that is a last resort."""
        try:
            conditions = self.conditions
        except ScbfError:  # it needs derivatives that other engines do not
            return math.inf
        simulator = Simulator(self.plants, self.request.rng("outlook"))
        for pace, spread in _FIRST_LOOK:
            settings = natural_gains(conditions, pace, spread)
            settings[:, 0] = LARGEST_MARGIN / 4
            rule = MarginRule(conditions, settings)
            if (simulator.run(rule, every_kind(rule, 36, simulator.rng)).lowest.min(axis=1) < -0.05).mean() < 0.25:
                return 0.0
        return math.inf

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(*self.request[:2])

    @cached_property
    def outer(self) -> tuple[Conditions, list[Array]]:
        return self._ranked(self.conditions)

    @cached_property
    def inner(self) -> tuple[Conditions, list[Array]] | None:
        guard = find_ellipsoid(*self.request[:2])
        return self._ranked(Conditions(*self.request[:2], guard)) if guard else None

    def attempt(self, risk: float) -> Attempt:
        results = [self._calibrate(risk, *self.outer)]
        if (results[0][0].evidence.least_risk > risk or results[0][1] > _OVERRIDING) and self.inner:
            results.append(self._calibrate(risk, *self.inner))
        (rule, evidence), infeasible, self.worst = min(
            results, key=lambda r: (max(r[0].evidence.least_risk, risk), r[1])
        )
        caveat = ""
        if infeasible > _OVERRIDING:
            caveat = f"{CRUDE}: it could not meet its own conditions on {infeasible:.0%} of the steps tried."
        elif rule is not results[0][0].rule:
            caveat = (
                "You accept being kept within an ellipsoid around an equilibrium, which is only part of the safe set."
            )
        return Attempt(rule, evidence._replace(caveat=caveat))

    def blame(self, failed: Attempt) -> tuple[str, str]:
        simulator = Simulator(self.plants, self.request.rng("cause"))
        return blame_by_simulation(self.request, simulator, failed.rule, self.worst) or ("search", "")

    def _ranked(self, conditions: Conditions) -> tuple[Conditions, list[Array]]:
        return conditions, _rank(conditions, Simulator(self.plants, self.request.rng("gains")), _RANKING_RISK)

    def _calibrate(self, risk: float, conditions: Conditions, ranked: list[Array]) -> tuple[Attempt, float, Plans]:
        """Refine the margins, and test on fresh episodes. Also gives the infeasible share, and the worst plans."""
        request, simulator = self.request._replace(risk=risk), Simulator(self.plants, self.request.rng("margins"))
        adversary, settings, results = Adversary(simulator), ranked[0], []
        plans = every_kind(MarginRule(conditions, settings), max(1500, 60 * min(len(settings), 40)), simulator.rng)
        with progress("Bounding the risk", ATTEMPTS) as report:
            for attempt in range(ATTEMPTS):  # the first two are the best candidate's
                settings, aim = ranked[attempt - 1] if attempt > 1 else settings, risk / (1 + 3 * attempt)
                for relax in (0.7, 0.3) if attempt != 1 else (0.0,):
                    mixed = simulator.run(MarginRule(conditions, settings), plans)
                    settings = _adjust(conditions, settings, mixed, aim, relax)
                trials = adversary.worst(MarginRule(conditions, settings), 8)[1]
                rule = MarginRule(conditions, settings := _adjust(conditions, settings, trials, 4 * aim, 0.0))
                worst, trials = adversary.worst(rule, 3)
                evidence = prove(request, simulator, rule, worst, float(trials.failed.mean()))
                results.append((Attempt(rule, evidence), float(mixed.infeasible.mean()), worst))
                report(attempt + 1)
                if evidence.least_risk <= risk or trials.failed.mean() > max(0.4, risk):
                    break
        return min(results, key=lambda result: result[0].evidence.least_risk)


def natural_gains(conditions: Conditions, pace: float, spread: float) -> Array:
    """Settings with no margin. A constraint that the input reaches at once can be held with a much faster gain."""
    settings = np.zeros((len(conditions.chains), conditions.degrees.max() + 1))
    for row, chain, span in zip(settings, conditions.chains, conditions.spans, strict=False):
        natural = pace * (chain.authority / span) ** (1 / chain.degree)
        rates = natural * (np.geomspace(1, spread, chain.degree) if chain.degree > 1 else 2 * spread)
        row[1 : chain.degree + 1] = np.minimum(rates, 0.7 / conditions.problem.dt)
    return settings


def _adjust(conditions: Conditions, settings: Array, trials: Trials, risk: float, relax: float = 1.0) -> Array:
    """New margins. Only the share ``relax`` of a surplus is given back."""
    lack, settings = shortfall(trials.lowest[:, : len(conditions.chains)], risk), settings.copy()
    change = np.where(lack > 0, np.minimum(lack, 0.2), relax * lack)
    settings[:, 0] = np.clip(settings[:, 0] + change, 0, LARGEST_MARGIN)
    return settings


def _rank(conditions: Conditions, simulator: Simulator, risk: float) -> list[Array]:
    """Settings from the most promising down: those that hold, by how near the edge they let policies come."""
    candidates = [natural_gains(conditions, pace, spread) for pace, spread in itertools.product(_PACES, _SPREADS)]
    count = max(300, 4 * len(KINDS) * min(len(conditions.chains), 40))
    policies = every_kind(MarginRule(conditions, candidates[0]), count, simulator.rng)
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
    conditions: Conditions, simulator: Simulator, settings: Array, policies: Plans, risk: float
) -> tuple[float, Array, Array]:
    """Fit margins to the gains. Returns the cost of the whole, the cost of each constraint, and the settings."""
    for _ in range(3):
        trials = simulator.run(MarginRule(conditions, settings), policies)
        settings = _adjust(conditions, settings, trials, risk)
        if trials.failed.mean() <= risk / 4:
            break
    (kinds, targets), count = policies[:2], len(conditions.chains)
    aimed = np.isin(kinds, (ATTACK, RUN_UP, SLIDE))[:, None] & (targets[:, None] == np.arange(count))
    kept_off = (trials.usual[:, :count] * aimed).sum(axis=0) / np.maximum(aimed.sum(axis=0), 1)
    costs = kept_off + np.clip(shortfall(trials.lowest[:, : len(conditions.chains)], risk), 0, 1)
    broken = 20 * np.maximum((trials.lowest[:, :count] < 0).mean(axis=0) - risk / 4, 0)
    return 20 * max(trials.failed.mean() - risk / 4, 0) + float(costs.mean()), costs + broken, settings
