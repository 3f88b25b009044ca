"""Turn a dial until the closest approaches of hostile episodes leave room for the risk. This certifies nothing.

Failures are too rare to count, but a turn of the dial shifts every closest approach by about as much. So the quantile
at which episodes would fail is placed by an exponential fit to the closest few, and Newton's method brings it to 0.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from scbf.core._internal import Array
from ..attack.adversary import Adversary
from ..attack.episodes import Plants, Simulator
from ..attack.plans import Plans, mixture
from ..rule import Rule

_TAIL, _TAIL_SHARE = 10, 0.01
"""The fit takes at least so many of the closest approaches, and this share of them."""
_ROUNDS, _EPISODES = 5, 420
"""Of search and correction, and the episodes of each kind of plan in one."""
_DILUTION = 4
"""Few plans of a mixture are the most dangerous, so its aim is lower by this factor."""
_SETTLED, _SMALL = 1.5, (0.05, 0.5)
"""A correction is the last if it changes the rate of failure by less than e to this power, within these strides."""


@dataclasses.dataclass(frozen=True)
class Dial:
    """A family of rules, which grow more cautious as a setting rises.

    A setting has one entry, or one for each of a rule's first clearances, or one for each run of them.

    Attributes:
        least, most: The range of each entry.
        aim: The share of the risk that the worst attackers should take.
        stride: From a setting, the most that one correction may change it.
        slope: The clearance that a unit of the setting gains. ``None`` has it measured.
        relax: The share of a surplus of clearance that is given back.
        generations: Of the first search for the worst attackers. Later ones go on from it, with half as many.
        episodes: Of the last corrections, for a dial whose aim is worth meeting precisely.
        tests: How many settings may be put to the test.
        tolerated: A rule that passes, but fails more than this share of the risk, makes way for a safer one.
        plans: Attackers for the search to start from.
        splits: The clearance at which each run begins.
    """

    rule: Callable[[Array], Rule]
    start: Array
    least: Array | float
    most: float
    aim: float
    stride: Callable[[Array], Array | float]
    slope: float | None = 1.0
    relax: float = 0.0
    generations: int = 6
    episodes: int = 0
    tests: int = 4
    tolerated: float = 1.0
    plans: Plans | None = None
    splits: tuple[int, ...] = ()


class Calibration:
    """``strata`` are weighted plants whose mixture is the ``simulator``'s."""

    def __init__(self, dial: Dial, simulator: Simulator, strata: Sequence[tuple[float, Plants]]) -> None:
        self.dial, self.strata, self.rng = dial, strata, simulator.rng
        self.adversary, self.generations = Adversary(simulator, dial.plans), dial.generations
        self.setting, self.least, self.slope = dial.start, np.full_like(dial.start, dial.least), dial.slope or 0.0

    def settle(self, aim: float) -> Plans:
        """Bring the setting to where a share ``aim`` of the worst attackers' episodes fail. Returns those attackers."""
        for _ in range(_ROUNDS):
            rule = self.dial.rule(self.setting)
            worst, self.generations = self.adversary.worst(rule, self.generations), -(-self.dial.generations // 2)
            self.slope = self.slope or self._measure_slope(worst)
            groups = (worst, aim), (mixture(rule, _EPISODES, self.rng), aim / _DILUTION)
            if self._correct([self._lack(*self._approaches(rule, plans, _EPISODES), to) for plans, to in groups]):
                break
        for _ in range(_ROUNDS if self.dial.episodes else 0):
            if self._correct(
                [self._lack(*self._approaches(self.dial.rule(self.setting), worst, self.dial.episodes), aim)]
            ):
                break
        return worst

    def tighten(self, approaches: Sequence[Array], aim: float) -> bool:
        """Learn from the episodes of a test. The setting never comes back below. False if it cannot rise."""
        before, self.least = self.setting, self.setting
        self._correct([self._lack(lowest, np.ones(len(lowest)), aim) for lowest in approaches])
        self.least = self.setting
        return bool(np.any(before < self.dial.most))

    def _correct(self, lacks: list[tuple[Array, Array]]) -> bool:
        """A step of Newton's method, for whichever plans need most. Returns whether it was small."""
        lack, scale = np.max(lacks, axis=0)
        stride, before = self.dial.stride(self.setting), self.setting
        step = np.clip(np.where(lack > 0, lack, self.dial.relax * lack) / self.slope, -stride, stride)
        self.setting = np.clip(before + step, self.least, self.dial.most)
        small = np.clip(_SETTLED * scale / self.slope, _SMALL[0] * stride, _SMALL[1] * stride)
        return bool(np.all(np.abs(self.setting - before) < small))

    def _lack(self, lowest: Array, weights: Array, aim: float) -> tuple[Array, Array]:
        """A failure counts for at most half a stride, since a plant that is lost goes far whatever the cause."""
        if self.dial.splits or len(self.setting) == 1:
            lowest = np.minimum.reduceat(lowest, self.dial.splits or [0], axis=1)
        lowest = lowest[:, : len(self.setting)]
        return shortfall(np.maximum(lowest, -self.slope * self.dial.stride(self.setting) / 2), aim, weights)

    def _approaches(self, rule: Rule, plans: Plans, count: int) -> tuple[Array, Array]:
        """How near each episode comes to each boundary, and its weight."""
        some = plans.take(self.rng.permutation(len(plans.kinds))).cycled(count // len(self.strata))
        lowest = [Simulator(plants, self.rng).run(rule, some).lowest for _, plants in self.strata]
        return np.vstack(lowest), np.repeat([weight for weight, _ in self.strata], len(some.kinds))

    def _measure_slope(self, plans: Plans) -> float:
        """By the median approach, half a stride farther on. Where that hardly moves, their spread stands in."""
        step = float(np.max(self.dial.stride(self.setting))) / 2
        rules = (self.dial.rule(setting) for setting in (self.setting, self.setting + step))
        here, there = (self._approaches(rule, plans, _EPISODES)[0].min(axis=1) for rule in rules)
        return max(float(np.median(there) - np.median(here)) / step, float(here.std()) / (8 * step), 1e-6)


def shortfall(lowest: Array, aim: float, weights: Array | None = None) -> tuple[Array, Array]:
    """For each column of closest approaches (episodes, boundaries): how much more clearance it needs for only a share
    ``aim`` to fail, and the clearance that changes that share by a factor of e.
    """
    weights = np.ones(len(lowest)) if weights is None else weights
    found = []
    for column in lowest.T:
        order = np.argsort(column)
        shares = np.cumsum(weights[order]) / weights.sum()
        tail = min(max(_TAIL, int(np.searchsorted(shares, max(_TAIL_SHARE, aim)))), len(column) - 1)
        edge = column[order[tail]]
        scale = np.average(edge - column[order[:tail]], weights=weights[order[:tail]])
        found.append((scale * math.log(shares[tail - 1] / aim) - edge, scale))
    lack, scales = np.array(found).T
    return lack, scales
