"""A fit of the plant near its operating point, which is usable from the first few steps. It certifies nothing.

Each state's step is a Bayesian regression on the offsets, the inputs and their products. The noise, and the size of
the coefficients, are those that make the steps so far most likely.
"""

import itertools
import math

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array
from .operating_point import OperatingPoint

LONGEST_DELAY = 8
_RATIOS = np.logspace(-9, 3, 25)[:, None]
"""Of the noise's variance to that of a coefficient."""
_USUAL, _SPREAD = 0.1, 1.5
"""A coefficient's size before any step is seen, and the standard deviation of the logarithm of that."""
_CURVED, _FEW_STATES = 0.3, 6
"""The size of a product of two states beside the other terms. With more states than this, there are none."""
_PLACED = 0.1
"""The same for a state that entries constrain. Each episode is held at another value of it, far from the data."""
_MOST_PRODUCTS = 150
"""With more products of a state and an input than this, a step's fit would be slow, and gains are held constant."""
_CHANCE, _PATIENT = 3.0, 150
"""A slope counts half when its square is this many variances, once so many steps show that there is time to wait."""
_NEARBY = 0.5
"""A step this share of the room away from the operating point counts half."""
_DELAY_PRICE = 6.0
"""The log odds by which another delay must beat the present one."""
_FIRST_DELAY_SEARCH, _DELAY_SEARCHES = 12.0, 1.25
"""The delay is first sought with so many rows, and again whenever they have grown by this factor."""
_MOST_ROWS = 5000
"""Later steps add little to a local fit, and are not taken in."""
_POINTS_A_TERM = 20
"""With so many a rough model is sampled."""


