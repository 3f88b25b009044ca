"""Every step that was taken, and the outcome of every episode."""

from typing import NamedTuple

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, domain, entry
from scbf.filters import RiskFilter
from scbf.filters._internal import Step
from scbf.identification import Transitions
from scbf.identification._internal import ages, take
from ._inferred import Inferred
from ._seeds import Seeds

_FITTED_NUMBERS, _LEAST_FITTED = 240_000, 30_000
"""A fit takes the rows that hold this many numbers, and at least this many rows."""
_MOST_NUMBERS = 2**24
"""That are held in memory, which makes 128 MB."""
_BLOCK = 50
"""Rows are left out in stretches of this many, since delays and sensors show only in unbroken ones."""
_NEIGHBOUR, _NEIGHBOURS_AMONG = 10, 5000
"""How rarely a place is visited is measured by the distance to this neighbour, among about this many stretches."""
_STARTS = 256
"""The starts of so many of the latest episodes are kept."""
_USUAL = 0.99
"""A point is new if its Mahalanobis distance is beyond this quantile of the data's."""


class Episode(NamedTuple):
    """One episode behind a learning wrapper.

    Attributes:
        steps: Its length.
        reward: The sum of the environment's rewards.
        failed: Whether it left the safe set.
        certified: Whether all of it was under a certificate.
        changed: The share of its steps on which the agent's action was not the one applied.
        region: The share of the safe set in which the filter let the agent move, or 0 if there was none. With a
            network, the mean share of the way to a boundary.
    """

    steps: int
    reward: float
    failed: bool
    certified: bool
    changed: float
    region: float


class Outcome(NamedTuple):
    """An episode that has just been closed, for a builder.

    Attributes:
        layouts: Where each row's step ended, shape (rows, entries, parameters).
        covered: Whether a certificate covered any of it.
        broken: Whether it then left the region.
        whole: Whether it ran to its end, and was not cut short by a reset.
        shield: The filter that it ran behind.
        number, oldest: Its place in the order in which episodes began, and that of the oldest one that is still open.
    """

    episode: Episode
    rows: Array
    layouts: Array
    covered: bool
    broken: bool
    whole: bool
    shield: RiskFilter | None
    number: float
    oldest: float


class OpenEpisodes:
    """The running totals of each plant's episode. ``region`` is as in ``Episode``."""

    def __init__(self, count: int) -> None:
        self.totals, self.latest, self.region = np.zeros((6, count)), np.ones((6, count)), np.zeros(count)

    @property
    def begun(self) -> Flags:
        begun: Flags = self.totals[0] > 0
        return begun

    def add(self, step: Step, real: Flags, covered: Flags, broken: Flags) -> None:
        """A ``broken`` step was covered, and left the region. Its episode was certified, whatever steps follow."""
        uncovered = ~covered & (self.totals[5] == 0)
        latest = self.latest
        latest[1], latest[2], latest[3] = step.rewards, np.logical_not(step.safe), uncovered
        latest[4], latest[5] = step.intervened, broken
        np.add(self.totals, latest, out=self.totals, where=real)

    def close(self, plant: int) -> tuple[Episode, bool, bool]:
        """The episode, whether a certificate covered any of it, and whether it then left the region."""
        steps, reward, unsafe, uncovered, changed, broken = self.totals[:, plant].tolist()
        self.totals[:, plant] = 0
        episode = Episode(int(steps), reward, unsafe > 0, not uncovered, changed / steps, float(self.region[plant]))
        return episode, uncovered < steps, broken > 0


