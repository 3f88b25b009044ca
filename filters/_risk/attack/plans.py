"""Hostile policies, as data: which kind each episode gets, where it starts, and what it aims at."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Indices, domain
from ..rule import Weaknesses
from .layouts import hostile_layouts

KINDS = CONSTANT, SWITCH, ATTACK, RUN_UP, SLIDE, NEAREST = range(6)
SCRIPT, BANG_BANG, TRACK = range(len(KINDS), len(KINDS) + 3)
NAMES = (
    "pushes", "random switching", "attack", "run-up", "sliding attack", "attack on the nearest edge", "sequence",
    "flailing", "a regulator whose setpoint is past the edge",
)  # fmt: skip
_STANDARD_TERMS = {
    "pushes": "constant inputs", "push (": "constant input (", "flailing": "bang-bang", "sequence": "an input sequence",
    "attack": "steepest descent", "sliding attack": "steepest descent with random inputs",
    "run-up": "retreat, then steepest descent", "every kind in turn": "a mixture of the scripted policies",
}  # fmt: skip
MOVES = 7
"""In a script."""
_INSIDE = 0.2
"""The share of starts that are not at an end of their range."""
_BANG_HOLDS = 1 / 40, 1 / 5
"""Of the horizon: the range of the mean time between switches."""
_REACHES = 6, 20
"""In tenths of a half-width of the box: how far away a setpoint lies."""


class Plans(NamedTuple):
    """A hostile policy for each episode: its kind, what it aims at, where it starts, and its script, if it has one."""

    kinds: Indices
    targets: Indices
    starts: Array
    moves: Array
    """Directions in [-1, 1], for the inputs and disturbances: (episodes, MOVES, m + k). NaN attacks the target."""
    holds: Array
    """Steps for each move. The first move is made once, and the others in a loop."""
    layouts: Array
    """Of the problem's parameters: (episodes, entries, parameters)."""

    @classmethod
    def of(cls, problem: Problem, kinds: Any, targets: Any, starts: Array) -> "Plans":
        """Plans with no script. ``kinds`` and ``targets`` are numbers, or have one entry for each start."""
        count = len(starts)
        moves, holds = np.zeros((count, MOVES, len(levers(problem)))), np.ones((count, MOVES))
        return cls(
            np.full(count, kinds), np.full(count, targets), starts, moves, holds, domain(problem).parameters.none(count)
        )

    @classmethod
    def join(cls, *parts: "Plans") -> "Plans":
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Plans":
        return Plans(*(field[rows] for field in self))

    def cycled(self, count: int) -> "Plans":
        """Each in turn, for ``count`` episodes."""
        return self.take(np.arange(count) % len(self.kinds))


def levers(problem: Problem) -> list[str]:
    """An attacker chooses the proposals, and also the disturbances."""
    return [*problem.inputs, *problem.disturbances]


def mostly_extreme(rng: np.random.Generator, shape: tuple[int, ...], inside: float = 1 / 3) -> Array:
    """Directions at -1 or 1, but for a share that is spread between."""
    return np.clip(rng.uniform(-1 / inside, 1 / inside, shape), -1, 1)


def log_uniform(rng: np.random.Generator, low: float, high: float, shape: int | tuple[int, ...]) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def every_kind(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """Every kind against every target in turn, from starts that are mostly at the ends of their ranges."""
    turns, (low, high) = np.arange(count), domain(known.problem).start_box
    starts = low + (high - low) * (mostly_extreme(rng, (count, len(low)), _INSIDE) + 1) / 2
    kinds, targets = turns % len(KINDS), turns // len(KINDS) % known.targets
    plans = Plans.of(known.problem, kinds, targets, domain(known.problem).wrap(starts))
    return plans._replace(layouts=hostile_layouts(known.problem, plans.starts, known.entries, rng))


def idle(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """Proposals of the middle of each input's range, for a rule that ignores them. Disturbances are held at a bound."""
    plans, m = every_kind(known, count, rng), len(known.problem.inputs)
    plans.moves[:, :, m:] = rng.choice([-1.0, 1.0], plans.moves[:, :1, m:].shape)
    return plans._replace(kinds=np.full(count, SCRIPT))


def bang_bang(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """Each input jumps between its limits on its own, about every ``holds[:, 0]`` steps. This covers most ground."""
    plans, (least, most) = every_kind(known, count, rng), np.multiply(_BANG_HOLDS, known.problem.horizon)
    plans.kinds[:], plans.holds[:, 0] = BANG_BANG, log_uniform(rng, 2 + least, 3 + most, count)
    return plans


def tracking(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """Regulators whose setpoint is past a boundary. ``holds`` has tenths of the reach, and a second target, if any."""
    plans = every_kind(known, count, rng)
    plans.kinds[:], plans.targets[:] = TRACK, rng.integers(known.targets, size=count)
    plans.holds[:, 0], plans.holds[:, 1] = rng.integers(*_REACHES, count), rng.integers(2 * known.targets, size=count)
    return plans


def mixture(known: Weaknesses, count: int, rng: np.random.Generator) -> Plans:
    """Of all that need no search, in equal parts."""
    return Plans.join(*(kind(known, count // 3, rng) for kind in (every_kind, bang_bang, tracking)))


def constant_extremes(problem: Problem, start: Array) -> dict[str, Plans]:
    """A constant proposal at each corner of the inputs, by name. Where corners are many, one mixture of them."""
    if len(names := levers(problem)) > 2:
        return {NAMES[CONSTANT]: Plans.of(problem, CONSTANT, 0, start[None])}
    found = {}
    for signs in itertools.product((1, -1), repeat=len(names)):
        ends = ", ".join(f"{name} {'high' if s > 0 else 'low'}" for name, s in zip(names, signs, strict=True))
        found[f"push ({ends})"] = plan = Plans.of(problem, SCRIPT, 0, start[None])
        plan.moves[:] = signs
    return found


def name_of(problem: Problem, plans: Plans, row: int) -> str:
    """A plan in words, with the part of its start that it chose."""
    chosen = zip(problem.states, plans.starts[row], np.ptp(domain(problem).start_box, axis=0), strict=True)
    start = ", ".join(f"{name} = {value:.6g}" for name, value, width in chosen if width)
    return NAMES[plans.kinds[row]] + (f" from {start}" if start else "")


def in_standard_terms(name: str) -> str:
    """A policy's name as it is printed. The names themselves are keys of ``trials``, which programs read."""
    kinds = "|".join(map(re.escape, _STANDARD_TERMS))  # only a kind is reworded, and no state that a user named alike
    return re.sub(f"(?:^|(?<=: ))(?:{kinds})", lambda found: _STANDARD_TERMS[found[0]], name)
