"""Policies that try to break a filter."""

from typing import Protocol

import numpy as np

from scbf.core import Problem
from scbf.core._checks import Array, Indices
from scbf.core._simulation import Policy

KINDS = PUSH, SWITCH, ATTACK, RUN_UP, SLIDE, NEAREST = range(6)
"""A constant push; random switching; an attack on one constraint, plain, after a run-up, or while moving along
it; and an attack on whichever constraint is nearest."""


class KnowsDanger(Protocol):
    problem: Problem

    def dangers(self, x: Array) -> Array:
        """The most dangerous action at each state, or NaN where none stands out."""


class Wanderer:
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
    low, high = problem._input_box
    actions: Array = (low + high) / 2 + (high - low) / 2 * directions
    return actions


def riskiest_policy(shield: KnowsDanger, rng: np.random.Generator) -> Policy:
    """Proposes the most dangerous action, which the filter turns into the riskiest allowed one. For one batch."""
    wanderers: list[Wanderer] = []

    def policy(x: Array) -> Array:
        wanderers[:] = wanderers or [Wanderer(shield.problem, len(x), rng)]
        dangers = shield.dangers(x)
        return np.where(np.isnan(dangers), scale_to_limits(shield.problem, wanderers[0]()), dangers)

    return policy


def against(problem: Problem, normals: Array) -> Array:
    """The direction in [-1, 1] that lowers each row ``normals . u`` fastest."""
    effect = normals * np.diff(problem._input_box, axis=0)
    direction: Array = -effect / np.maximum(np.abs(effect).max(axis=-1, keepdims=True), 1e-300)
    return direction


class Attackers:
    """One hostile policy for each episode of a batch: a kind, and the constraint that it aims at."""

    def __init__(self, problem: Problem, kinds: Indices, targets: Indices, rng: np.random.Generator) -> None:
        self.problem, self.kinds, self.targets = problem, kinds[:, None], targets
        self.wanderer = Wanderer(problem, len(kinds), rng)
        self.periods = np.exp(rng.uniform(np.log(0.03), np.log(0.5), (len(kinds), 1))) * problem.horizon + 1

    def __call__(self, step: int, rows: Array, clearances: Array) -> Array:
        """Proposals, given the filter's rows (batch, constraints, m + 1) and how far each constraint is."""
        aims = np.where(self.kinds[:, 0] == NEAREST, clearances.argmin(axis=1), self.targets)
        attack = against(self.problem, np.nan_to_num(rows[np.arange(len(rows)), aims, :-1]))
        wander = self.wanderer()
        directions = np.select(
            [self.kinds == PUSH, self.kinds == SWITCH, self.kinds == RUN_UP, self.kinds == SLIDE],
            [
                self.wanderer.first,
                wander,
                np.where(step / self.periods % 2 < 0.8, -attack, attack),
                2 * attack + wander,
            ],
            attack,
        )
        return scale_to_limits(self.problem, np.clip(directions, -1, 1))
