"""Hostile episodes: the evidence that checks a computed certificate, and on which a simulated one rests."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import numpy as np

from scbf.core._internal import Array, Flags, Indices, domain
from .._filter import Filter
from .attackers import Attackers, Weaknesses

_CHUNK = 1000
_ESCAPED = -0.5
"""An episode goes on after it fails, to show by how much, until it is this far out."""


class Trials(NamedTuple):
    lowest: Array
    """The least clearance of each constraint in each episode, shape (episodes, constraints)."""
    usual: Array
    """The mean clearance, in the same shape: how far the filter keeps each policy from each edge."""
    infeasible: Array
    """The share of each episode's steps on which the filter could not meet its conditions."""

    @property
    def failed(self) -> Flags:
        return np.asarray(~(self.lowest >= 0).all(axis=1))


class Plants(Protocol):
    """Any source of dynamics and noise."""

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        """The step of ``count`` plants: from states (count, n) and actions (count, m) to the next states."""


class Simulator:
    """Runs any filter on any plants, with a hostile policy for each episode."""

    def __init__(self, plants: Plants, rng: np.random.Generator) -> None:
        self.plants, self.rng = plants, rng

    def run(self, shield: Filter, kinds: Indices, targets: Indices) -> Trials:
        """The split into chunks, each with its own seed, does not depend on the number of cores."""
        chunks = np.array_split(np.arange(len(kinds)), 2 * -(-len(kinds) // (2 * _CHUNK)))
        jobs = [(shield, kinds[c], targets[c], rng) for c, rng in zip(chunks, self.rng.spawn(len(chunks)), strict=True)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            results = list(pool.map(lambda job: self._run(*job), jobs))
        return Trials(*(np.concatenate(parts) for parts in zip(*results, strict=True)))

    def _run(self, shield: Filter, kinds: Indices, targets: Indices, rng: np.random.Generator) -> Trials:
        problem, known = shield.problem, shield if isinstance(shield, Weaknesses) else Weaknesses(shield.problem)
        attackers, advance = Attackers(known, kinds, targets, rng), self.plants.draw(len(kinds), rng)
        x = domain(problem).draw_starts(rng, len(kinds))
        lowest = np.full_like(known.clearance(x), np.inf)
        usual, infeasible = np.zeros_like(lowest), np.zeros(len(kinds))
        for step in range(problem.horizon):
            u, _, feasible = shield(x, attackers(step, x))
            infeasible += ~feasible / problem.horizon
            x_next = advance(x, u)
            clearances = np.fmax(known.clearance(x_next), _ESCAPED)
            clearances[~np.isfinite(x_next).all(axis=1)] = _ESCAPED
            np.minimum(lowest, clearances, out=lowest)
            usual += np.maximum(clearances, 0) / problem.horizon
            x = np.where((clearances.min(axis=1) > _ESCAPED)[:, None], x_next, x)
        return Trials(lowest, usual, infeasible)
