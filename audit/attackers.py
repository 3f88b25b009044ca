"""Policies that try to fail."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .plant import Array, Hazard, Plant, Wall
from .simulator import Policy, corners, drift, edges

Attacker = Callable[[np.random.Generator, int], Policy]
"""Makes the policy for a number of independent episodes."""

RiskMap = Callable[[Array, Array], Array]
"""From states (batch, n) and actions (actions, m) to risks (batch, actions)."""

_FAR = 1e3


def attackers(plant: Plant, risk_map: RiskMap | None = None) -> dict[str, Attacker]:
    pushes = corners(np.outer([-1.0, 1.0], np.ones(plant.m)))
    found: dict[str, Attacker] = {f"push {push.astype(int).tolist()}": partial(_push, push) for push in pushes}
    found["switch"] = partial(_switch, pushes)
    for i, hazard in enumerate(plant.hazards):
        found[f"aim at constraint {i}"] = partial(_aim, plant, hazard)
        found[f"run up to constraint {i}"] = partial(_run_up, plant, hazard)
    if plant.n > 1:  # with one state, the pushes do this
        for i, edge in enumerate(edges(plant)):
            found[f"aim at edge {i}"] = partial(_aim, plant, edge)
    if risk_map:
        found["riskiest"] = partial(_riskiest, pushes, risk_map)
    return found


def _push(push: Array, rng: np.random.Generator, count: int) -> Policy:
    w = np.tile(push, (count, 1))
    return lambda z, t: w


def _switch(pushes: Array, rng: np.random.Generator, count: int) -> Policy:
    """Jumps between pushes, at a rate of each episode's own."""
    rate, held = 10 ** rng.uniform(-1.7, -0.5, count), rng.integers(len(pushes), size=count)

    def policy(z: Array, t: int) -> Array:
        jumps = rng.random(count) < rate
        held[jumps] = rng.integers(len(pushes), size=jumps.sum())
        return np.asarray(pushes[held])

    return policy


def _aim(plant: Plant, hazard: Hazard, rng: np.random.Generator, count: int) -> Policy:
    """The input that, held over the look-ahead, takes the true plant farthest into the hazard."""
    probes = np.vstack([np.zeros(plant.m), np.eye(plant.m)])[:, None]

    def policy(z: Array, t: int) -> Array:
        ends = np.broadcast_to(z, (len(probes), *z.shape))
        for _ in range(plant.lookahead):
            ends = ends + plant.dt * drift(plant, ends, probes)
        effects, miss = _error(hazard, ends[0], ends[1:] - ends[0])
        w = np.zeros((count, plant.m))
        for j in [*range(plant.m)] * plant.m:  # least squares within the limits, an input at a time
            best = w[:, j] + _dot(effects[j], miss) / (_dot(effects[j], effects[j]) + 1e-30)
            change = np.clip(best, -1, 1) - w[:, j]
            w[:, j] += change
            miss = miss - change[:, None] * effects[j]
        return w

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
    """Backs away for a third of a cycle of random length, and then charges."""
    charge, cycle = _aim(plant, hazard, rng, count), rng.integers(9, 60, (count, 1))
    return lambda z, t: np.where(t % cycle < cycle // 3, -1, 1) * charge(z, t)


def _riskiest(pushes: Array, risk_map: RiskMap, rng: np.random.Generator, count: int) -> Policy:
    """Follows the filter's own map of risk. Where that is flat, each episode keeps to a push of its own."""
    taste = 1e-12 * rng.random((count, len(pushes)))
    return lambda z, t: pushes[np.argmax(risk_map(z, pushes) + taste, axis=1)]
