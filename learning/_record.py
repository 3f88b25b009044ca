"""Every step that was taken, and the outcome of every episode."""

from typing import NamedTuple

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, domain
from scbf.identification import Transitions
from scbf.identification._internal import ages, take

_FITTED_NUMBERS, _LEAST_FITTED = 240_000, 30_000
_BLOCK = 50
"""Rows are left out in stretches of this many, since delays and sensors show only in unbroken ones."""


class Episode(NamedTuple):
    """One episode behind a learning wrapper.

    Attributes:
        steps: Its length.
        reward: The sum of the environment's rewards.
        failed: Whether it left the safe set.
        certified: Whether all of it was under a certificate.
        changed: The share of its steps on which the agent's action was not the one applied.
        region: The share of the safe set in which the filter let the agent move, or 0 if there was none.
    """

    steps: int
    reward: float
    failed: bool
    certified: bool
    changed: float
    region: float


class Record:
    """A row is ``[x, u, d, x_next]``. Those of an episode join the rest when it ends.

    Attributes:
        rows: How many there are.
        since: The first row that is still believed.
    """

    def __init__(self, problem: Problem, count: int) -> None:
        self.problem, where = problem, domain(problem)
        self.box = np.where(where.wraps, [[-np.inf], [np.inf]], where.box)
        self.cuts = np.cumsum([len(problem.states), len(problem.inputs), len(problem.disturbances)])
        self.blocks, self.rows, self.since = [np.zeros((0, self.cuts[-1] + self.cuts[0]))], 0, 0
        self.open, self.filled = np.zeros((count, 64, self.blocks[0].shape[1])), np.zeros(count, dtype=np.int64)
        self.episodes: list[Episode] = []

    def usable(self, x: Array, x_next: Array) -> Flags:
        """Judged by where a step starts, since leaving steps out by where they end would bias the noise."""
        usable: Flags = ((x >= self.box[0]) & (x <= self.box[1]) & np.isfinite(x_next)).all(axis=1)
        return usable

    def add(self, steps: Array, real: Flags) -> None:
        """A row for each environment."""
        if self.filled.max() == self.open.shape[1]:
            self.open = np.concatenate([self.open, np.zeros_like(self.open)], axis=1)
        self.open[np.arange(len(steps)), self.filled] = steps
        self.filled += real

    def set_aside(self, plant: int) -> None:
        """Have the rows so far of an open episode join the rest."""
        rows, self.filled[plant] = self.open[plant, : self.filled[plant]], 0
        self.extend(rows[self.usable(rows[:, : self.cuts[0]], rows[:, self.cuts[-1] :])])

    def extend(self, rows: Array) -> None:
        self.blocks.append(rows)
        self.rows += len(rows)

    def table(self) -> Array:
        self.blocks = [np.concatenate(self.blocks)]
        return self.blocks[0]

    def is_new(self, points: Array, rows: int) -> bool:
        """Whether any of these states and inputs lies beyond those of the believed rows up to ``rows``."""
        seen = self.table()[self.since : rows, : self.cuts[1]]
        middle, spread = seen.mean(axis=0), np.maximum(seen.std(axis=0), 1e-300)
        seen, points = (seen - middle) / spread, (points - middle) / spread
        metric = np.linalg.pinv(seen.T @ seen / len(seen), hermitian=True)
        usual, distances = (((part @ metric) * part).sum(axis=1) for part in (seen, points))
        beyond = ((points < seen.min(axis=0)) | (points > seen.max(axis=0)))[:, : self.cuts[0]]
        return bool(beyond.any() or (distances > np.quantile(usual, 0.99)).any())

    def transitions(self, first: int) -> Transitions:
        problem, (x, u, d, x_next) = self.problem, np.split(self.table()[first:], self.cuts, axis=1)
        periods = {name: float(np.ptp(problem.states[name])) for name in problem.periodic}
        return Transitions(
            x, u, x_next, dt=problem.dt, states=problem.states, inputs=problem.inputs, periods=periods, d=d,
            disturbances=problem.disturbances,
        )  # fmt: skip


def subsample(data: Transitions) -> Transitions:
    """As many rows as are quick to fit. An agent spends most steps in one place, so rarely visited ones come first."""
    from scipy.spatial import KDTree

    most = max(_FITTED_NUMBERS // (len(data.states) + len(data.inputs)), _LEAST_FITTED)
    if len(data) <= most:
        return data
    heads = ages(data) % _BLOCK == 0
    x = data.x[heads] / np.maximum(data.x.std(axis=0), 1e-300)
    others = x[:: 1 + len(x) // 5000]
    loneliness = KDTree(others).query(x, k=[10], eps=0.5)[0][:, 0] + 1e-9
    order = np.argsort(np.random.default_rng(0).exponential(size=len(x)) / loneliness**3)
    block = np.cumsum(heads) - 1
    return take(data, np.isin(block, order[np.cumsum(np.bincount(block)[order]) <= most]))
