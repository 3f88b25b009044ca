"""Search for the gains of a zeroing barrier, and offer its margins as a dial."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, progress
from scbf.filters._filter import InputNeverReaches
from ..attack.episodes import Simulator
from ..attack.plans import ATTACK, KINDS, RUN_UP, SLIDE, Plans, every_kind
from ..certification import diagnosis
from ..certification.calibration import Dial, shortfall
from ..certification.certifier import HOPELESS, Certifier
from ..certification.evidence import Attempt, Caveat, Diagnosis
from ..certification.interference import interference
from ..certification.significance import Significance
from ..engine import NotDerivable
from ..request import Request
from .conditions import Conditions
from .ellipsoid import find_ellipsoid
from .rule import MarginRule, derive_conditions

_PACES = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
"""The slowest gain of a constraint, as a multiple of the rate at which the inputs can cross its span."""
_SPREADS = (1.0, 8.0)
"""Its fastest gain over its slowest."""
_FIRST_LOOK = (1.0, 1.0), (0.5, 8.0), (0.25, 1.0), (2.0, 8.0), (4.0, 1.0)
_GLANCE, _PROMISING, _FAR_OUT = 36, 0.25, -0.05
"""Gains are promising if, of so many episodes, less than this share get this far out."""
LARGEST_MARGIN, _STRIDE, _RELAX = 0.6, 0.2, 0.5
_AIM = 1 / 3
"""The share of the risk that all constraints together may lose to the worst attackers."""
_TESTS = 2, 1, 1
"""For each of the most promising gains."""
_EPISODES, _A_TARGET, _MOST_TARGETS = 300, 4 * len(KINDS), 40
"""To rank gains: at least so many episodes, and so many for each of up to this many constraints."""
_RANKING_RISK, _RANKING_AIM, _FAILURE_PRICE = 0.0025, 1 / 1200, 20
"""Gains are ranked with margins fitted to this aim. A share of failures above the risk costs this many spans."""
_OVERRIDING = 0.5
"""From this share of infeasible steps up, a filter hardly listens to the policy."""
_ELLIPSOID = Caveat(
    "You accept being kept within an ellipsoid around an equilibrium, which is only part of the safe set."
)


class _Fitted(NamedTuple):
    cost: float
    costs: Array
    """Of each constraint."""
    settings: Array


class MarginDraft:
    """Gains in order of promise: for the constraints themselves and, if those fall short, for an ellipsoid."""

    def __init__(self, request: Request, significance: Significance) -> None:
        self.request, self.radius = request, significance.noise_radius

    def least_interference(self) -> float:
        """Where no gains come near to holding, only the ellipsoid is left, and that is a last resort."""
        try:
            conditions = self.conditions
        except (NotDerivable, InputNeverReaches):
            return math.inf
        simulator = self.request.simulator(self.radius, "outlook")
        for pace, spread in _FIRST_LOOK:
            rule = self._rule(
                conditions, conditions.natural_gains(pace, spread, self.request.problem.dt), LARGEST_MARGIN / 4
            )
            if (
                np.mean(simulator.run(rule, every_kind(rule, _GLANCE, simulator.rng)).lowest.min(axis=1) < _FAR_OUT)
                < _PROMISING
            ):
                return 0.0
        return math.inf

    @cached_property
    def conditions(self) -> Conditions:
        try:
            return derive_conditions(*self.request[:2])
        except InputNeverReaches:
            raise
        except ScbfError as error:
            raise NotDerivable(str(error)) from error

    @cached_property
    def outer(self) -> tuple[Conditions, list[Array]]:
        return self.conditions, self._ranked(self.conditions)

    @cached_property
    def inner(self) -> tuple[Conditions, list[Array]] | None:
        if (ellipsoid := find_ellipsoid(*self.request[:2])) is None:
            return None
        return (conditions := derive_conditions(*self.request[:2], ellipsoid)), self._ranked(conditions)

    def attempt(self, certifier: Certifier) -> Attempt:
        outer, infeasible = self._best(certifier, *self.outer, None)
        if (outer.holds and infeasible <= _OVERRIDING) or not self.inner:
            return outer
        both = outer, self._best(certifier, *self.inner, _ELLIPSOID)[0]
        if all(one.holds for one in both):
            return min(both, key=lambda one: interference(self.request, one.rule))
        return min(both, key=lambda one: one.least_risk)

    def diagnose(self, failed: Attempt) -> Diagnosis:
        return diagnosis.by_simulation(self.request, self.radius, failed) or Diagnosis()

    def _best(
        self, certifier: Certifier, conditions: Conditions, ranked: list[Array], caveat: Caveat | None
    ) -> tuple[Attempt, float]:
        """The first gains that hold, and the share of steps on which they are infeasible."""
        attempts, simulator = [], self.request.simulator(self.radius, "feasibility")
        for settings, tests in zip(ranked, _TESTS, strict=False):
            attempts.append(last := certifier.prove(self._dial(conditions, settings, tests)))
            if last.holds or last.rate > HOPELESS:
                break
        best = min(attempts, key=lambda attempt: attempt.least_risk)
        infeasible = float(simulator.run(best.rule, every_kind(best.rule, _EPISODES, simulator.rng)).infeasible.mean())
        if infeasible > _OVERRIDING:
            caveat = Caveat.of_crude(f"it could not meet its own conditions on {infeasible:.0%} of the steps tried")
        return best._replace(caveat=caveat), infeasible

    def _dial(self, conditions: Conditions, settings: Array, tests: int) -> Dial:
        return Dial(
            lambda margins: self._rule(conditions, settings, margins), settings[:, 0], 0.0, LARGEST_MARGIN,
            _AIM / len(settings), lambda margins: _STRIDE, relax=_RELAX, generations=8, tests=tests,
        )  # fmt: skip

    def _rule(self, conditions: Conditions, settings: Array, margins: Array | float) -> MarginRule:
        settings = settings.copy()
        settings[:, 0] = margins
        return MarginRule(*self.request[:2], conditions, settings)

    def _ranked(self, conditions: Conditions) -> list[Array]:
        """Settings from the most promising down: those that hold, by how near the edge they let policies come."""
        simulator, dt = self.request.simulator(self.radius, "gains"), self.request.problem.dt
        candidates = [
            conditions.natural_gains(pace, spread, dt) for pace, spread in itertools.product(_PACES, _SPREADS)
        ]
        count = max(_EPISODES, _A_TARGET * min(len(conditions.degrees), _MOST_TARGETS))
        policies, tried = every_kind(self._rule(conditions, candidates[0], 0.0), count, simulator.rng), list[_Fitted]()
        with progress("Searching gains and margins", len(candidates) + 1) as report:
            for settings in candidates:
                tried.append(self._fit(conditions, settings, simulator, policies))
                report(len(tried))
            # Constraints differ in the gains that suit them, so also try each with its own best.
            mixed = [tried[k].settings[i] for i, k in enumerate(np.argmin([one.costs for one in tried], axis=0))]
            tried.append(self._fit(conditions, np.array(mixed), simulator, policies))
        return [one.settings for one in sorted(tried, key=lambda one: one.cost)]

    def _fit(self, conditions: Conditions, settings: Array, simulator: Simulator, policies: Plans) -> _Fitted:
        """Rough margins for some gains, and what those cost in room and in failures."""
        margins, count = settings[:, 0], len(settings)
        for _ in range(3):
            trials = simulator.run(self._rule(conditions, settings, margins), policies)
            lack = shortfall(trials.lowest[:, :count], _RANKING_AIM / count)[0]
            margins = np.clip(margins + np.minimum(lack, _STRIDE), 0, LARGEST_MARGIN)
            if trials.failed.mean() <= _RANKING_RISK:
                break
        aimed = np.isin(policies.kinds, (ATTACK, RUN_UP, SLIDE))[:, None] & (
            policies.targets[:, None] == np.arange(count)
        )
        costs = (trials.usual[:, :count] * aimed).sum(axis=0) / np.maximum(aimed.sum(axis=0), 1) + np.clip(lack, 0, 1)
        failed = np.r_[trials.failed.mean(), (trials.lowest[:, :count] < 0).mean(axis=0)]
        prices = _FAILURE_PRICE * np.maximum(failed - _RANKING_RISK, 0)
        return _Fitted(prices[0] + costs.mean(), costs + prices[1:], self._rule(conditions, settings, margins).settings)
