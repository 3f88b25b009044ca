"""The cap on each boundary's action value, which follows from the risk and from how far episodes overshoot it.

Failures are too rare to learn from, but every episode that meets a cap says by how much the plant went past it.
"""

import math
from typing import Any

import numpy as np

from scbf.core._internal import Array, check
from scbf.filters._internal import FIRST_CAP

_BLOCK, _BLOCKS, _TAIL = 25, 8, 15
"""An overshoot is the greatest in so many steps that met the cap. Each episode gives its largest. The top are fit."""
_LEAST_WINDOW, _USUAL_WINDOW, _MOST_WINDOW = 4, 20, 500
"""In episodes. Early models err more, so the last three quarters are used up to the second, and then the later half,
but no more than 1 / risk."""
_AIM = 0.5
"""The share of the risk that the margins aim at. A bound can come within the risk only if fewer episodes fail."""
_LEAST_MARGIN = 0.05
"""For what a change of agent may bring."""
_SPREAD_QUANTILE = 0.9
"""The share of the first actions that counts as their spread."""
STEP = 0.05
"""The most that a cap rises in an episode, and what a failure takes off it."""
_AHEAD, RISE = 0.25, 0.2
"""How far a cap may rise past the exposure that was reached, and past its level when the model was fitted."""


class Caps:
    """Attributes that are arrays or lists have an entry for each boundary.

    Attributes:
        levels: The caps.
        penalties: Each failure adds a step, and each episode takes off the aimed risk's share of one. Once a penalty
            is 1 the backup acts alone, so if that is safe, failures exceed their share by a constant at most, whatever
            the agent does (Lekeufack et al., 2024).
        overshoots: Those of each recent episode that met the cap.
        met: How many episodes have.
    """

    def __init__(self, count: int, risk: float) -> None:
        self.risk, self.aim = risk, _AIM * risk / count
        self.levels, self.fitted = np.full((2, count), FIRST_CAP)
        self.penalties, self.met = np.zeros(count), [0] * count
        self.overshoots: list[list[list[float]]] = [[] for _ in range(count)]

    def begin(self, directions: Array) -> None:
        """Set the first caps, under which an action may differ from the backup's by twice the spread of those tried.

        The first model has seen only the gentle actions that held the plant, and may be wrong about any others.
        """
        spread = np.quantile(np.abs(directions - directions.mean(axis=0)), _SPREAD_QUANTILE, axis=0).mean()
        self.levels = np.full_like(self.levels, max(FIRST_CAP * min(spread, 1) ** 0.5, STEP))

    def update(self, used: Array, exposures: Array, values: Array, first: Array, explained: bool = False) -> None:
        """Take in an episode under the caps ``used``: its steps' exposures and values, up to any failure.

        ``first`` are the backup's values at its start, below which no cap could hold it. One that starts past a cap
        overshoots only by what it adds to its least exposure so far. A failure is ``explained`` if the trust region
        now keeps out of where it happened. Then it says nothing of the usual overshoot.
        """
        peaks, before = exposures.max(axis=0), self.levels
        firsts = np.arange(0, len(exposures), _BLOCK)
        meets = np.maximum.reduceat(np.maximum(exposures, values), firsts) >= used - STEP
        held = np.clip(np.vstack([first, np.minimum.accumulate(exposures)[firsts[1:]]]), used, 1)
        blocks = np.maximum.reduceat(np.minimum(exposures, 1 + STEP), firsts) - held
        met = meets.any(axis=0) | (used < FIRST_CAP)  # so low a cap restrains all actions, and might never be met again
        for k in np.flatnonzero(met & (not explained)).tolist():
            self.met[k] += 1
            least = np.clip(0.75 * self.met[k], _LEAST_WINDOW, _USUAL_WINDOW)
            window = np.clip(min(self.met[k] / 2, 1 / self.risk), least, _MOST_WINDOW)
            largest = np.sort(blocks[meets[:, k], k])[-_BLOCKS:]
            self.overshoots[k] = [*self.overshoots[k], largest.tolist()][-int(window) :]
        self.penalties = np.maximum(self.penalties + STEP * ((peaks >= 1) - self.aim), 0)
        margins = np.array([max(margin(episodes, self.aim), _LEAST_MARGIN) for episodes in self.overshoots])
        explored = np.maximum(before, np.where(met, np.minimum(used + STEP, peaks.clip(0) + _AHEAD), 0))
        self.levels = np.min([1 - margins - self.penalties, explored, self.fitted + RISE], axis=0).clip(0)

    def stored(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("levels", "fitted", "penalties")}
        return arrays | {"met": self.met, "overshoots": self.overshoots}

    def restore(self, stored: dict[str, Any]) -> None:
        def numbers(values: Any) -> Array:
            return check.finite(check.floats(values, "Its caps"), "Its caps")

        for name in ("levels", "fitted", "penalties"):
            setattr(self, name, numbers(stored[name]).reshape(self.levels.shape))
        for k in range(len(self.levels)):
            self.met[k] = check.count(stored["met"][k], "met", least=0)
            self.overshoots[k] = [numbers(episode).ravel().tolist() for episode in stored["overshoots"][k]]


def margin(episodes: list[list[float]], risk: float) -> float:
    """The overshoot that an episode passes with probability ``risk``, by peaks over a threshold.

    The tail is exponential, and its scale is integrated out. That gives a Pareto tail, heavier the fewer the peaks.
    Few peaks alone do not take a cap under its first level: for that, the fitted exponential itself must.
    """
    peaks = sorted((peak for episode in episodes for peak in episode), reverse=True)
    if (count := min(len(peaks) - 1, _TAIL)) < 3:
        return 1 - FIRST_CAP
    excess = sum(peaks[:count]) - count * peaks[count]
    exponent = max(math.log(count / len(episodes) / risk), 0) / count
    return min(peaks[count] + excess * math.expm1(exponent), max(peaks[count] + excess * exponent, 1 - FIRST_CAP))
