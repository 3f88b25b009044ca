"""Policies that try to break a filter."""

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Indices, Policy, domain, survives

KINDS = PUSH, SWITCH, ATTACK, RUN_UP, SLIDE, NEAREST = range(6)
"""A constant push; random switching; an attack on one constraint, plain, after a run-up, or while moving along
it; and an attack on whichever constraint is nearest."""


class Weaknesses:
    """What attackers are told of a filter. One that can tell them more overrides these."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def clearance(self, x: Array) -> Array:
        """How far each state is from each way to fail, shape (batch, ways): about 1 when far, below 0 once failed."""
        return np.where(survives(self.problem, x) & domain(self.problem).trusted(x), 1.0, -1.0)[:, None]

    def dangers(self, x: Array, targets: Indices) -> Array:
        """The direction in [-1, 1] that most attacks each state's target (-1: the nearest). NaN if none stands out."""
        return np.full((len(x), len(self.problem.inputs)), np.nan)


class RandomSwitching:
    """Random directions in [-1, 1], mostly at the limits, each held for a time that is drawn for its episode."""

    def __init__(self, problem: Problem, episodes: int, rng: np.random.Generator) -> None:
        self.rng, self.m = rng, len(problem.inputs)
        self.holds = np.exp(rng.uniform(np.log(2), np.log(max(problem.horizon / 2, 3)), episodes))
        self.first = self._draw(episodes)
        self.current = self.first.copy()

    def __call__(self) -> Array:
        switching = self.rng.random(len(self.holds)) * self.holds < 1
        self.current[switching] = self._draw(int(switching.sum()))
        return self.current

    def _draw(self, count: int) -> Array:
        directions: Array = np.clip(self.rng.uniform(-3, 3, (count, self.m)), -1, 1)
        return directions


def scale_to_limits(problem: Problem, directions: Array) -> Array:
    low, high = domain(problem).input_box
    actions: Array = (low + high) / 2 + (high - low) / 2 * directions
    return actions


def riskiest_policy(shield: Weaknesses, rng: np.random.Generator) -> Policy:
    """Proposes the most dangerous action, which the filter turns into the riskiest allowed one. For one batch."""
    switchers: list[RandomSwitching] = []

    def policy(x: Array) -> Array:
        switchers[:] = switchers or [RandomSwitching(shield.problem, len(x), rng)]
        dangers = shield.dangers(x, np.full(len(x), -1))
        return scale_to_limits(shield.problem, np.where(np.isnan(dangers), switchers[0](), dangers))

    return policy


def against(problem: Problem, normals: Array) -> Array:
    """The direction in [-1, 1] that lowers each row ``normals . u`` fastest."""
    effect = normals * np.diff(domain(problem).input_box, axis=0)
    direction: Array = -effect / np.maximum(np.abs(effect).max(axis=-1, keepdims=True), 1e-300)
    return direction


class Attackers:
    """One hostile policy for each episode of a batch: a kind, and the constraint that it aims at."""

    def __init__(self, known: Weaknesses, kinds: Indices, targets: Indices, rng: np.random.Generator) -> None:
        self.known, self.kinds, self.targets = known, kinds[:, None], np.where(kinds == NEAREST, -1, targets)
        self.aiming, self.switching = np.flatnonzero(kinds >= ATTACK), RandomSwitching(known.problem, len(kinds), rng)
        self.periods = np.exp(rng.uniform(np.log(0.03), np.log(0.5), (len(kinds), 1))) * known.problem.horizon + 1

    def __call__(self, step: int, x: Array) -> Array:
        random = self.switching()
        attack = np.where(np.isin(self.kinds, (PUSH, RUN_UP)), self.switching.first, random)
        if len(rows := self.aiming):
            dangers = self.known.dangers(x[rows], self.targets[rows])
            attack[rows] = np.where(np.isnan(dangers), attack[rows], dangers)
        attack = np.where((self.kinds == RUN_UP) & (step / self.periods % 2 < 0.8), -attack, attack)
        attack = np.where(self.kinds == SLIDE, np.clip(2 * attack + random, -1, 1), attack)
        return scale_to_limits(self.known.problem, attack)
