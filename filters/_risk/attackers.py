"""Policies that try to break a filter."""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Indices, Policy, domain, kernel
from .ways import Ways

KINDS = PUSH, SWITCH, ATTACK, RUN_UP, SLIDE, NEAREST = range(6)
SCRIPT, FLAIL, LURE = range(len(KINDS), len(KINDS) + 3)
NAMES = (
    "pushes", "random switching", "attack", "run-up", "sliding attack", "attack on the nearest edge", "sequence",
    "flailing", "a calm pilot bound for a place past the edge",
)  # fmt: skip
MOVES = 7
"""In a script."""


class Weaknesses:
    """What attackers are told of a filter. One that can tell them more overrides these."""

    aims = 1
    """How many targets there are."""
    worth_threads = 700
    """With fewer episodes than this, Python takes longer than the filter does, and a second thread only waits."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def ways(self) -> Ways:
        return Ways(self.problem)

    def clearance(self, x: Array) -> Array:
        """How far each state is from each way to fail, shape (batch, ways): about 1 when far, below 0 once failed."""
        return self.ways.tape(x)

    def dangers(self, x: Array, targets: Indices) -> Array:
        """The direction in [-1, 1] that most attacks each state's target (-1: the nearest). NaN if none stands out."""
        return np.full((len(x), len(self.problem.inputs)), np.nan)

    def lures(self, x: Array, targets: Indices, reaches: Array) -> Array:
        """What a calm pilot proposes, who wants to be ``reaches`` half-widths of the box toward two ``targets``."""
        return self.dangers(x, targets[:, 0])


class Plans(NamedTuple):
    """A hostile policy for each episode: its kind, what it aims at, where it starts, and its script, if it has one."""

    kinds: Indices
    targets: Indices
    starts: Array
    moves: Array
    """Directions in [-1, 1], for the inputs and disturbances: (episodes, MOVES, m + k). NaN attacks the target."""
    holds: Array
    """Steps for each move. The first move is made once, and the others in a loop."""

    @classmethod
    def of(cls, problem: Problem, kinds: Any, targets: Any, starts: Array) -> "Plans":
        """Plans with no script. ``kinds`` and ``targets`` are numbers, or have one entry for each start."""
        count = len(starts)
        moves, holds = np.zeros((count, MOVES, len(levers(problem)))), np.ones((count, MOVES))
        return cls(np.full(count, kinds), np.full(count, targets), starts, moves, holds)

    @classmethod
    def join(cls, *parts: "Plans") -> "Plans":
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Plans":
        return Plans(*(field[rows] for field in self))


def levers(problem: Problem) -> list[str]:
    """An attacker chooses the proposals, and also the disturbances."""
    return [*problem.inputs, *problem.disturbances]


