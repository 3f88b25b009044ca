"""Exact binomial tests of a rate of failure against the risk that was promised."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.stats import binom

LOOKS = (4, 8, 16, 32, 64, 128)
"""When the count is looked at: after as many episodes as would give these failures at exactly the risk."""
FALSE_ALARM = 1e-6
"""At each look. Over six looks at 1,200 filters, the chance of any false alarm is below 1%."""
MISS = 0.015
"""The chance, at each look, of clearing a filter that has twice its risk. Over all looks it is below 10%."""
FEWEST_EPISODES = 500


class Verdict(NamedTuple):
    failures: int
    episodes: int
    exceeded: bool


def judge(count_failures: Callable[[int], int], risk: float) -> Verdict:
    """Run fresh episodes until the risk is shown to be exceeded, or looks held and is surely not doubled."""
    failures = episodes = 0
    for expected in LOOKS:
        if (more := max(math.ceil(expected / risk), FEWEST_EPISODES) - episodes) == 0:
            continue
        failures, episodes = failures + count_failures(more), episodes + more
        if binom.sf(failures - 1, episodes, risk) < FALSE_ALARM:
            return Verdict(failures, episodes, True)
        if failures <= risk * episodes and binom.cdf(failures, episodes, min(2 * risk, 1)) < MISS:
            break
    return Verdict(failures, episodes, False)


def too_many(exceeded: int, data_sets: int, confidence: float) -> bool:
    """Whether more data sets gave a false certificate than its confidence allows, at the 1% level."""
    return bool(binom.sf(exceeded - 1, data_sets, 1 - confidence) < 0.01)
