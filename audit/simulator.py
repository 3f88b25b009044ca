"""The true plant, in NumPy alone. States ``z`` have the shape (..., n), and inputs ``w`` (..., m)."""

import itertools
from collections.abc import Callable

import numpy as np

from .plant import Array, Hazard, Plant, Wall

Policy = Callable[[Array, int], Array]
"""The inputs for a batch of states at a step."""

_FACTORS: dict[str, Callable[[Array, float], Array]] = {
    "power": lambda z, k: z * z * z if k == 3 else z**k,  # NumPy's general power is slow
    "sin": lambda z, k: np.sin(k * z),
    "cos": lambda z, k: np.cos(k * z),
}


def drift(plant: Plant, z: Array, w: Array) -> Array:
    total = np.zeros(z.shape)
    for term in plant.terms:
        value = term.weight if term.input is None else term.weight * w[..., term.input]
        for kind, state, k in term.factors:
            value = value * _FACTORS[kind](z[..., state], k)
        total[..., term.state] += value
    return total


def shock(plant: Plant, z: Array, dw: Array) -> Array:
    """``sigma(z) @ dw``."""
    total: Array = dw @ plant.sigma.T
    for state, source, gain, power in plant.swells:
        total[..., state] *= (1 + gain * z[..., source] ** 2) ** power
    return total


def step(plant: Plant, z: Array, w: Array, rng: np.random.Generator, loudness: Array | float = 1.0) -> Array:
    dw = loudness * plant.dt**0.5 * rng.standard_normal(z.shape)
    moved: Array = z + drift(plant, z, w) * plant.dt + shock(plant, z, dw)
    if plant.periodic.any():
        moved[..., plant.periodic] = (moved[..., plant.periodic] + 1) % 2 - 1
    return moved


def margin(hazard: Hazard, z: Array) -> Array:
    """The distance from failing, which is negative past it."""
    if isinstance(hazard, Wall):
        return np.asarray(hazard.offset - z @ hazard.normal)
    beyond = np.sqrt(sum((z[..., i] - c) ** 2 for i, c in zip(hazard.states, hazard.centre, strict=True)))
    return np.asarray(beyond - hazard.radius if hazard.obstacle else hazard.radius - beyond)


def edges(plant: Plant) -> list[Wall]:
    """The closed edges of the box."""
    return [
        Wall(sign * np.eye(plant.n)[i], sign * plant.box[side, i])
        for i in np.flatnonzero(~plant.periodic)
        for side, sign in enumerate((-1, 1))
    ]


def corners(box: Array) -> Array:
    """The distinct corners of a box of shape (2, size)."""
    return np.array(list(itertools.product(*map(np.unique, box.T))))


def failures(
    plant: Plant, policy: Policy, starts: Array, rng: np.random.Generator, loudness: Array | float = 1.0
) -> Array:
    """Whether each episode fails, for one episode from each row of ``starts``."""
    z, alive, hazards = starts.copy(), np.ones(len(starts), bool), [*plant.hazards, *edges(plant)]
    for t in range(plant.horizon):
        moved = step(plant, z, policy(z, t), rng, loudness)
        for hazard in hazards:
            alive &= margin(hazard, moved) >= 0
        z = np.where(alive[:, None], moved, z)
    return ~alive


def transitions(plant: Plant, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """``x``, ``u`` and ``x_next`` in the library's units, spread evenly over the box and the inputs."""
    z, w = rng.uniform(plant.box[0], plant.box[1], (plant.rows, plant.n)), rng.uniform(-1, 1, (plant.rows, plant.m))
    outward = plant.state_units.outward
    return outward(z), plant.input_units.outward(w), outward(step(plant, z, w, rng))
