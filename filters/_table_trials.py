"""Hostile episodes against a filter that reads a table."""

import numpy as np

from scbf.core._checks import Array, Indices
from scbf.core._progress import progress
from scbf.core._simulation import survives
from scbf.filters._computed import TableFilter
from scbf.filters._hostile import Wanderer, scale_to_limits
from scbf.filters._sampled import SampledPlants

_KINDS = _RISKIEST, _SWITCH, _PUSH, _RUN_UP = range(4)


def worst_failures(shield: TableFilter, plants: SampledPlants, episodes: int, rng: np.random.Generator) -> int:
    """The most failures of any kind of hostile policy, each in ``episodes`` episodes."""
    kinds = np.repeat(_KINDS, episodes)
    parts, failed = np.array_split(kinds, 1 + len(kinds) // 2500), []
    with progress("Checking by simulation", len(parts)) as report:
        for part in parts:
            failed.append(_run(shield, plants, part, rng))
            report(len(failed))
    return int(np.bincount(kinds, np.concatenate(failed)).max())


def _run(shield: TableFilter, plants: SampledPlants, kinds: Indices, rng: np.random.Generator) -> Array:
    problem, count = shield.problem, len(kinds)
    wanderer, advance = Wanderer(problem, count, rng), plants.draw(count, rng)
    periods = np.exp(rng.uniform(np.log(0.03), np.log(0.5), (count, 1))) * problem.horizon + 1
    x, running = problem._wrap(problem._draw_starts(rng, count)), np.ones(count, dtype=bool)
    for step in range(problem.horizon):
        backing = (kinds == _RUN_UP)[:, None] & (step / periods % 2 < 0.8)
        directions = np.where((kinds <= _SWITCH)[:, None], wanderer(), np.where(backing, -1, 1) * wanderer.first)
        proposals = scale_to_limits(problem, directions)
        if len(seeking := np.flatnonzero(kinds == _RISKIEST)):
            dangers = shield.dangers(x[seeking])
            proposals[seeking] = np.where(np.isnan(dangers), proposals[seeking], dangers)
        x_next = advance(x, shield(x, proposals).action)
        running &= survives(problem, x_next) & problem._trusted(x_next)
        x = np.where(running[:, None], x_next, x)
    return (~running).astype(np.float64)