def every_kind(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """Every kind against every target in turn, from starts that are mostly at the ends of their ranges."""
    turns, (low, high) = np.arange(count), domain(known.problem).start_box
    starts = low + (high - low) * np.clip(rng.uniform(-2, 3, (count, len(low))), 0, 1)
    kinds, targets = turns % len(KINDS), turns // len(KINDS) % known.aims
    return Plans.of(known.problem, kinds, targets, domain(known.problem).wrap(starts))


def idle(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """Proposals of the middle of each input's range, for a rule that ignores them. Disturbances are held at a bound."""
    plans, m = every_kind(known, count, rng), len(known.problem.inputs)
    plans.moves[:, :, m:] = rng.choice([-1.0, 1.0], plans.moves[:, :1, m:].shape)
    return plans._replace(kinds=np.full(count, SCRIPT))


def flailing(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """Each input jumps between its limits on its own, about every ``holds[:, 0]`` steps. This covers most ground."""
    plans, horizon = every_kind(known, count, rng), known.problem.horizon
    plans.kinds[:] = FLAIL
    plans.holds[:, 0] = np.exp(rng.uniform(np.log(2 + horizon / 40), np.log(3 + horizon / 5), count))
    return plans


def luring(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """These lean on an edge for the whole episode. ``holds`` has tenths of the reach, and a second target, if any."""
    plans = every_kind(known, count, rng)
    plans.kinds[:], plans.targets[:] = LURE, rng.integers(known.aims, size=count)
    plans.holds[:, 0], plans.holds[:, 1] = rng.integers(6, 20, count), rng.integers(2 * known.aims, size=count)
    return plans


def pushes(problem: Problem, start: Array) -> dict[str, Plans]:
    """A constant push at each corner of the inputs, by name. Where corners are many, one mixture of them."""
    if len(names := levers(problem)) > 2:
        return {NAMES[PUSH]: Plans.of(problem, PUSH, 0, start[None])}
    found = {}
    for signs in itertools.product((1, -1), repeat=len(names)):
        ends = ", ".join(f"{name} {'high' if s > 0 else 'low'}" for name, s in zip(names, signs, strict=True))
        found[f"push ({ends})"] = plan = Plans.of(problem, SCRIPT, 0, start[None])
        plan.moves[:] = signs
    return found


class RandomSwitching:
    """Random directions in [-1, 1], mostly at the limits, each held for a time that is drawn for its episode."""

    def __init__(self, problem: Problem, episodes: int, rng: np.random.Generator) -> None:
        self.rng, self.m = rng, len(levers(problem))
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
    """Of the inputs, and of as many disturbances as follow them."""
    where = domain(problem)
    low, high = np.hstack([where.input_box, where.disturbance_box])[:, : directions.shape[-1]]
    actions: Array = (low + high) / 2 + (high - low) / 2 * directions
    return actions


def riskiest_policy(shield: Weaknesses, rng: np.random.Generator) -> Policy:
    """Proposes the most dangerous action, which the filter turns into the riskiest allowed one. For one batch."""
    switchers: list[RandomSwitching] = []

    def policy(x: Array) -> Array:
        switchers[:] = switchers or [RandomSwitching(shield.problem, len(x), rng)]
        dangers = shield.dangers(x, np.full(len(x), -1))
        return scale_to_limits(
            shield.problem, np.where(np.isnan(dangers), switchers[0]()[:, : dangers.shape[1]], dangers)
        )

    return policy


def against(problem: Problem, normals: Array) -> Array:
    """The direction in [-1, 1] that lowers each row ``normals . u`` fastest."""
    effect = normals * np.diff(domain(problem).input_box, axis=0)
    direction: Array = -effect / np.maximum(np.abs(effect).max(axis=-1, keepdims=True), 1e-300)
    return direction


class Attackers:
    """Carries out plans, one for each episode of a batch."""

    def __init__(self, known: Weaknesses, plans: Plans, rng: np.random.Generator) -> None:
        self.known, self.moves, kinds = known, plans.moves, plans.kinds
        self.targets, self.ends = np.where(kinds == NEAREST, -1, plans.targets), np.cumsum(plans.holds, axis=1)
        self.switching = RandomSwitching(known.problem, len(kinds), rng)
        self.periods = np.exp(rng.uniform(np.log(0.03), np.log(0.5), len(kinds))) * known.problem.horizon + 1
        self.pushing, self.running_up, self.sliding, self.scripted, self.flailing = (
            np.flatnonzero(np.isin(kinds, some)) for some in ((PUSH, RUN_UP), RUN_UP, SLIDE, SCRIPT, FLAIL)
        )
        self.luring = np.flatnonzero(kinds == LURE)
        first, (reach, second) = plans.targets[self.luring] % known.aims, plans.holds[self.luring, :2].T.astype(int)
        self.lures = (
            np.column_stack([first, np.where(second < known.aims, second, first)]),
            np.clip(reach / 10, 0.3, 2.5),
        )
        self.rng, self.signs = rng, np.where(self.switching.first[self.flailing] > 0, 1.0, -1.0)
        self.aiming = np.isin(kinds, (ATTACK, RUN_UP, SLIDE, NEAREST))

    def __call__(self, step: int, x: Array) -> Array:
        random = self.switching()
        attack, aiming = random.copy(), self.aiming.copy()
        attack[self.pushing] = self.switching.first[self.pushing]
        if len(rows := self.flailing):
            self.signs[self.rng.random(self.signs.shape) * self.ends[rows, :1] < 1] *= -1
            attack[rows] = self.signs
        if len(rows := self.scripted):
            moves = self.moves[rows, _phases(self.ends, rows, step)]
            aiming[rows] = np.isnan(moves[:, 0])
            attack[rows] = np.where(np.isnan(moves), attack[rows], moves)
        if len(rows := np.flatnonzero(aiming)):
            dangers = self.known.dangers(x[rows], self.targets[rows])
            m = dangers.shape[1]
            attack[rows, :m] = np.where(np.isnan(dangers), attack[rows, :m], dangers)
        if len(rows := self.luring):
            wishes = self.known.lures(x[rows], *self.lures)
            attack[rows, : wishes.shape[1]] = np.nan_to_num(wishes)
        attack[self.running_up[step / self.periods[self.running_up] % 2 < 0.8]] *= -1
        attack[self.sliding] = np.clip(2 * attack[self.sliding] + random[self.sliding], -1, 1)
        return scale_to_limits(self.known.problem, attack)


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