class Record:
    """A row is ``[x, u, d, x_next]``. Those of an episode join the rest when it ends.

    Attributes:
        rows: How many there have been.
        latest: The last that joined.
        complete: The row from which all are still held. Memory is bounded by thinning those before.
        numbers: Of the rows before it that are held.
        since: The first row that is still believed.
        starts: The state (n,) and the layout (entries, parameters) with which each of the latest episodes began.
        started: How many of those there have been.
        entries: The most that a layout has had.
    """

    def __init__(self, problem: Problem, count: int, seeds: Seeds, inferred: Inferred) -> None:
        self.problem, self.seeds, where = problem, seeds, domain(problem)
        self.box = np.where(where.wraps | inferred.free_edges(problem), [[-np.inf], [np.inf]], where.box)
        self.inferred = inferred
        self.cuts = np.cumsum([len(problem.states), len(problem.inputs), len(problem.disturbances)])
        self.width = int(self.cuts[-1] + self.cuts[0])
        self.blocks, self.rows, self.since = [np.zeros((0, self.width))], 0, 0
        self.complete, self.numbers, self.latest = 0, np.zeros(0, dtype=np.int64), self.blocks[0]
        self.open, self.filled = np.zeros((count, 1, self.width)), np.zeros(count, dtype=np.int64)
        self.episodes: list[Episode] = []
        self.starts: list[tuple[Array, Array]] = []
        self.layouts: list[list[Array]] = [[] for _ in range(count)]
        self.started = self.entries = 0

    def usable(self, rows: Array) -> Flags:
        """Judged by where a step starts, since leaving steps out by where they end would bias the noise."""
        x = rows[:, : self.cuts[0]]
        usable: Flags = ((x >= self.box[0]) & (x <= self.box[1])).all(axis=1) & np.isfinite(rows).all(axis=1)
        return usable

    def begin(self, x: Array, layouts: Array) -> None:
        """Episodes start at these states."""
        self.starts = [*self.starts, *zip(x.copy(), layouts.copy(), strict=True)][-_STARTS:]
        self.started += len(x)
        self._count_entries(layouts)

    def add(self, steps: Array, layouts: Array, real: Flags) -> None:
        """A row for each environment, and the layouts in which those steps ended."""
        if self.problem.parameters:
            for plant in np.flatnonzero(real).tolist():
                self.layouts[plant].append(layouts[plant, None])
        if self.filled.max() == self.open.shape[1]:
            self.open = np.concatenate([self.open, np.zeros_like(self.open)], axis=1)
        self.open[np.arange(len(steps)), self.filled] = steps
        self.filled += real

    def set_aside(self, plant: int) -> Array:
        """Have the rows so far of an open episode join the rest. Gives their layouts."""
        rows, self.filled[plant] = self.open[plant, : self.filled[plant]], 0
        seen, self.layouts[plant], usable = self.layouts[plant], [], self.usable(rows)
        layouts = entry.stacked(seen) if seen else domain(self.problem).parameters.none(len(rows))
        self.extend(rows[usable])
        self._count_entries(layouts)
        return layouts[usable]

    def close(self, plant: int, episode: Episode) -> Array:
        """Gives the layouts of the rows that join."""
        self.seeds.spend(plant)
        self.episodes.append(episode)
        return self.set_aside(plant)

    def _count_entries(self, layouts: Array) -> None:
        self.entries = int((~np.isnan(layouts).all(axis=2)).sum(axis=1).max(initial=self.entries))

    def extend(self, rows: Array) -> None:
        self.blocks.append(rows)
        self.rows, self.latest = self.rows + len(rows), rows
        if (len(self.numbers) + self.rows - self.complete) * self.width > _MOST_NUMBERS:
            self._thin()

    def table(self) -> Array:
        self.blocks = [np.concatenate(self.blocks)]
        return self.blocks[0]

    def rows_from(self, first: int) -> Array:
        """Those that are still held. Those of the last episode are at hand without joining all the others."""
        return self.latest if self.rows - first == len(self.latest) else self.table()[self._place(first) :]

    def _place(self, row: int) -> int:
        """In the table, of the first row from this one on that is still held."""
        return int(np.searchsorted(self.numbers, row)) + max(row - self.complete, 0)

    def _thin(self) -> None:
        """Keep the later half of the bound whole, and a quarter of it for the most rarely visited rows before."""
        most, table = _MOST_NUMBERS // self.width, self.table()
        complete = max(self.rows - most // 2, self.complete)
        numbers = np.r_[self.numbers, np.arange(self.complete, complete)]
        kept = rarest(self._transitions(table[: len(numbers)]), most // 4)
        self.blocks = [np.concatenate([table[: len(numbers)][kept], table[len(numbers) :]])]
        self.numbers, self.complete = numbers[kept], complete

    def is_new(self, points: Array, rows: int) -> bool:
        """Whether any of these states and inputs lies beyond those of the believed rows up to ``rows``."""
        seen = self.table()[self._place(self.since) : self._place(rows), : self.cuts[1]]
        middle, spread = seen.mean(axis=0), np.maximum(seen.std(axis=0), 1e-300)
        seen, points = (seen - middle) / spread, (points - middle) / spread
        metric = np.linalg.pinv(seen.T @ seen / len(seen), hermitian=True)
        usual, distances = (((part @ metric) * part).sum(axis=1) for part in (seen, points))
        beyond = ((points < seen.min(axis=0)) | (points > seen.max(axis=0)))[:, : self.cuts[0]]
        return bool(beyond.any() or (distances > np.quantile(usual, _USUAL)).any())

    def transitions(self, first: int) -> Transitions:
        return self._transitions(self.rows_from(first))

    def _transitions(self, rows: Array) -> Transitions:
        problem, (x, u, d, x_next) = self.problem, np.split(rows, self.cuts, axis=1)
        periods = {name: float(np.ptp(problem.states[name])) for name in problem.periodic}
        return Transitions(
            x, u, x_next, dt=problem.dt, states=problem.states, inputs=problem.inputs, periods=periods, d=d,
            disturbances=problem.disturbances,
        )  # fmt: skip


def subsample(data: Transitions) -> Transitions:
    """As many rows as are quick to fit."""
    most = max(_FITTED_NUMBERS // (len(data.states) + len(data.inputs)), _LEAST_FITTED)
    return data if len(data) <= most else take(data, rarest(data, most))


def rarest(data: Transitions, most: int) -> Flags:
    """Up to so many rows. An agent spends most steps in one place, so rarely visited ones come first."""
    from scipy.spatial import KDTree

    if len(data) <= most:
        return np.ones(len(data), dtype=bool)
    heads = ages(data) % _BLOCK == 0
    x = data.x[heads] / np.maximum(data.x.std(axis=0), 1e-300)
    others = x[:: 1 + len(x) // _NEIGHBOURS_AMONG]
    sparsity = KDTree(others).query(x, k=[_NEIGHBOUR], eps=0.5)[0][:, 0] + 1e-9
    order = np.argsort(np.random.default_rng(0).exponential(size=len(x)) / sparsity**3)
    block = np.cumsum(heads) - 1
    return np.isin(block, order[np.cumsum(np.bincount(block)[order]) <= most])
