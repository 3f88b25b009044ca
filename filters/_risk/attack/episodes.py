"""Hostile episodes: the evidence that checks a computed certificate, and on which a simulated one rests."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import numpy as np

from scbf.core._internal import Array, Flags, domain, kernel, survives
from scbf.filters._filter import Filter
from ..rule import Weaknesses
from .attackers import Attackers
from .layouts import Surroundings
from .plans import Plans
from .plants import LoopedEpisodes

_CHUNK, _THREADS = 3000, 4
_ROOMY = 1.0
"""The clearance from entries, where there are none."""
_ESCAPED = -0.5
"""An episode goes on after it fails, to show by how much, until it is this far out."""


class Trials(NamedTuple):
    lowest: Array
    """The least clearance of each constraint in each episode, shape (episodes, constraints)."""
    usual: Array
    """The mean clearance, in the same shape: how far the filter keeps each policy from each edge."""
    infeasible: Array
    """The share of each episode's steps on which the filter could not meet its condition."""
    failed: Flags
    """Whether it left the safe set or crossed a closed edge. The problem judges that, and not the filter."""


class Plants(Protocol):
    """Any source of dynamics and noise."""

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        """The step of ``count`` plants: from states (count, n) and actions, with any disturbances, to the next."""


class Simulator:
    """Runs any filter on any plants, with a hostile policy for each episode."""

    def __init__(self, plants: Plants, rng: np.random.Generator) -> None:
        self.plants, self.rng = plants, rng

    def run(self, shield: Filter, plans: Plans, ruler: Weaknesses | None = None) -> Trials:
        """Clearances are the ``ruler``'s, or else the filter's own. The result does not depend on the cores."""
        known, count = shield if isinstance(shield, Weaknesses) else Weaknesses(shield.problem), len(plans.kinds)
        clearance = (ruler or known).clearance
        parts = 2 * -(-count // (2 * _CHUNK)) if count >= known.worth_threads else 1
        chunks = [np.arange(first, count, parts) for first in range(parts)]
        jobs = [
            (shield, known, clearance, plans.take(c), rng) for c, rng in zip(chunks, self.rng.spawn(parts), strict=True)
        ]
        clearance(plans.starts[:1]), domain(shield.problem).parameters.clearance_uses  # each is derived once
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _THREADS)) as pool:
            results = list(pool.map(lambda job: self._run(*job), jobs))
        order = np.argsort(np.concatenate(chunks))
        return Trials(*(np.concatenate(field)[order] for field in zip(*results, strict=True)))

    def _run(
        self,
        shield: Filter,
        known: Weaknesses,
        clearance: Callable[[Array], Array],
        plans: Plans,
        rng: np.random.Generator,
    ) -> Trials:
        problem, where, x = shield.problem, domain(shield.problem), plans.starts.copy()
        attackers, advance = Attackers(known, plans, rng), self.plants.draw(len(x), rng)
        around, given = Surroundings(known, x, plans.layouts, rng), where.parameters

        def measure(x: Array) -> Array:
            own = clearance(x)
            return np.hstack([own, np.minimum(given.clearance(x, around.actual), _ROOMY)]) if given else own

        lowest = np.full_like(measure(x), np.inf)
        usual, infeasible, failed = np.zeros_like(lowest), np.zeros(len(x)), np.zeros(len(x), dtype=bool)
        edges, m = np.where(where.closed, where.box, [[-np.inf], [np.inf]]), len(problem.inputs)
        for step in range(problem.horizon):
            seen = advance.see(x) if isinstance(advance, LoopedEpisodes) else x
            around.advance(x)
            chosen = attackers(step, seen, around.actual)  # the proposals, and then the disturbances
            chosen[:, :m], _, feasible = shield(seen, chosen[:, :m], around.shown if given else None)
            infeasible += ~feasible
            x_next = np.ascontiguousarray(advance(x, chosen))
            safe = survives(problem, x_next) & (given.safe(x_next, around.actual) if given else True)
            _record(x_next, safe, edges, measure(x_next), x, lowest, usual, failed)
        return Trials(lowest, usual / problem.horizon, infeasible / problem.horizon, failed)


@kernel
def _record(
    x_next: Array, safe: Flags, edges: Array, clearances: Array, x: Array, lowest: Array, usual: Array, failed: Flags
) -> None:
    """Tally one step, and move each episode on unless it has failed and escaped."""
    for row in range(len(x)):
        finite, moves = True, True
        for i in range(x.shape[1]):
            finite &= abs(x_next[row, i]) < 1e30
            failed[row] |= not (finite and safe[row] and edges[0, i] <= x_next[row, i] <= edges[1, i])
        for k in range(lowest.shape[1]):
            clearance = clearances[row, k] if finite and clearances[row, k] > _ESCAPED else _ESCAPED
            lowest[row, k] = min(lowest[row, k], clearance)
            usual[row, k] += max(clearance, 0.0)
            moves &= clearance > _ESCAPED or not failed[row]
        for i in range(x.shape[1] if moves and finite else 0):
            x[row, i] = x_next[row, i]