class LocalModel:
    """The factors of its terms are 1, the offsets, the cosines of those that are angles, the inputs, and any
    disturbances. It predicts as if those stayed as near to 0 as their bounds allow.

    Attributes:
        rows: How many steps it has seen.
        delay: The steps until an input acts, as far as they show.
    """

    def __init__(self, point: OperatingPoint, dt: float, rough: Model | None) -> None:
        self.point, self.angles, n = point, np.flatnonzero(point.where.wraps), len(point.half)
        states = range(1, 1 + n + len(self.angles))
        self.inputs = slice(states.stop, states.stop + point.directions.size)
        self.size = self.inputs.stop + point.where.disturbance_box.shape[1]
        gains = list(itertools.product(states, range(self.size)[self.inputs]))
        pairs = [(0, k) for k in range(self.size)] + (gains if len(gains) <= _MOST_PRODUCTS else [])
        curved = list(itertools.combinations_with_replacement(states, 2)) if n <= _FEW_STATES else []
        self.left, self.right = np.array(pairs + curved).T
        self.scales, self.total = np.r_[np.ones(len(pairs)), np.full(len(curved), _CURVED)], np.zeros(n)
        placing = 1 + np.flatnonzero(point.where.parameters.exposed)
        self.scales *= _PLACED ** np.isin([self.left, self.right], placing).sum(axis=0)
        self.calm = np.clip(0.0, *point.where.disturbance_box)
        self.prior = np.zeros((len(self.left), n)) if rough is None else self._resembling(rough, dt)
        self.delay = min(rough.delay, LONGEST_DELAY) if rough else 0
        self.steps: list[tuple[Array, Array, Array, Array]] = []
        self.rows, self.due, self.gram = 0, _FIRST_DELAY_SEARCH, np.zeros((len(self.left) + n,) * 2)
        self._solve()

    def learn(self, x: Array, sent: Array, d: Array, x_next: Array) -> None:
        """``sent`` has the directions of each step and of those before it: (rows, LONGEST_DELAY + 1, m)."""
        if not len(x) or self.rows >= _MOST_ROWS:
            return
        disturbances = 2 * (d - self.calm) / np.ptp(self.point.where.disturbance_box, axis=0)
        step = self.point.offsets(x), sent, disturbances, self.point.shortest((x_next - x) / self.point.half)
        self.steps.append(step)
        self.rows, self.total = self.rows + len(x), self.total + step[0].sum(axis=0)
        if self.rows < self.due:
            self.gram += self._gram(*step, self.delay)
        else:
            self._find_delay()
        self._solve()

    def step(self, offsets: Array, directions: Array) -> Array:
        """The mean change of each offset."""
        change: Array = self._terms(offsets, directions) @ self.values
        return change

    def slopes(self, offsets: Array, directions: Array) -> tuple[Array, Array, Array]:
        """Those of a step in the offsets (batch, n, n) and the inputs (batch, n, m), and the variance of the latter.

        A regulator would lean hard on a slope that is mere chance. So the slope amid the data, and its change from
        there to here, each count only as far as they stand out.
        """
        n, sides, middle = offsets.shape[1], np.arange(len(self.left)), self.total / max(self.rows, 1)
        offsets, directions = np.vstack([middle, offsets]), np.vstack([0 * directions[0], directions])
        factors = self._factors(offsets, directions)
        terms = np.zeros((len(factors), factors.shape[1], len(sides)))
        terms[:, self.left, sides] = factors[:, self.right] * self.scales
        terms[:, self.right, sides] += factors[:, self.left] * self.scales
        for k, i in enumerate(self.angles):
            turn = math.pi * offsets[:, i, None]
            terms[:, 1 + i] = terms[:, 1 + i] * np.cos(turn) + terms[:, 1 + n + k] * np.sin(turn)
        terms[1:] -= terms[0]
        slopes, variances = (
            (terms @ self.values).swapaxes(1, 2),
            ((terms @ self.axes) ** 2 @ self.variances).swapaxes(1, 2),
        )
        slopes *= slopes**4 / (slopes**4 + (_CHANCE * min(self.rows / _PATIENT, 1) * variances) ** 2 + 1e-300)
        slopes, variances = slopes[0] + slopes[1:], variances[0] + variances[1:]
        return slopes[..., 1 : 1 + n], slopes[..., self.inputs], variances[..., self.inputs]

    def _find_delay(self) -> None:
        """By the evidence for each, on all the steps so far."""
        offsets, sent, disturbances, changes = (np.concatenate(part) for part in zip(*self.steps, strict=True))
        grams = [self._gram(offsets, sent, disturbances, changes, delay) for delay in range(LONGEST_DELAY + 1)]
        # A state that the inputs do not move would favour whichever delay gives the dullest terms.
        idle = self._gram(offsets, 0 * sent, disturbances, changes, 0)
        unmoved, *moved = (self._evidence(gram)[0].max(axis=0) for gram in (idle, *grams))
        odds = np.logaddexp(moved, unmoved).sum(axis=1)
        self.delay = int(np.argmax(odds - _DELAY_PRICE * (np.arange(len(odds)) != self.delay)))
        self.steps, self.gram, self.due = (
            [(offsets, sent, disturbances, changes)],
            grams[self.delay],
            _DELAY_SEARCHES * self.rows,
        )

    def _factors(self, offsets: Array, directions: Array, disturbances: Array | None = None) -> Array:
        factors, turns = np.zeros((len(offsets), self.size)), math.pi * offsets[:, self.angles]
        factors[:, 0], factors[:, 1 : 1 + offsets.shape[1]], factors[:, self.inputs] = 1, offsets, directions
        factors[:, 1 + self.angles] = np.sin(turns) / math.pi
        factors[:, 1 + offsets.shape[1] : self.inputs.start] = (1 - np.cos(turns)) / math.pi
        factors[:, self.inputs.stop :] = 0 if disturbances is None else disturbances
        return factors

    def _terms(self, offsets: Array, directions: Array, disturbances: Array | None = None) -> Array:
        factors = self._factors(offsets, directions, disturbances)
        terms: Array = factors[:, self.left] * factors[:, self.right] * self.scales
        return terms

    def _gram(self, offsets: Array, sent: Array, disturbances: Array, changes: Array, delay: int) -> Array:
        terms = self._terms(offsets, sent[:, delay], disturbances)
        table = np.hstack([terms, changes - terms @ self.prior])
        table /= 1 + (np.abs(offsets / self.point.room).max(axis=1, keepdims=True) / _NEARBY) ** 2
        return table.T @ table

    def _evidence(self, gram: Array) -> tuple[Array, Array, Array, Array, Array]:
        """For each ratio and state, the log odds and the noise's variance. Then the terms' spectrum, axes and loads."""
        size, rows = len(self.left), max(self.rows, 1)
        spectrum, axes = np.linalg.eigh(gram[:size, :size])
        spectrum, loads, totals = np.maximum(spectrum, 0), axes.T @ gram[:size, size:], np.diag(gram)[size:]
        noise = np.maximum(totals - (1 / (spectrum + _RATIOS)) @ loads**2, 1e-10 * totals + 1e-16) / rows
        surprise = (np.log(noise / _RATIOS / _USUAL**2) / 2 / _SPREAD) ** 2
        odds = -(rows * np.log(noise) + np.log1p(spectrum / _RATIOS).sum(axis=1, keepdims=True) + surprise) / 2
        return odds, noise, spectrum, axes, loads

    def _solve(self) -> None:
        odds, noise, spectrum, self.axes, loads = self._evidence(self.gram)
        best = odds.argmax(axis=0)
        shrunk = 1 / (spectrum[:, None] + _RATIOS[best, 0])
        self.values = self.prior + self.axes @ (loads * shrunk)
        self.variances = shrunk * noise[best, np.arange(len(best))] if self.rows else np.full_like(shrunk, _USUAL**2)

    def _resembling(self, model: Model, dt: float) -> Array:
        """The coefficients that mimic a model near the operating point."""
        rng, point, size = np.random.default_rng(0), self.point, len(self.left)
        offsets = np.minimum(point.room, 1) * rng.uniform(-_NEARBY, _NEARBY, (_POINTS_A_TERM * size, len(point.half)))
        directions = rng.uniform(-1, 1, (len(offsets), point.directions.size))
        x, d = point.x + offsets * point.half, self.calm
        steps = (
            np.nan_to_num(model.drift(x, point.directions.inputs(directions), d), posinf=0, neginf=0) * dt / point.half
        )
        values: Array = np.linalg.lstsq(self._terms(offsets, directions), steps, rcond=1e-6)[0]
        return values
