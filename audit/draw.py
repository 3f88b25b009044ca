"""Plant number k, drawn from seed k."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .dynamics import Dynamics
from .plant import Array, Ball, Curve, Given, Hazard, Plant, Units, Wall
from .simulator import corners, margin

# Three states are rare because their filters take ten times as long to build.
LAYOUTS = {
    "direct": 40,
    "chain": 12, "direct+direct": 13, "direct+fast": 9, "direct+lag": 7, "pendulum": 7, "direct+phase": 4,
    "triple": 1, "chain+fast": 1, "chain+direct": 1, "chain+lag": 2, "direct+direct+fast": 2, "direct+lag+phase": 1,
}  # fmt: skip

FIRST_LARGE, FIRST_CHOICES, FIRST_CURVES, FIRST_GIVEN = 1000, 2000, 3000, 4000
"""Where each family's numbers begin, after those of one to three states."""
LARGE_LAYOUTS = (
    "chain+chain", "cart", "triple+direct", "chain+chain+chain", "springs", "pendulum+chain", "chain+chain+lag",
    "direct+direct+lag+fast", "cart+chain", "triple+chain", "chain+chain+direct", "springs+direct",
    "chain+direct+phase", "triple+triple", "chain+pendulum+lag",
)  # fmt: skip
"""Taken in turn, since so few of these plants can be afforded that chance would leave some out."""
_FLAWS = ((), ("delay", "sensor"), (), ("delay",), ("sensor",))
"""Each is given to four plants in a row, which between them have both kinds of model at both risks."""
_LOOKAHEAD = {"chain": 4, "pendulum": 4, "triple": 7, "cart": 7, "springs": 10}
_CURVES = (
    ("saturation", (0.05, 0.2)), ("power", (3, 3)), ("dead zone", (0.1, 0.6)), ("tanh", (0.1, 0.5)),
    ("power", (1.5, 2.5)), ("stall", (0.55, 0.8)), ("saturation", (0.2, 0.7)),
)  # fmt: skip
"""In turn, each with the range of its ``k``."""
_GIVEN = (
    ("wall", "chain"), ("discs", "direct+direct"), ("limit", "chain"), ("discs", "chain+chain"),
    ("walls", "direct+direct"), ("wall", "direct+lag"), ("walls", "chain+chain"), ("limit", "direct"),
    ("discs", "chain+direct"),
)  # fmt: skip
_RANGES = {
    "wall": [(0, 1)],
    "limit": [(0.3, 1)],
    "walls": [(-np.pi, np.pi), (0, 1)],
    "discs": [(-1, 1), (-1, 1), (0.08, 0.25)],
}
_RARELY_LARGE = 11
"""One in so many plants with choices or curves has four to six states. It shares no factor with the other turns."""
_QUIETER = 0.4
"""An entry can stand anywhere, so a plant must be able to hold still nearly anywhere."""


class Family(NamedTuple):
    """``plants`` is how many of them a full run takes."""

    name: str
    first: int
    plants: int
    draw: Callable[[int, np.random.Generator], Plant]


def family(number: int) -> Family:
    return next(one for one in reversed(FAMILIES) if one.first <= number)


def draw(number: int) -> Plant:
    return family(number).draw(number, np.random.default_rng(number))


def _small(number: int, rng: np.random.Generator) -> Plant:
    layout = str(rng.choice(list(LAYOUTS), p=np.array(list(LAYOUTS.values())) / 100))
    dynamics = Dynamics(rng, layout)
    obstacle = rng.random() < (0.7 if "direct+direct" in layout else 0.15)
    hazards = _hazards(rng, dynamics, dynamics.positions, obstacle)
    strain = rng.choice(["none", "noise", "start"], p=[0.8, 0.1, 0.1])  # what takes it near its limit, or past
    return _plant(number, rng, dynamics, hazards, strain)


