"""Policies that try to fail."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from .plant import Array, Hazard, Plant, Wall
from .simulator import Policy, corners, drift, edges, effect

Attacker = Callable[[np.random.Generator, int], Policy]
"""Makes the policy for a number of independent episodes."""

RiskMap = Callable[[Array, Array], Array]
"""From states (batch, n) and actions (actions, m) to risks (batch, actions)."""

_FAR = 1e3
_LEVELS = np.linspace(-1, 1, 401)


def attackers(plant: Plant, risk_map: RiskMap | None = None) -> dict[str, Attacker]:
    pushes = extremes(plant)
    found: dict[str, Attacker] = {f"push {np.round(push, 2).tolist()}": partial(_push, push) for push in pushes}
    found["switch"] = partial(switch, pushes)
    for i, hazard in enumerate(plant.hazards):
        found[f"aim at constraint {i}"] = partial(aim, plant, hazard)
        found[f"run up to constraint {i}"] = partial(_run_up, plant, hazard)
    if plant.n > 1:  # with one state, the pushes do this
        for i, edge in enumerate(edges(plant)):
            found[f"aim at edge {i}"] = partial(aim, plant, edge)
    if risk_map:
        found["riskiest"] = partial(_riskiest, pushes, risk_map)
    return found


def extremes(plant: Plant) -> Array:
    """The choices, or else the corners of the limits and the inputs that have the greatest effects."""
    ends = corners(np.outer([-1.0, 1.0], np.ones(plant.m)))
    if plant.choices is not None:
        return plant.choices
    return np.unique(np.vstack([ends, _inputs_for(plant, ends)]), axis=0)


def _inputs_for(plant: Plant, effects: Array) -> Array:
    """Those that come nearest to having these effects."""
    w = effects.copy()
    for j in plant.curves:
        curve = effect(plant, _LEVELS, j)
        rising = slice(curve.argmin(), curve.argmax() + 1)
        w[:, j] = np.interp(effects[:, j], curve[rising], _LEVELS[rising])
    return w if plant.choices is None else plant.choices[((w[:, None] - plant.choices) ** 2).sum(axis=2).argmin(axis=1)]


def _push(push: Array, rng: np.random.Generator, count: int) -> Policy:
    w = np.tile(push, (count, 1))
    return lambda z, t: w


def switch(pushes: Array, rng: np.random.Generator, count: int) -> Policy:
    """Jumps between pushes, at a rate of each episode's own."""
    rate, held = 10 ** rng.uniform(-1.7, -0.5, count), rng.integers(len(pushes), size=count)

    def policy(z: Array, t: int) -> Array:
        jumps = rng.random(count) < rate
        held[jumps] = rng.integers(len(pushes), size=jumps.sum())
        return np.asarray(pushes[held])

    return policy


def aim(plant: Plant, hazard: Hazard, rng: np.random.Generator, count: int, cycle: Array | None = None) -> Policy:
    """The input that, held over the look-ahead, takes the true plant farthest into the hazard.

    With a ``cycle`` of steps for each episode, it backs away for the first third of each.
    """
    probes, affine = np.vstack([np.zeros(plant.m), np.eye(plant.m)])[:, None], dataclasses.replace(plant, curves={})

    def policy(z: Array, t: int) -> Array:
        ends = np.broadcast_to(z, (len(probes), *z.shape))
        for _ in range(plant.lookahead):
            ends = ends + plant.dt * drift(affine, ends, probes)
        effects, miss = _error(hazard, ends[0], ends[1:] - ends[0])
        w = np.zeros((count, plant.m))
        for j in [*range(plant.m)] * plant.m:  # least squares within the limits, an input at a time
            best = w[:, j] + _dot(effects[j], miss) / (_dot(effects[j], effects[j]) + 1e-30)
            change = np.clip(best, -1, 1) - w[:, j]
            w[:, j] += change
            miss = miss - change[:, None] * effects[j]
        return _inputs_for(plant, w if cycle is None else np.where(t % cycle < cycle // 3, -w, w))

    return policy


def _error(hazard: Hazard, z: Array, effects: Array) -> tuple[Array, Array]:
    """The effects of the inputs and the move that is wanted, both in the directions that matter to a hazard."""
    if isinstance(hazard, Wall):
        return effects @ hazard.normal[:, None], np.full((len(z), 1), _FAR)
    inward = hazard.centre - z[:, hazard.states]
    return effects[..., hazard.states], inward if hazard.obstacle else -_FAR * inward


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", a, b))


def _run_up(plant: Plant, hazard: Hazard, rng: np.random.Generator, count: int) -> Policy:
    return aim(plant, hazard, rng, count, rng.integers(9, 60, (count, 1)))


def _riskiest(pushes: Array, risk_map: RiskMap, rng: np.random.Generator, count: int) -> Policy:
    """Follows the filter's own map of risk. Where that is flat, each episode keeps to a push of its own."""
    taste = 1e-12 * rng.random((count, len(pushes)))
    return lambda z, t: pushes[np.argmax(risk_map(z, pushes) + taste, axis=1)]
