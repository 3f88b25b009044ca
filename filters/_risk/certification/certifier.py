"""The one procedure that finds a rule to hold a risk: by a bound that was computed, or by calibrating and testing."""

import numpy as np

from scbf.core._internal import Array, binomial, progress
from ..attack.episodes import Simulator
from ..attack.plans import (
    ATTACK,
    BANG_BANG,
    NAMES,
    RUN_UP,
    SWITCH,
    Plans,
    bang_bang,
    constant_extremes,
    every_kind,
    name_of,
)
from ..request import Request
from ..rule import Rule
from .calibration import Calibration, Dial
from .evidence import Attempt, Cause
from .sequential import SequentialTest
from .significance import Significance

_MISSED, _FALSE_ALARM = 0.07, 2e-3
"""Of a check: the chance that it misses what it should catch, and that it refutes a true bound under one policy."""
_CHECK_STEPS, _EASY_STEPS, _EASY_EPISODES = 10_000_000, 150_000, 2000
"""For one policy: the most that a check may plan, and what it takes in any case."""
_CHECK_ODDS, _TEST_ODDS = 1000, 10
"""Against a rule, at which each gives it up."""
_POOL, _BATCH = 3000, 200
"""Plans from which a mixture's episodes are drawn, and the least episodes of a test."""
_EXPECTED = 0.2, 0.7
"""The range of the share of the risk for which a test is planned."""
_TIGHTEN = 1.3
"""Each further test aims lower by this factor."""
_JUMPY, _MOST_JUMPS = 10, 0.3
"""Rare jumps are those that come in this many times as many episodes as may fail, and at most in this share."""
HOPELESS = 0.4
"""A calibrated rule that fails this share of episodes ends the search along its dial."""


class Certifier:
    """Serves one engine at one risk. Each test that it runs spends its part of the build's significance level.

    The same request gives the same answers, whatever other engines did, so a refusal can try the risk that it names.
    """

    def __init__(self, request: Request, significance: Significance) -> None:
        self.request, self.significance, self.levels = request, significance, significance.levels()
        self.rng = request.rng("certification")

    def check(self, rule: Rule, bound: float, start: Array) -> Attempt:
        """A bound that was computed over the credible region holds, unless simulation from its worst start refutes it.

        Twice the risk passes less than one time in ten. Where that takes too many steps, ``catches`` is what does.
        """
        problem, risk = self.request.problem, self.request.risk
        policies = constant_extremes(problem, start)
        policies |= {NAMES[kind]: Plans.of(problem, kind, 0, start[None]) for kind in (SWITCH, ATTACK, RUN_UP)}
        catches = min(risk + max(risk, 3 / max(_CHECK_STEPS / problem.horizon, 50)), (1 + risk) / 2)
        test = SequentialTest(risk, catches, _MISSED, _CHECK_ODDS, min(_EASY_STEPS // problem.horizon, _EASY_EPISODES))
        with progress("Checking by simulation"):
            tallies = test.run(Simulator(self.request.plants(0.0), self.rng), rule, policies).tallies
        worst = max(tallies.values(), key=test.bound)
        if test.bound(worst) > catches or any(
            binomial.lower_bound(*one, 1 - _FALSE_ALARM) > risk for one in tallies.values()
        ):
            least = max(binomial.upper_bound(*worst, self.request.confidence), _TIGHTEN * risk)
            return Attempt(rule, least, tallies=tallies, cause=Cause.GRID)
        return Attempt(rule, bound, bound <= risk, tallies, catches=catches)

    def prove(self, dial: Dial) -> Attempt:
        """Calibrate against an adversary that searches, then test on fresh episodes. If that fails, tighten."""
        risk, plants, attempts = self.request.risk, self.request.plants(self.significance.noise_radius), []
        simulator, aim = Simulator(plants, self.rng), dial.aim * risk
        calibration = Calibration(dial, simulator, plants.strata(min(_JUMPY * risk, _MOST_JUMPS)))
        with progress("Bounding the risk", dial.tests) as report:
            for done in range(dial.tests):
                worst = calibration.settle(aim)
                attempt, approaches = self._test(simulator, dial.rule(calibration.setting), worst, aim)
                attempts.append(attempt)
                report(done + 1)
                if attempt.rate <= dial.tolerated * risk if attempt.holds else attempt.rate > max(HOPELESS, risk):
                    break
                if not calibration.tighten(approaches, aim := aim / _TIGHTEN):
                    break
        return min(reversed(attempts), key=lambda attempt: max(attempt.least_risk, risk))

    def _test(self, simulator: Simulator, rule: Rule, worst: Plans, expected: float) -> tuple[Attempt, list[Array]]:
        """Every policy must pass, so their number needs no correction: it is an intersection-union test."""
        problem, risk = self.request.problem, self.request.risk
        policies = {
            "every kind in turn": every_kind(rule, _POOL, self.rng),
            NAMES[BANG_BANG]: bang_bang(rule, _POOL, self.rng),
        }
        policies |= {
            f"searched {k + 1}: {name_of(problem, worst, k)}": worst.take([k]) for k in range(len(worst.kinds))
        }
        # The search ranks plans by their usual approach, and can miss a boundary whose approaches have a long tail.
        constants = constant_extremes(problem, worst.starts[0])
        policies |= {name: plans._replace(layouts=worst.layouts[:1]) for name, plans in constants.items()}
        good = risk * float(np.clip(expected / risk, *_EXPECTED))
        test = SequentialTest(good, risk, next(self.levels), _TEST_ODDS, _BATCH)
        tallies, approaches = test.run(simulator, rule, policies)
        bound = max(map(test.bound, tallies.values()))
        return Attempt(rule, bound, bound <= risk, tallies, worst), list(approaches.values())