def _large(number: int, rng: np.random.Generator) -> Plant:
    """With a constraint or an obstacle on its first positions, and another constraint on its last."""
    turn = number - FIRST_LARGE
    dynamics = Dynamics(rng, LARGE_LAYOUTS[turn % len(LARGE_LAYOUTS)])
    dynamics.couple()
    *firsts, last = dynamics.positions
    plane = [i for i in dynamics.positions if i == firsts[0] or not dynamics.periodic[i]]
    hazards = _hazards(rng, dynamics, plane, obstacle=dynamics.inputs > 1 and len(plane) > 1 and rng.random() < 0.6)
    plant = _plant(number, rng, dynamics, hazards + _hazards(rng, dynamics, [last], obstacle=False), "none")
    flaws = _FLAWS[turn // 4 % len(_FLAWS)]
    return dataclasses.replace(
        plant,
        horizon=int(np.clip(plant.horizon, 50, 100)),
        input_units=_units(rng, plant.m, farthest=0.2) if "delay" in flaws else plant.input_units,  # 0 acts at first
        rows=int(rng.choice([5000, 20_000])),
        delay=int(rng.integers(1, 3)) if "delay" in flaws else 0,
        sensor=rng.uniform(0.005, 0.04, plant.n) if "sensor" in flaws else None,
    )


def _flawless(number: int, rng: np.random.Generator) -> Plant:
    is_large = number % 1000 % _RARELY_LARGE == _RARELY_LARGE - 1
    return dataclasses.replace((_large if is_large else _small)(number, rng), delay=0, sensor=None)


def _with_choices(number: int, rng: np.random.Generator) -> Plant:
    """In turn: the corners of the limits, uneven levels between them, and one input on at a time."""
    plant = _flawless(number, rng)
    if (turn := number // 2 % 3) == 2:
        choices = np.vstack([np.zeros(plant.m), np.eye(plant.m), -np.eye(plant.m)])
    else:
        levels = [[-1, 1, *rng.uniform(-0.8, 0.8, turn * (3 if plant.m == 1 else 1))] for _ in range(plant.m)]
        choices = np.array(list(itertools.product(*levels)), float)
    return dataclasses.replace(plant, choices=rng.permutation(choices))


def _with_curves(number: int, rng: np.random.Generator) -> Plant:
    """On the first input, and by chance on each other."""
    plant, turns = _flawless(number, rng), [number, *rng.integers(len(_CURVES), size=2)]
    kinds = {j: _CURVES[turns[j] % len(_CURVES)] for j in range(plant.m) if not j or rng.random() < 0.4}
    return dataclasses.replace(plant, curves={j: Curve(kind, rng.uniform(*ks)) for j, (kind, ks) in kinds.items()})


def _with_given(number: int, rng: np.random.Generator) -> Plant:
    """A limit is on the driven state. Half of these plants have a fixed constraint too."""
    kind, layout = _GIVEN[(number - FIRST_GIVEN) % len(_GIVEN)]
    dynamics, ranges = Dynamics(rng, layout), np.array(_RANGES[kind], float).T
    dynamics.noise *= _QUIETER
    hazards = _hazards(rng, dynamics, dynamics.positions, obstacle=False) if rng.random() < 0.5 else []
    plant = _plant(number, rng, dynamics, hazards, "none")
    states = [dynamics.driven] if kind == "limit" else dynamics.positions[: 1 if kind == "wall" else 2]
    given = Given(kind, states, ranges, _units(rng, ranges.shape[1], farthest=1e3))
    return dataclasses.replace(plant, given=given, horizon=int(np.clip(plant.horizon, 50, 100)), rows=20_000)


FAMILIES = (
    Family("1 to 3 states", 0, 200, _small),
    Family("4 to 6 states", FIRST_LARGE, 30, _large),
    Family("choices", FIRST_CHOICES, 33, _with_choices),
    Family("curves", FIRST_CURVES, 33, _with_curves),
    Family("parameters", FIRST_GIVEN, 18, _with_given),
)


def _plant(number: int, rng: np.random.Generator, dynamics: Dynamics, hazards: list[Hazard], strain: str) -> Plant:
    n, periodic, noise = len(dynamics.noise), dynamics.periodic, dynamics.noise.copy()
    for hazard in hazards:
        if isinstance(hazard, Ball) and hazard.radius < 0.1:  # loud noise would spoil any aim at it
            noise *= min(1, hazard.radius * rng.uniform(0.5, 2) / noise[hazard.states].max(initial=0.1))
    if strain == "noise":
        noise[dynamics.driven] *= rng.uniform(2, 3.5)
    horizon = round(30 * (200 / 30) ** rng.random())
    return Plant(
        number=number,
        layout="+".join(dynamics.blocks),
        terms=dynamics.terms,
        sigma=noise[:, None] * _mixing(rng, n),
        swells=dynamics.swells,
        hazards=hazards,
        box=np.where(periodic, 1.0, rng.uniform(1.05, 1.4, (2, n))) * [[-1], [1]],
        periodic=periodic,
        start=_start(rng, n, hazards, reach=0.8 if strain == "start" else 0.25),
        dt=0.1 if horizon < 80 else float(rng.choice([0.05, 0.1])),
        horizon=horizon,
        lookahead=max(_LOOKAHEAD.get(block, 1) for block in dynamics.blocks),
        state_units=_units(rng, n, farthest=5e6),
        input_units=_units(rng, dynamics.inputs, farthest=3),
        tick=float(rng.choice([1, 1, 1, 0.01, 60])),
        rows=int(rng.choice([300, 3000, 20_000], p=[0.25, 0.35, 0.4])),
    )


def _hazards(rng: np.random.Generator, dynamics: Dynamics, positions: list[int], obstacle: bool) -> list[Hazard]:
    first, n = positions[0], len(dynamics.noise)
    if dynamics.periodic[first]:
        return [Ball([first], np.zeros(1), rng.uniform(0.4, 0.8), False, "cosine")]
    states = positions[:2]
    if obstacle:
        radius = rng.uniform(0.15, 0.3) if rng.random() < 0.5 else 10 ** rng.uniform(-3, -1.3)
        centre = _direction(rng, len(states)) * rng.uniform(0.55, 0.75)
        return [Ball(states, centre, radius, True, rng.choice(["square", "distance", "inverse", "bump", "log"]))]
    if len(states) == 1:  # a velocity, or the source of the noise, may then enter
        states = [first, *(i for i in range(n) if i != first and not dynamics.periodic[i])][:2]
    kind = rng.choice(["wall", "walls", "slanted", "disc"])
    if kind == "disc":
        centre = rng.uniform(-0.1, 0.1, len(states))
        return [Ball(states, centre, rng.uniform(0.8, 1), False, rng.choice(["square", "distance", "bump"]))]
    normal = np.zeros(n)
    normal[first] = rng.choice([-1, 1])
    if kind == "slanted":
        normal[states[1:]] = rng.uniform(-1, 1)
    normal /= np.linalg.norm(normal)
    sides = (1, -1) if kind == "walls" else (1,)
    return [Wall(s * normal, rng.uniform(0.7, 1), rng.choice(["plain", "plain", "exp", "cubed"])) for s in sides]


def _direction(rng: np.random.Generator, size: int) -> Array:
    vector = rng.standard_normal(size)
    return np.asarray(vector / np.linalg.norm(vector))


def _mixing(rng: np.random.Generator, n: int) -> Array:
    """Rows of length 1, whose products are the correlations of the noises."""
    mixing = np.eye(n)
    if rng.random() < 0.4:
        mixing += np.tril(rng.uniform(-3, 3, (n, n)), -1)
    return np.asarray(mixing / np.linalg.norm(mixing, axis=1, keepdims=True))


def _start(rng: np.random.Generator, n: int, hazards: list[Hazard], reach: float) -> Array:
    """A point or a range, drawn in toward the origin until all of it is safe."""
    start = np.sort(rng.uniform(-reach, reach, (2, n)), axis=0)
    if rng.random() < 0.5:
        start[1] = start[0] = start[rng.integers(2)]
    for hazard in hazards:
        while margin(hazard, _extremes(start, hazard)).min() < 0.05:
            start *= 0.9
    return start


def _extremes(box: Array, hazard: Hazard) -> Array:
    """Points of a box, among which is the one that is nearest to failing."""
    points = corners(box)
    if isinstance(hazard, Ball) and hazard.obstacle:
        points[:, hazard.states] = np.clip(hazard.centre, *box[:, hazard.states])
    return points


def _units(rng: np.random.Generator, size: int, farthest: float) -> Units:
    """Origins are at most ``farthest`` scales from 0, so that a float still resolves the noise."""
    if rng.random() < 0.3:
        return Units(np.zeros(size), np.ones(size))
    scale = 10 ** rng.uniform(-4, 6, size)
    limit = np.minimum(farthest * scale, 5e6)
    shift = rng.choice([0, 1, -1], size, p=[0.4, 0.45, 0.15])
    return Units(shift * np.minimum(limit, scale * 10 ** rng.uniform(0, 8, size)), scale)
