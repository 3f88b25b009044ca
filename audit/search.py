"""Search for the policy and the start that make a filter fail, by the cross-entropy method.

A policy adds feedback, a bias and a square wave to one of the scripted attackers:

    w = clip(scripted(z, t) + gain z + bias + swing sign(sin(2 pi t / period)))

Each episode draws its own policy and start, and the distribution moves toward those that came nearest to failing.
True failures are too rare to learn from, so the noise is made louder, and is turned down as the search finds more.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from scbf.filters import Filter
from .attackers import Attacker
from .episodes import run_episodes
from .plant import Array, Plant
from .simulator import Policy

_GENERATIONS, _POPULATION, _ELITE = 8, 400, 50
_LEARNING_RATE = 0.7
"""How far the distribution moves toward the elite. Luck picks many of them, so the rest is kept."""
_SPREAD = 0.6
"""The first standard deviation of each parameter: enough to overrule the scripted attacker in some episodes."""
_PERIOD = 20.0
"""The median period of the square wave at first, in steps."""
_LOUDNESS, _LOUDNESS_STEP = 1.5, 1.2
"""The first multiple of the true noise, and the factor by which a generation changes it."""


class Found(NamedTuple):
    """``attackers`` have the start ``start``. At ``loudness``, they fail often enough to be ranked."""

    attackers: dict[str, Attacker]
    start: Array
    loudness: float


class _Distribution(NamedTuple):
    """The chance of each scripted attacker, and a Gaussian over the parameters. The last n of those place the start."""

    chances: Array
    mean: Array
    spread: Array

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        picks = rng.choice(len(self.chances), count, p=self.chances)
        return picks, self.mean + self.spread * rng.standard_normal((count, len(self.mean)))

    def toward(self, picks: Array, parameters: Array) -> "_Distribution":
        elite = np.bincount(picks, minlength=len(self.chances)) / len(picks), parameters.mean(0), parameters.std(0)
        return _Distribution(*(old + _LEARNING_RATE * (new - old) for old, new in zip(self, elite, strict=True)))


def search(plant: Plant, shield: Filter, scripted: Mapping[str, Attacker], rng: np.random.Generator) -> Found:
    names, bases, size = list(scripted), list(scripted.values()), plant.m * (plant.n + 2) + 1 + plant.n
    belief = _Distribution(np.full(len(bases), 1 / len(bases)), np.zeros(size), np.full(size, _SPREAD))
    loudness = _LOUDNESS
    for _ in range(_GENERATIONS):
        picks, parameters = belief.draw(rng, _POPULATION)
        attacker = partial(_policy, plant, bases, picks, parameters)
        margins = run_episodes(plant, shield, attacker, _starts(plant, parameters), rng, loudness)
        # How deep a failure goes says nothing of how likely it is, so failures tie.
        elite = np.argsort(np.maximum(margins, 0), kind="stable")[: max(_ELITE, np.sum(margins < 0))]
        belief = belief.toward(picks[elite], parameters[elite])
        loudness = max(loudness / _LOUDNESS_STEP, 1.0) if len(elite) > _ELITE else loudness * _LOUDNESS_STEP

    def drawn(source: _Distribution, rng: np.random.Generator, count: int) -> Policy:
        return _policy(plant, bases, *source.draw(rng, count), rng, count)

    best = int(belief.chances.argmax())
    mode = _Distribution(np.eye(len(bases))[best], belief.mean, np.zeros(size))
    found: dict[str, Attacker] = {
        names[best]: bases[best],
        f"{names[best]}, as tuned": partial(drawn, mode),
        "a mix of tuned policies": partial(drawn, belief),
    }
    return Found(found, _starts(plant, belief.mean), loudness)


def _starts(plant: Plant, parameters: Array) -> Array:
    """Mostly on a face of the start's box, where the worst usually lies."""
    share = (1 + np.clip(3 * parameters[..., -plant.n :] / _SPREAD, -1, 1)) / 2
    return np.asarray(plant.start[0] + share * np.ptp(plant.start, axis=0))


def _policy(
    plant: Plant, bases: list[Attacker], picks: Array, parameters: Array, rng: np.random.Generator, count: int
) -> Policy:
    groups = [(picks == i, bases[i](rng, int(np.sum(picks == i)))) for i in np.unique(picks)]
    weights = parameters[:, : -plant.n - 1].reshape(count, plant.m, plant.n + 2)
    periods = _PERIOD * np.exp(parameters[:, -plant.n - 1])

    def policy(z: Array, t: int) -> Array:
        w = np.einsum("kij,kj->ki", weights, np.c_[z, np.ones(count), np.where(t / periods % 1 < 0.5, 1, -1)])
        for rows, scripted in groups:
            w[rows] += scripted(z[rows], t)
        return np.asarray(np.clip(w, -1, 1))

    return policy
