"""Maximum likelihood of the drift and the noise together, by Fisher scoring on a Kalman filter's innovations.

This is the prediction-error method. Each term is taken at the filter's estimate of the state, which depends on the
past alone, so neither a sensor's errors nor feedback bias its coefficient.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, compile_tape
from scbf.core._symbolic import Fit, sde
from ..._transitions import Transitions, ages
from ..kalman.filter import Kalman, Linearised, Noise
from ..regression.basis import Basis
from ..regression.linear import Regression, blocks, positive_definite, triangle

_ROUNDS = 20
_CLUSTER = 25
"""Rows whose scores are summed, since under heavy tails their squares are not independent."""


class Unknown(NamedTuple):
    """An entry of one field of a :class:`Noise`."""

    field: str
    place: tuple[int, ...]


class Likelihood:
    """The estimates, and the slopes of the likelihood there.

    Attributes:
        drifts: The terms of each state that are fitted, beside the ``known`` drift.
        unknowns: What is fitted of the ``noise``.
        kalman: The filter at the estimates.
    """

    def __init__(self, data: Transitions, known: Model, drifts: Sequence[Fit], noise: Noise, shape: Array) -> None:
        self.data, self.known, self.drifts, self.noise, self.shape = data, known, list(drifts), noise, shape
        self.unknowns: list[Unknown] = []
        self.step = float(np.median(data.dt))
        self.fades = math.log(self.step / 2), math.log(10 * self.step * (ages(data).max() + 1))
        self.least_process = 1e-8 * noise.process
        self._linearise(data.x)

    def maximise(self, tolerance: float = 0.1) -> None:
        """Step until less than ``tolerance`` is left to gain in the deviance."""
        from scipy.optimize import lsq_linear

        for _ in range(_ROUNDS):
            self._linearise(self.kalman.states())
            reduced, size = self._differentiate(), len(self.owners)
            lengths = np.maximum(np.linalg.norm(reduced[:, :-1], axis=0), 1e-150)
            room = np.array([(-np.inf, np.inf)] * size + [self._room(each) for each in self.unknowns]).T
            design = np.vstack([reduced[:, :-1] / lengths, 1e-7 * np.eye(len(lengths))])
            target = np.r_[reduced[:, -1], np.zeros(len(lengths))]
            move = lsq_linear(design, target, (room[0] * lengths - 1e-12, room[1] * lengths), method="bvls").x
            promised = target @ target - np.sum((target - design @ move) ** 2)
            if promised < tolerance or self._advance(np.clip(move / lengths, room[0], room[1])) < tolerance:
                return

    def errors(self, held: str = "") -> dict[Unknown, float]:
        """Standard errors of the unknowns, by the sandwich where that is wider. The field ``held`` is fixed."""
        size, white = len(self.owners), self.kalman.white
        kept = [*range(size), *(size + i for i, each in enumerate(self.unknowns) if each.field != held)]
        lengths = np.maximum(np.linalg.norm(self.reduced[:, kept], axis=0), 1e-150)
        scaled = self.reduced[:, kept] / lengths
        inverse = np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(kept)))
        scores = np.einsum("kic,ki->kc", self.means, white)
        scores[:, size:] += np.einsum("kic,ki->kc", self.spreads, (white**2 - 1) / math.sqrt(2))
        sums = np.add.reduceat(scores[:, kept] / lengths, np.arange(0, len(scores), _CLUSTER))
        errors = np.sqrt(np.maximum(np.diag(inverse), np.sum((sums @ inverse) ** 2, axis=0))) / lengths
        return {self.unknowns[i - size]: float(error) for i, error in zip(kept[size:], errors[size:], strict=True)}

    def regression(self, state: int, basis: Basis) -> Regression:
        """For one state's terms, with all else that is fitted integrated out."""
        own = np.r_[self.owners == state, np.zeros(len(self.unknowns), dtype=bool)]
        features = self.response(state, basis(self.line.points))
        target = self.kalman.white + self.means[:, :, own] @ self.drifts[state].values
        others, size = int((~own).sum()), len(basis)
        tables = (
            np.dstack([self.means[r][:, :, ~own], features[r], target[r]]).reshape(-1, others + size + 1)
            for r in blocks(len(target), others + size)
        )
        reduced = triangle(itertools.chain([self._padded(others - len(self.unknowns), size)], tables))
        effective_rows = max(round(float(np.sum(self.kalman.white**2))), 2 * size)  # a state with no noise adds none
        return Regression.of(basis.terms, reduced[others:, others:], effective_rows)

    def response(self, state: int, rates: Array) -> Array:
        """What each column of ``rates``, added to one state's rate, does to the white innovations."""
        table = np.zeros((len(rates), len(self.drifts), rates.shape[1]))
        table[:, state] = rates * self.data.dt[:, None]
        return self.kalman.whiten(table)

    def value(self, unknown: Unknown) -> float:
        """A fade is fitted by its logarithm."""
        value = float(getattr(self.noise, unknown.field)[unknown.place])
        return math.log(value) if unknown.field == "fade" else value

    def set(self, unknown: Unknown, value: float) -> None:
        self.noise = _changed(self.noise, unknown, value)

    def _linearise(self, x: Array) -> None:
        self.owners = np.repeat(np.arange(len(self.drifts)), [len(fit.terms) for fit in self.drifts])
        tape = compile_tape([term for fit in self.drifts for term in fit.terms], sde(self.known).variables)
        self.placed = np.eye(len(self.drifts))[self.owners]
        weights = self.placed * np.concatenate([fit.values for fit in self.drifts])[:, None]

        def rate(points: Array) -> Array:
            return sde(self.known).drift_tape(points) + tape(points) @ weights

        self.line = Linearised(rate, self.data, x, self.shape, self.noise.sensor)
        self.features = tape(self.line.points) * self.data.dt[:, None]
        self.kalman = Kalman(self.line, self.noise)

    def _differentiate(self) -> Array:
        """A Gaussian's score and information are those of two regressions: of its innovations, and of their squares."""
        base, size = self.kalman, len(self.owners)
        self.means = np.empty((*base.variances.shape, size + len(self.unknowns)))
        self.means[:, :, :size] = base.whiten(np.ascontiguousarray(self.features[:, None] * self.placed.T))
        self.spreads = np.empty((*base.variances.shape, len(self.unknowns)))
        root, white = np.sqrt(base.variances), base.white
        for i, unknown in enumerate(self.unknowns):
            nudge = 1e-5 * self._scale(unknown)
            near = Kalman(self.line, _changed(self.noise, unknown, self.value(unknown) + nudge))
            self.means[:, :, size + i] = (base.innovations - near.innovations) / (root * nudge)
            self.spreads[:, :, i] = np.log(near.variances / base.variances) / (math.sqrt(2) * nudge)
        self.squares = triangle(_tables(self.spreads, (white**2 - 1) / math.sqrt(2)))[:-1]
        self.reduced = triangle(itertools.chain([self._padded(size, 0)], _tables(self.means, white)))
        if not np.isfinite(self.reduced).all():
            raise np.linalg.LinAlgError("the filter diverges")
        return self.reduced

    def _padded(self, before: int, after: int) -> Array:
        """The regression of the squares, among columns that do not enter it."""
        zeros = np.zeros((len(self.squares), before)), np.zeros((len(self.squares), after))
        return np.hstack([zeros[0], self.squares[:, :-1], zeros[1], self.squares[:, -1:]])

    def _advance(self, move: Array) -> float:
        """Take as much of a step as helps. Returns what the deviance gains."""
        size, before = len(self.owners), self.kalman.deviance
        for share in (1.0, 0.5, 0.2, 0.05, 0.01):
            noise = self.noise
            for unknown, change in zip(self.unknowns, share * move[size:], strict=True):
                noise = _changed(noise, unknown, self.value(unknown) + change)
            trial = Kalman(self.line, noise, self.line.misses - (self.features * share * move[:size]) @ self.placed)
            if (gain := before - trial.deviance) > 0:
                self.noise, self.kalman = noise, trial
                for i, fit in enumerate(self.drifts):
                    self.drifts[i] = dataclasses.replace(fit, values=fit.values + share * move[:size][self.owners == i])
                return gain
        return 0.0

    def _scale(self, unknown: Unknown) -> float:
        if unknown.field in ("fade", "correlation"):
            return 1.0
        usual = float(np.median(self.kalman.variances[:, unknown.place[0]]))
        power = {"sensor": 0, "process": 1, "push": 2}[unknown.field]
        return self.value(unknown) + 1e-3 * usual / self.step**power

    def _room(self, unknown: Unknown) -> tuple[float, float]:
        value = self.value(unknown)
        if unknown.field == "fade":
            return min(max(self.fades[0] - value, -1.0), 0.0), max(min(self.fades[1] - value, 1.0), 0.0)
        # A push shrinks by steps, since at 0 its fade would be lost for good.
        least = {
            "correlation": -1.0,
            "push": 0.1 * value,
            "process": self.least_process[unknown.place[0]],
            "sensor": 0.0,
        }
        return min(least[unknown.field] - value, 0.0), 1 - value if unknown.field == "correlation" else np.inf


def _changed(noise: Noise, unknown: Unknown, value: float) -> Noise:
    values = getattr(noise, unknown.field).copy()
    if unknown.field == "correlation":
        values[unknown.place] = values[unknown.place[::-1]] = value
        values = positive_definite(values, 1e-9)
    else:
        values[unknown.place] = math.exp(value) if unknown.field == "fade" else max(value, 0.0)
    return dataclasses.replace(noise, **{unknown.field: values})


def _tables(features: Array, target: Array) -> Iterator[Array]:
    for r in blocks(len(target), features.shape[2] + 1):
        yield np.dstack([features[r], target[r]]).reshape(-1, features.shape[2] + 1)
