"""The true plant, in NumPy alone. States ``z`` have the shape (..., n), and inputs ``w`` (..., m)."""

import collections
import itertools
from collections.abc import Callable

import numpy as np

from .plant import Array, Given, Hazard, Plant, Wall

Policy = Callable[[Array, int], Array]
"""The inputs for a batch of measured states at a step."""

_RUN, _HOLD, _STRAY = 24, 3, 1.5
"""A logged run's most steps, the mean steps for which it holds an input, and how many boxes wide it may stray."""

_FACTORS: dict[str, Callable[[Array, float], Array]] = {
    "power": lambda z, k: z * z * z if k == 3 else z**k,  # NumPy's general power is slow
    "sin": lambda z, k: np.sin(k * z),
    "cos": lambda z, k: np.cos(k * z),
}
_CURVES: dict[str, Callable[[Array, float], Array]] = {
    "power": lambda w, k: np.sign(w) * np.abs(w) ** k,
    "saturation": lambda w, k: np.clip(w / k, -1, 1),
    "tanh": lambda w, k: np.tanh(w / k),
    "dead zone": lambda w, k: np.sign(w) * np.maximum(np.abs(w) - k, 0) / (1 - k),
    "stall": lambda w, k: np.sin(np.pi / 2 * w / k),
}


def effect(plant: Plant, w: Array, j: int) -> Array:
    """Of the values ``w`` of input ``j``, from -1 to 1."""
    return _CURVES[plant.curves[j].kind](w, plant.curves[j].k) if j in plant.curves else w


def drift(plant: Plant, z: Array, w: Array) -> Array:
    total = np.zeros(z.shape)
    for term in plant.terms:
        value = term.weight if term.input is None else term.weight * effect(plant, w[..., term.input], term.input)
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
    return _wrapped(plant, z + drift(plant, z, w) * plant.dt + shock(plant, z, dw))


def measure(plant: Plant, z: Array, rng: np.random.Generator, loudness: Array | float = 1.0) -> Array:
    return z if plant.sensor is None else _wrapped(plant, z + loudness * plant.sensor * rng.standard_normal(z.shape))


def _wrapped(plant: Plant, z: Array) -> Array:
    if plant.periodic.any():
        z[..., plant.periodic] = (z[..., plant.periodic] + 1) % 2 - 1
    return z


def _actuator(plant: Plant, count: int) -> Callable[[Array], Array]:
    """Takes the inputs that are sent at each step, and gives those that act."""
    waiting = collections.deque([plant.input_units.inward(np.zeros((count, plant.m)))] * plant.delay)

    def send(w: Array) -> Array:
        waiting.append(w)
        return waiting.popleft()

    return send


def margin(hazard: Hazard, z: Array) -> Array:
    """The distance from failing, which is negative past it."""
    if isinstance(hazard, Wall):
        return np.asarray(hazard.offset - z @ hazard.normal)
    beyond = np.sqrt(sum((z[..., i] - c) ** 2 for i, c in zip(hazard.states, hazard.centre, strict=True)))
    return np.asarray(beyond - hazard.radius if hazard.obstacle else hazard.radius - beyond)


def entry_margins(given: Given, z: Array, entries: Array) -> Array:
    """Of states (batch, n) from entries (batch, entries, columns). Infinite where an entry is NaN."""
    (a, *others), (first, *rest) = z.T[given.states, :, None], np.moveaxis(entries, 2, 0)
    if given.kind == "discs":
        margins = np.hypot(a - first, others[0] - rest[0]) - rest[1]
    elif given.kind == "walls":
        margins = rest[0] - np.cos(first) * a - np.sin(first) * others[0]
    else:
        margins = first - (np.abs(a) if given.kind == "limit" else a)
    return np.where(np.isnan(first), np.inf, margins)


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


def least_margins(
    plant: Plant, policy: Policy, starts: Array, rng: np.random.Generator, loudness: Array | float = 1.0,
    entries: Array | None = None,
) -> Array:  # fmt: skip
    """How near each episode comes to failing, for one from each row of ``starts``. It is negative if that fails.

    The policy may add to the ``entries``, in place.
    """
    z, least, hazards = starts.copy(), np.full(len(starts), np.inf), [*plant.hazards, *edges(plant)]
    send = _actuator(plant, len(starts))
    for t in range(plant.horizon):
        moved = step(plant, z, send(policy(measure(plant, z, rng, loudness), t)), rng, loudness)
        margins = np.nan_to_num(np.min([margin(hazard, moved) for hazard in hazards], axis=0), nan=-1.0)
        if plant.given and entries is not None:
            margins = np.minimum(margins, np.nan_to_num(entry_margins(plant.given, moved, entries).min(axis=1), nan=-1))
        least = np.where(least < 0, least, np.minimum(least, margins))
        z = np.where(least[:, None] < 0, z, moved)
    return least


def transitions(plant: Plant, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """``x``, ``u`` and ``x_next`` in the library's units. Only runs can show a delay or a sensor's noise."""
    z, w, moved = (_runs if plant.flaws else _single_steps)(plant, rng)
    return plant.state_units.outward(z), plant.input_units.outward(w), plant.state_units.outward(moved)


def _single_steps(plant: Plant, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Spread evenly over the box and the inputs."""
    z, w = rng.uniform(plant.box[0], plant.box[1], (plant.rows, plant.n)), rng.uniform(-1, 1, (plant.rows, plant.m))
    w = w if plant.choices is None else rng.choice(plant.choices, plant.rows)
    return z, w, step(plant, z, w, rng)


def _runs(plant: Plant, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """As measured and as sent, in the order of time. They start all over the box, and end once they stray from it."""
    count = plant.rows // 2
    z, w = rng.uniform(plant.box[0], plant.box[1], (count, plant.n)), rng.uniform(-1, 1, (count, plant.m))
    send, seen, sent, live = _actuator(plant, count), [measure(plant, z, rng)], [], [np.ones(count, bool)]
    for _ in range(_RUN):
        sent.append(w := np.where(rng.random(w.shape) * _HOLD < 1, rng.uniform(-1, 1, w.shape), w))
        z = np.where(live[-1][:, None], step(plant, z, send(w), rng), z)
        seen.append(measure(plant, z, rng))
        live.append(live[-1] & np.all((_STRAY * plant.box[0] < z) & (z < _STRAY * plant.box[1]), axis=1))
    first, held, last = (np.stack(part, axis=1)[np.transpose(live[:-1])] for part in (seen[:-1], sent, seen[1:]))
    return first[: plant.rows], held[: plant.rows], last[: plant.rows]
