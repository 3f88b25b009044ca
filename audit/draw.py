"""Plant number k, drawn from seed k."""

import numpy as np

from .dynamics import Dynamics
from .plant import Array, Ball, Hazard, Plant, Units, Wall
from .simulator import corners, margin

# Three states are rare because their filters take ten times as long to build.
LAYOUTS = {
    "direct": 40,
    "chain": 12, "direct+direct": 13, "direct+fast": 9, "direct+lag": 7, "pendulum": 7, "direct+phase": 4,
    "triple": 1, "chain+fast": 1, "chain+direct": 1, "chain+lag": 2, "direct+direct+fast": 2, "direct+lag+phase": 1,
}  # fmt: skip


def draw(number: int) -> Plant:
    rng = np.random.default_rng(number)
    layout = str(rng.choice(list(LAYOUTS), p=np.array(list(LAYOUTS.values())) / 100))
    dynamics = Dynamics(rng, layout)
    n, periodic = len(dynamics.noise), dynamics.periodic
    hazards = _hazards(rng, dynamics, obstacle=rng.random() < (0.7 if "direct+direct" in layout else 0.15))
    strain = rng.choice(["none", "noise", "start"], p=[0.8, 0.1, 0.1])  # what takes it near its limit, or past

    noise = dynamics.noise.copy()
    for hazard in hazards:
        if isinstance(hazard, Ball) and hazard.radius < 0.1:  # loud noise would spoil any aim at it
            noise *= min(1, hazard.radius * rng.uniform(0.5, 2) / noise[hazard.states].max(initial=0.1))
    if strain == "noise":
        noise[dynamics.driven] *= rng.uniform(2, 3.5)
    horizon = round(30 * (200 / 30) ** rng.random())
    return Plant(
        number=number,
        layout=layout,
        terms=dynamics.terms,
        sigma=noise[:, None] * _mixing(rng, n),
        swells=dynamics.swells,
        hazards=hazards,
        box=np.where(periodic, 1.0, rng.uniform(1.05, 1.4, (2, n))) * [[-1], [1]],
        periodic=periodic,
        start=_start(rng, n, hazards, reach=0.8 if strain == "start" else 0.25),
        dt=0.1 if horizon < 80 else float(rng.choice([0.05, 0.1])),
        horizon=horizon,
        lookahead=7 if "triple" in layout else 4 if "chain" in layout or "pendulum" in layout else 1,
        state_units=_units(rng, n, farthest=5e6),
        input_units=_units(rng, dynamics.inputs, farthest=3),
        tick=float(rng.choice([1, 1, 1, 0.01, 60])),
        rows=int(rng.choice([300, 3000, 20_000], p=[0.25, 0.35, 0.4])),
    )


def _hazards(rng: np.random.Generator, dynamics: Dynamics, obstacle: bool) -> list[Hazard]:
    first, n = dynamics.positions[0], len(dynamics.noise)
    if dynamics.periodic[first]:
        return [Ball([first], np.zeros(1), rng.uniform(0.4, 0.8), False, "cosine")]
    states = dynamics.positions[:2]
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
