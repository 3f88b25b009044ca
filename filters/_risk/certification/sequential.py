"""Wald's sequential test on the share of episodes that fail, for each of several policies."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, binomial
from scbf.filters._filter import Filter
from ..attack.episodes import Simulator
from ..attack.plans import Plans
from .evidence import Tally

_FIRST_BATCH, _GROWTH = 3000, 3
"""A test that is bound to fail should do so early, so a batch is at most so many times the episodes before it."""
_SPARE = 1.1
"""A batch has this many times the episodes that would decide the test if none failed."""


class Outcome(NamedTuple):
    tallies: dict[str, Tally]
    approaches: dict[str, Array]
    """The least clearances of each policy's episodes."""


class SequentialTest(NamedTuple):
    """Runs each policy until a share ``bad`` is ruled out at ``level``, or is ``odds`` times as likely as ``good``."""

    good: float
    bad: float
    level: float
    odds: float
    least: int
    """Episodes in a batch."""

    def run(self, simulator: Simulator, shield: Filter, policies: Mapping[str, Plans]) -> Outcome:
        tallies, lowest = dict.fromkeys(policies, Tally(0, 0)), {name: list[Array]() for name in policies}
        while sizes := self._batches(tallies):
            pools = ((policies[name], size) for name, size in sizes.items())
            draws = [plans.take(simulator.rng.integers(len(plans.kinds), size=size)) for plans, size in pools]
            trials, ends = simulator.run(shield, Plans.join(*draws)), np.cumsum(list(sizes.values()))[:-1]
            for name, failed, closest in zip(
                sizes, np.split(trials.failed, ends), np.split(trials.lowest, ends), strict=True
            ):
                tallies[name] = Tally(tallies[name].failures + int(failed.sum()), tallies[name].episodes + len(failed))
                lowest[name].append(closest)
        return Outcome(tallies, {name: np.vstack(parts) for name, parts in lowest.items()})

    def bound(self, tally: Tally) -> float:
        """On the share that fails. By Ville's inequality it holds at ``level``, whenever the counting stopped."""
        return binomial.running_bound(*tally, self.good, 1 - self.level)

    def _batches(self, tallies: Mapping[str, Tally]) -> dict[str, int]:
        """For each policy that is undecided. None, once the test has failed or has gone on too long."""
        goal, gain = -math.log(self.level), binomial.log_odds(0, 1, self.good, self.bad)
        usual = goal / binomial.log_odds(self.good, 1, self.good, self.bad)
        most = max(_FIRST_BATCH, (2 + math.log(self.odds)) * 2 * goal / gain, _GROWTH * usual)
        sizes = {}
        for name, (failures, episodes) in tallies.items():
            if (score := binomial.log_odds(failures, episodes, self.good, self.bad)) >= goal:
                continue
            if score < -math.log(self.odds) or episodes >= most:
                return {}
            wanted = min(math.ceil(_SPARE * (goal - score) / gain), max(_GROWTH * episodes, _FIRST_BATCH))
            sizes[name] = max(wanted, self.least, episodes // _GROWTH)
        return sizes
