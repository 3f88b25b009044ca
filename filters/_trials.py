"""Hostile episodes on posterior samples: the evidence on which a simulated certificate rests."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from scbf.core import Model, Problem
from scbf.core._checks import Array, Flags, Indices
from scbf.filters._calibrated import MarginFilter
from scbf.filters._hostile import Attackers
from scbf.filters._sampled import SampledPlants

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


class Arena:
    """Runs filters on a model whose noise is at its upper credible bound, with a new drift for each episode."""

    def __init__(self, model: Model, problem: Problem, radius: float, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.plants = SampledPlants(model, problem, radius, rng)

    def run(self, shield: MarginFilter, kinds: Indices, targets: Indices) -> Trials:
        """The split into chunks, each with its own seed, does not depend on the number of cores."""
        chunks = np.array_split(np.arange(len(kinds)), 2 * -(-len(kinds) // (2 * _CHUNK)))
        jobs = [(shield, kinds[c], targets[c], rng) for c, rng in zip(chunks, self.rng.spawn(len(chunks)), strict=True)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            results = list(pool.map(lambda job: self._run(*job), jobs))
        return Trials(*(np.concatenate(parts) for parts in zip(*results, strict=True)))

    def _run(self, shield: MarginFilter, kinds: Indices, targets: Indices, rng: np.random.Generator) -> Trials:
        problem, guarded = self.problem, len(shield.settings)
        attackers = Attackers(problem, kinds, targets, rng)
        advance = self.plants.draw(len(kinds), rng)
        x = problem._wrap(problem._draw_starts(rng, len(kinds)))
        clearances = shield.clearance(x)
        lowest, usual = np.full(clearances.shape, np.inf), np.zeros(clearances.shape)
        infeasible = np.zeros(len(kinds))
        for step in range(problem.horizon):
            u, _, feasible = shield(x, attackers(step, shield._rows_at(x), clearances[:, :guarded]))
            infeasible += ~feasible / problem.horizon
            x_next = advance(x, u)
            clearances = np.fmax(shield.clearance(x_next), _ESCAPED)
            clearances[~np.isfinite(x_next).all(axis=1)] = _ESCAPED
            np.minimum(lowest, clearances, out=lowest)
            usual += np.maximum(clearances, 0) / problem.horizon
            x = np.where((clearances.min(axis=1) > _ESCAPED)[:, None], x_next, x)
        return Trials(lowest, usual, infeasible)
