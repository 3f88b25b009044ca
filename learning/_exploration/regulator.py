"""Hold a plant whose states have no known scale, by doing nothing, or else by a regulator on a linear fit."""

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, Indices, cost_to_go, feedback
from scbf.identification import Transitions
from scbf.identification._internal import ages
from .anchors import Anchors
from .commands import Modulator
from .operating_point import OperatingPoint

_NEAREST, _FALLING = 1 / 3, 3
"""The fit rests on this share of the rows. Beyond them, a row's weight falls by this power of its squared distance."""
_EFFORT, _GENTLE, _DISCOUNT, _DOUBLINGS = 0.1, 10.0, 0.99, 7
"""An input costs the first, and the second times its effect: a regulator that acts at once needs an exact fit."""
_FIRST_DITHER, _DITHERS, _LEG = 0.1, (0.02, 0.6), 20
_CALM, _RASH, _LOUDER, _QUIETER = 0.3, 0.5, 1.2, 0.6
"""After a leg whose exposure stayed under the first, or passed the second, the dither changes by these factors."""
_DRIFTING = 0.6
"""The exposure which shows that doing nothing is not safe. The regulator's own effort counts as 1 at this level."""
_MOST_ROWS, _EAGER_ROWS = 2000, 100


class Regulator:
    """An explorer for a network. It needs no ranges of the states, and it is quick for any number of them.

    Its fit takes each plant's states as if its anchor were the operating point.

    Attributes:
        boldness: The size of its dither, in directions.
        relieves: Whether the regulator acts, since the plant has shown that it is not safe at rest.
    """

    def __init__(self, problem: Problem, point: OperatingPoint, count: int) -> None:
        self.point, self.directions, self.sent = point, point.directions, np.zeros((count, len(problem.inputs)))
        self.anchors, self.modulator = Anchors(point, count), Modulator(point.directions, count)
        self.idle, self.relieves = point.directions.idle, False
        self.start_again(None)

    def start_again(self, rough: Model | None) -> None:
        self.rows: list[Array] = []
        self.law: Array | None = None
        self.boldness, self.peak, self.steps = _FIRST_DITHER, 0.0, 0
        self.anchors.release()

    def study(self, data: Transitions) -> None:
        shift = np.zeros_like(data.x)
        if (exposed := self.anchors.parameters.exposed).any():  # each run of steps was anchored where it began
            shift = exposed * (data.x[np.arange(len(data)) - ages(data)] - self.point.x)
        self._take(*(part[:_MOST_ROWS] for part in (data.x - shift, self.directions.of(data.u), data.x_next - shift)))

    def begin(self, fresh: Flags) -> None:
        self.law = None
        self.anchors.release(fresh)
        self.modulator.begin(fresh)

    def remember(self, u: Array) -> None:
        self.sent = self.directions.of(u)

    def learn(self, x: Array, d: Array, x_next: Array, rows: Flags) -> None:
        shift = self.anchors.x - self.point.x
        self._take((x - shift)[rows], self.sent[rows], (x_next - shift)[rows])

    def failed(self) -> None:
        self.relieves = True

    def hold(self, x: Array, layouts: Array, rows: Flags, rng: np.random.Generator) -> Array:
        self.anchors.follow(x, layouts, rows)
        exposure = float((1 - self.anchors.shares(x[rows], layouts, rows)).max(initial=0))
        x, (n, m) = (x - (self.anchors.x - self.point.x))[rows], (x.shape[1], len(self.idle))
        self.relieves, self.steps = self.relieves or exposure > _DRIFTING, self.steps + 1
        stale = self.law is None or len(self.rows) < _EAGER_ROWS or self.steps % _LEG == 0
        if self.relieves and stale and len(self.rows) > n + m + 2:
            states, pushes, ends = np.split(np.array(self.rows), [n, n + m], axis=1)
            self.law = linear_regulator(states, pushes, ends, self.point.x)
        push = self.idle if self.law is None else x @ self.law[:-1] + self.law[-1]
        self.peak = max(self.peak, exposure, np.abs(push - self.idle).max() / _DRIFTING)
        if self.steps % _LEG == 0:
            factor = _LOUDER if self.peak < _CALM else _QUIETER if self.peak > _RASH else 1
            self.boldness, self.peak = float(np.clip(factor * self.boldness, *_DITHERS)), 0.0
        return self.modulator(push + self.boldness * rng.uniform(-1, 1, (len(x), m)), rows, rng)

    def _take(self, x: Array, pushes: Array, x_next: Array) -> None:
        self.rows = [*self.rows, *np.hstack([x, pushes, x_next])][-_MOST_ROWS:]
        self.relieves |= bool((1 - self.point.clearances(x_next) / self.point.clear > _DRIFTING).any())


def linear_regulator(x: Array, pushes: Array, x_next: Array, centre: Array) -> Array:
    """A layer from the states to directions: the linear quadratic regulator of a fit to the steps near ``centre``."""
    scale, swing = np.sqrt(((x - centre) ** 2).mean(axis=0)), np.sqrt((pushes**2).mean(axis=0)) + 1e-9
    kept, pairs = np.ptp(x, axis=0) > 0, circles(x)
    kept[pairs[np.arange(len(pairs)), np.abs(centre[pairs]).argmax(axis=1)]] = False  # a cosine is flat at its top
    z, changes, n, m = (x - centre)[:, kept] / scale[kept], (x_next - x)[:, kept] / scale[kept], kept.sum(), len(swing)
    distances = (z**2).sum(axis=1, keepdims=True) + 1e-300
    nearby = np.sort(distances[:, 0])[min(max(n + m + 1, int(_NEAREST * len(z))), len(z) - 1)]
    weights = (1 + distances / nearby) ** -_FALLING
    terms = np.hstack([z, np.ones((len(z), 1)), pushes / swing]) * weights
    fit = np.linalg.solve(terms.T @ terms + 1e-6 * np.eye(n + 1 + m), terms.T @ (changes * weights))
    fit = np.vstack([fit.T, np.zeros(n + 1 + m)])  # one more state stays at 1
    a, b = _DISCOUNT**0.5 * (np.eye(n + 1) + fit[:, : n + 1]), _DISCOUNT**0.5 * fit[:, n + 1 :] / swing
    q, r = np.diag(np.r_[np.ones(n), 0]), np.diag(_EFFORT + _GENTLE * (b**2).sum(axis=0))
    gain = feedback(a, b, cost_to_go(a, b, q, r, _DOUBLINGS, np.array(1e12))[0], r)[0]
    law = np.zeros((len(centre), m))
    law[kept] = -gain[:, :n].T / scale[kept, None]
    return np.vstack([law, -gain[:, n] - centre @ law])


def circles(x: Array) -> Indices:
    """Pairs of states that are the sine and the cosine of one angle, as in many observations. Shape (pairs, 2)."""
    squares, varies = x[:: 1 + len(x) // 100] ** 2, np.ptp(x, axis=0) > 0 if len(x) else False
    paired = (np.abs(squares[:, :, None] + squares[:, None] - 1) < 1e-5).all(axis=0)
    return np.argwhere(np.triu(paired & np.outer(varies, varies), 1))
