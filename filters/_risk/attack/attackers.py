"""Carry out hostile plans, step by step."""

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Indices, Policy, domain, kernel
from ..rule import Weaknesses
from . import plans as kinds
from .plans import MOVES, Plans, levers, log_uniform, mostly_extreme

_RUN_UPS, _BACKING = (0.03, 0.5), 0.8
"""The range of a run-up's half period, as shares of the horizon, and how much of one is spent backing off."""
_REACHES = 0.3, 2.5
"""Evolution may take a setpoint no nearer and no farther than these half-widths of the box."""


class RandomSwitching:
    """Random directions in [-1, 1], mostly at the limits, each held for a time that is drawn for its episode."""

    def __init__(self, problem: Problem, episodes: int, rng: np.random.Generator) -> None:
        self.rng, self.holds = rng, log_uniform(rng, 2, max(problem.horizon / 2, 3), episodes)
        self.first = mostly_extreme(rng, (episodes, len(levers(problem))))
        self.current = self.first.copy()

    def __call__(self) -> Array:
        switching = self.rng.random(len(self.holds)) * self.holds < 1
        self.current[switching] = mostly_extreme(self.rng, (int(switching.sum()), self.first.shape[1]))
        return self.current


def riskiest_policy(shield: Weaknesses, rng: np.random.Generator) -> Policy:
    """Proposes the most dangerous action, which the filter turns into the riskiest allowed one. For one batch."""
    switchers: list[RandomSwitching] = []

    def policy(x: Array) -> Array:
        switchers[:] = switchers or [RandomSwitching(shield.problem, len(x), rng)]
        worst = shield.steepest(x, np.full(len(x), -1))
        directions = np.where(np.isnan(worst), switchers[0]()[:, : worst.shape[1]], worst)
        return domain(shield.problem).actions.toward(directions)

    return policy


class Attackers:
    """One for each episode of a batch. They give proposals, and then disturbances."""

    def __init__(self, known: Weaknesses, plans: Plans, rng: np.random.Generator) -> None:
        def rows(*some: int) -> Indices:
            return np.flatnonzero(np.isin(plans.kinds, some))

        self.known, self.rng, self.moves, self.ends = known, rng, plans.moves, np.cumsum(plans.holds, axis=1)
        self.targets, count = np.where(plans.kinds == kinds.NEAREST, -1, plans.targets), len(plans.kinds)
        self.switching = RandomSwitching(known.problem, count, rng)
        self.periods = log_uniform(rng, *_RUN_UPS, count) * known.problem.horizon + 1
        self.constant, self.running_up = rows(kinds.CONSTANT, kinds.RUN_UP), rows(kinds.RUN_UP)
        self.sliding, self.scripted = rows(kinds.SLIDE), rows(kinds.SCRIPT)
        self.banging, self.tracking = rows(kinds.BANG_BANG), rows(kinds.TRACK)
        self.aiming = np.isin(plans.kinds, (kinds.ATTACK, kinds.RUN_UP, kinds.SLIDE, kinds.NEAREST))
        self.signs = np.where(self.switching.first[self.banging] > 0, 1.0, -1.0)
        first, (tenths, second) = plans.targets[self.tracking] % known.targets, plans.holds[self.tracking, :2].T
        pairs = np.column_stack([first, np.where(second < known.targets, second.astype(int), first)])
        self.setpoints = pairs, np.clip(tenths / 10, *_REACHES)

    def __call__(self, step: int, x: Array, layouts: Array) -> Array:
        where, m, random = domain(self.known.problem), len(self.known.problem.inputs), self.switching()
        attack, aiming = random.copy(), self.aiming.copy()
        attack[self.constant] = self.switching.first[self.constant]
        if len(rows := self.banging):
            self.signs[self.rng.random(self.signs.shape) * self.ends[rows, :1] < 1] *= -1
            attack[rows] = self.signs
        if len(rows := self.scripted):
            moves = self.moves[rows, _phases(self.ends, rows, step)]
            aiming[rows] = np.isnan(moves[:, 0])
            attack[rows] = np.where(np.isnan(moves), attack[rows], moves)
        if len(rows := np.flatnonzero(aiming)):
            worst = self.known.facing(layouts[rows]).steepest(x[rows], self.targets[rows])
            attack[rows, :m] = np.where(np.isnan(worst), attack[rows, :m], worst)
            if attack.shape[1] > m:
                worst = self.known.worst_disturbances(x[rows], layouts[rows], self.targets[rows])
                attack[rows, m:] = np.where(np.isnan(worst), attack[rows, m:], worst)
        if len(rows := self.tracking):
            attack[rows, :m] = np.nan_to_num(self.known.facing(layouts[rows]).tracking(x[rows], *self.setpoints))
        attack[self.running_up[step / self.periods[self.running_up] % 2 < _BACKING]] *= -1
        attack[self.sliding] = np.clip(2 * attack[self.sliding] + random[self.sliding], -1, 1)
        if attack.shape[1] == m:
            return where.actions.toward(attack)
        low, high = where.disturbance_box
        return np.hstack([where.actions.toward(attack[:, :m]), low + (high - low) * (attack[:, m:] + 1) / 2])


@kernel
def _phases(ends: Array, rows: Indices, step: int) -> Indices:
    """Which move each script is at."""
    phases = np.zeros(len(rows), np.int64)
    for i, row in enumerate(rows):
        lead, loop = ends[row, 0], max(ends[row, -1] - ends[row, 0], 1.0)
        time = step if step < lead else lead + (step - lead) % loop
        for move in range(MOVES - 1):
            phases[i] += ends[row, move] <= time
    return phases
