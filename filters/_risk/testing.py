"""Count failures in fresh episodes, until the count decides. Each test is Wald's, for each policy on its own."""

import math
from collections.abc import Mapping

import numpy as np

from scbf.core._internal import Array, binomial
from .._filter import Filter
from .adversary import name_of
from .attackers import Plans, every_kind, flailing
from .engine import Evidence, Request, Rule, Tally
from .episodes import Simulator

ATTEMPTS = 4
"""How many filters one build may put to the proof. Each spends its share of the doubt."""
_POWER = 0.93
_CHECK_STEPS, _EASY_STEPS = 10_000_000, 150_000
"""For one policy: the most that a check may plan, and what it takes in any case."""
_MOST_EPISODES = 100_000


def check(request: Request, simulator: Simulator, shield: Filter, policies: Mapping[str, Plans]) -> Evidence:
    """Try to refute a computed bound. ``least_risk`` is above the risk if that succeeds, and 0 if not.

    Twice the risk passes less than one time in ten. Where that takes too many steps, ``catches`` is what does.
    """
    risk, horizon = request.risk, request.problem.horizon
    catches = min(risk + max(risk, 3 / max(_CHECK_STEPS / horizon, 50)), (1 + risk) / 2)
    tallies = _count(simulator, shield, policies, risk, catches, _POWER, 1000, min(_EASY_STEPS // horizon, 2000))
    worst = max(tallies.values(), key=lambda tally: binomial.log_odds(tally[0], tally[1], catches, risk))
    refuted = binomial.running_bound(*worst, risk, _POWER) > catches or any(
        binomial.lower_bound(*tally, 0.9998) > risk for tally in tallies.values()
    )
    least = max(binomial.upper_bound(*worst, request.confidence), 1.1 * risk) if refuted else 0.0
    return Evidence("computed", least, tallies, catches=catches)


def prove(request: Request, simulator: Simulator, rule: Rule, worst: Plans, expected: float = 0.0) -> Evidence:
    """Bound the risk under the mixture of all kinds, under flailing, and under each of the worst plans.

    All must pass, which needs no correction for their number. ``expected`` is the share that failed before.
    """
    policies = {"every kind in turn": every_kind(rule, 3000, simulator.rng)}
    policies["flailing"] = flailing(rule, 3000, simulator.rng)
    policies |= {f"searched {k + 1}: {name_of(rule, worst, k)}": worst.take([k]) for k in range(len(worst.kinds))}
    guess, level = float(np.clip(expected, 0.2 * request.risk, 0.7 * request.risk)), _level(request)
    tallies = _count(simulator, rule, policies, guess, request.risk, level, 10, 200)
    bound = max(binomial.running_bound(*tally, guess, level) for tally in tallies.values())
    return Evidence("simulated", bound, tallies)


def shortfall(lowest: Array, risk: float) -> Array:
    """How much more margin each way to fail needs, from an exponential fit to the closest approaches (episodes, ways).

    A margin shifts every approach by about as much, so a few hundred episodes that do not fail can place a rare
    quantile. The aim is well below the risk, since few of the episodes are the most dangerous ones.
    """
    episodes, count = lowest.shape
    tail = max(10, episodes // 100)
    closest = np.sort(lowest, axis=0)[: tail + 1]
    scale = (closest[-1] - closest[:-1]).mean(axis=0)
    reach = max(math.log(tail / episodes / (risk / (12 * count))), 1.0)
    lack: Array = scale * reach - closest[-1]
    return lack


def least_provable(request: Request) -> float:
    """The least risk that simulation can show in a bearable time."""
    return -math.log(1 - _level(request)) / (0.8 * _MOST_EPISODES)


def _level(request: Request) -> float:
    return 1 - (1 - request.confidence) / ATTEMPTS


def _count(
    simulator: Simulator, shield: Filter, policies: Mapping[str, Plans],
    good: float, bad: float, confidence: float, odds: float, least: int,
) -> dict[str, Tally]:  # fmt: skip
    """Run each policy until a share ``bad`` is ruled out, or one makes it ``odds`` times as likely as ``good``."""
    tallies, goal = dict.fromkeys(policies, Tally(0, 0)), -math.log(1 - confidence)
    gain = binomial.log_odds(0, 1, good, bad)
    usual = goal / binomial.log_odds(good, 1, good, bad)
    most = max(3000, (2 + math.log(odds)) * 2 * goal / gain, 3 * usual)
    while True:
        scores = {name: binomial.log_odds(*tally, good, bad) for name, tally in tallies.items()}
        wanted = {name: math.ceil(1.1 * (goal - score) / gain) for name, score in scores.items() if score < goal}
        if not wanted or min(scores.values()) < -math.log(odds) or any(tallies[n].episodes >= most for n in wanted):
            return tallies
        # A test that is bound to fail should do so early.
        sizes = [
            max(min(size, max(3 * tallies[n].episodes, 3000)), least, tallies[n].episodes // 3)
            for n, size in wanted.items()
        ]
        draws = [
            policies[name].take(simulator.rng.integers(len(policies[name].kinds), size=size))
            for name, size in zip(wanted, sizes, strict=True)
        ]
        failed = np.split(simulator.run(shield, Plans.join(*draws)).failed, np.cumsum(sizes)[:-1])
        for name, flags in zip(wanted, failed, strict=True):
            tallies[name] = Tally(tallies[name].failures + int(flags.sum()), tallies[name].episodes + len(flags))
