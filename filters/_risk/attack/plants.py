"""Plants drawn from a model's posterior, as hostile episodes run them."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Simulation, domain, dynamics, revised
from scbf.filters._loop.estimator import Estimator, StateSpace
from .shocks import Stratum, freedoms, ordinary, stratified

_TRUSTED = 0.25
"""How far past an open edge a learned drift is followed, as a share of the box. Its error stops growing at the edge."""
_UNBOUNDED = np.array([[-np.inf], [np.inf]])


class SampledPlants:
    """Each episode has a drift of its own, and the noise is at its upper credible bound in every state.

    A ``radius`` of 0 gives the model's mean. The disturbances may follow the inputs of a step, or else are 0.
    """

    def __init__(self, model: Model, problem: Problem, radius: float) -> None:
        self.problem, self.radius, self.flaws, where = problem, radius, dynamics(model).flaws, domain(problem)
        edges = np.where(where.closed | where.wraps, _UNBOUNDED, where.box)
        beyond = edges + _TRUSTED * np.outer([-1, 1], np.ptp(where.box, axis=0))
        self.sampler = dynamics(model).sampler(problem.dt, radius, (beyond, edges))
        self.stops = disturbed_stops(model, problem)
        self.stratum: Stratum | None = None

    def strata(self, share: float) -> list[tuple[float, Self]]:
        """Plants whose weighted mixture is these. Under heavy tails, one kind has a rare jump in every episode."""
        if np.isinf(self.flaws.tails) or not len(self.sampler.sources):
            return [(1.0, self)]
        found = []
        for jumps in (False, True):
            twin = copy.copy(self)
            twin.stratum = Stratum(share, jumps)
            found.append((twin.stratum.weight, twin))
        return found

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        advance, shape = self.sampler.draw(count, rng), (len(self.sampler.sources), count)
        freedom = freedoms(self.flaws, bool(self.radius), count, rng)
        shocks = (
            ordinary(shape, freedom, rng)
            if self.stratum is None or freedom is None
            else stratified(shape, freedom, self.problem.horizon, self.stratum, rng)
        )

        def step(x: Array, u: Array) -> Array:
            x_next = advance(np.ascontiguousarray(x), np.ascontiguousarray(u), next(shocks))
            return domain(self.problem).wrap(x_next if self.stops is None else np.clip(x_next, *self.stops))

        return step


class LoopedPlants(SampledPlants):
    """The same, behind their delay and sensors, with their pushes, and with the estimator that a loop runs."""

    def __init__(self, model: Model, problem: Problem, radius: float) -> None:
        super().__init__(model, problem, radius)
        self.space, self.model = StateSpace(model, problem), revised(model, flaws=self.flaws.louder(radius))

    def draw(self, count: int, rng: np.random.Generator) -> "LoopedEpisodes":
        return LoopedEpisodes(self, super().draw(count, rng), count, rng)


class LoopedEpisodes(Simulation):
    """A batch of looped plants."""

    def __init__(
        self, plants: LoopedPlants, advance: Callable[[Array, Array], Array], count: int, rng: np.random.Generator
    ) -> None:
        super().__init__(plants.model, plants.problem, count)
        self.advance, self.rng, self.estimator = advance, rng, Estimator(plants.space, count)
        self.sent = np.zeros((count, plants.space.m))
        self.reset(rng)

    def see(self, x: Array) -> Array:
        """What the rule is given, once a step, where the true states are ``x``."""
        self.measured = self.measure(x, self.rng)
        return self.estimator(self.sent.ravel(), self.measured.ravel())

    def __call__(self, x: Array, u: Array) -> Array:
        self.sent, self.d = np.split(u, [self.sent.shape[1]], axis=1)
        return self.step(x, self.sent, self.rng)

    def move(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        return self.advance(x, np.hstack([u, self.d])) + self.problem.dt * self.push


def disturbed_stops(model: Model, problem: Problem) -> Array | None:
    """The open edges of the states that a disturbance moves. Beyond is no riskier, so they stop there."""
    where, n = domain(problem), len(model.states)
    stops = dynamics(model).influences[:, n + len(model.inputs) :].any(axis=1) & ~where.closed & ~where.wraps
    return np.where(stops, where.box, _UNBOUNDED) if stops.any() else None
