"""Plants drawn from a model's posterior, as hostile episodes run them."""

import copy
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import (
    Array,
    Indices,
    Simulation,
    compile_tape,
    domain,
    helper,
    kernel,
    revised,
    run_block,
    sde,
)
from .._loop.estimator import Dynamics, Estimator
from .credible import louder
from .ideal import substituted
from .shocks import Stratum, freedoms, ordinary, stratified

_LANES = 64
_TRUSTED = 0.25
"""How far past an open edge a learned drift is followed, as a share of the box."""
_louder = helper(louder)


class SampledPlants:
    """Each episode has a drift of its own, and the noise is at its upper credible bound in every state.

    A ``radius`` of 0 gives the model's mean. The disturbances may follow the inputs of a step, or else are 0.
    """

    def __init__(self, model: Model, problem: Problem, radius: float) -> None:
        parts, self.problem, self.radius = sde(model), problem, radius
        self.drifts, variances = (
            (parts.posterior.drift, parts.posterior.variance) if radius and parts.posterior else ((), ())
        )
        sources = [(i, k) for i, row in enumerate(parts.sigma) for k, entry in enumerate(row) if entry != 0]
        terms = _within_open_edges([term for fit in (*self.drifts, *variances) for term in fit.terms], problem)
        drift = _within_open_edges(parts.drift, problem, _TRUSTED) if parts.posterior else parts.drift
        outputs = [*drift, *(parts.sigma[i][k] for i, k in sources), *terms]
        self.tape, self.flaws = compile_tape(outputs, parts.variables), parts.flaws
        self.stops = disturbed_stops(model, problem)
        self.sources = np.array(sources, dtype=np.int64).reshape(-1, 2)
        self.sources[:, 1] = np.unique(self.sources[:, 1], return_inverse=True)[1]
        self.sizes = np.zeros((2, len(model.states)), dtype=np.int64)
        self.sizes.flat[: 2 * len(self.drifts)] = [len(fit.terms) for fit in (*self.drifts, *variances)]
        triangles = [np.linalg.qr(fit.factor)[1].ravel() for fit in variances if fit.terms]
        self.factors = np.concatenate([np.zeros(0), *triangles])
        self.stratum: Stratum | None = None

    def strata(self, share: float) -> list[tuple[float, Self]]:
        """Plants whose weighted mixture is these. Under heavy tails, one kind has a rare jump in every episode."""
        if np.isinf(self.flaws.tails) or not len(self.sources):
            return [(1.0, self)]
        found = []
        for jumps in (False, True):
            twin = copy.copy(self)
            twin.stratum = Stratum(share, jumps)
            found.append((twin.stratum.weight, twin))
        return found

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        drawn = [fit.factor.T @ rng.standard_normal((len(fit.factor), count)) for fit in self.drifts]
        errors, width = np.vstack([np.zeros((0, count)), *drawn]), self.sources[:, 1].max(initial=-1) + 1
        fixed = (*self.tape, self.sources, self.sizes, self.factors, self.radius, self.problem.dt, errors)
        freedom = freedoms(self.flaws, bool(self.radius), count, rng)
        shocks = (
            ordinary((width, count), freedom, rng)
            if self.stratum is None or freedom is None
            else stratified((width, count), freedom, self.problem.horizon, self.stratum, rng)
        )

        def step(x: Array, u: Array) -> Array:
            x_next = _step(*fixed, x, u, next(shocks))
            return domain(self.problem).wrap(x_next if self.stops is None else np.clip(x_next, *self.stops))

        return step


class LoopedPlants(SampledPlants):
    """The same, behind their delay and sensors, with their pushes, and with the estimator that a loop runs."""

    def __init__(self, model: Model, problem: Problem, radius: float) -> None:
        super().__init__(model, problem, radius)
        self.dynamics, self.model = Dynamics(model, problem), revised(model, flaws=self.flaws.louder(radius / 2))

    def draw(self, count: int, rng: np.random.Generator) -> "Rig":
        return Rig(self, super().draw(count, rng), count, rng)


class Rig(Simulation):
    """A batch of looped plants."""

    def __init__(
        self, plants: LoopedPlants, advance: Callable[[Array, Array], Array], count: int, rng: np.random.Generator
    ) -> None:
        super().__init__(plants.model, plants.problem, count)
        self.advance, self.rng, self.estimator = advance, rng, Estimator(plants.dynamics, count)
        self.sent = np.zeros((count, plants.dynamics.m))
        self.reset(rng)

    def see(self, x: Array) -> Array:
        """What the rule is given, once a step, where the true states are ``x``."""
        return self.estimator(self.sent.ravel(), self.measure(x, self.rng).ravel())

    def __call__(self, x: Array, u: Array) -> Array:
        self.sent, self.d = np.split(u, [self.sent.shape[1]], axis=1)
        return self.step(x, self.sent, self.rng)

    def move(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        return self.advance(x, np.hstack([u, self.d])) + self.problem.dt * self.push


def _within_open_edges(terms: Iterable[str], problem: Problem, slack: float = 0.0) -> tuple[str, ...]:
    """Beyond an open edge is no riskier than on it, so what was learned does not go on growing there."""
    where, held = domain(problem), dict[str, str]()
    box = where.box + slack * np.outer([-1, 1], np.ptp(where.box, axis=0))
    for side, i in np.argwhere(~where.closed & ~where.wraps).tolist():
        name = where.names[i]
        held[name] = f"{('max', 'min')[side]}({held.get(name, name)}, {box[side, i].item()!r})"
    return substituted(terms, held)


def disturbed_stops(model: Model, problem: Problem) -> Array | None:
    """The open edges of the states that a disturbance moves. Beyond is no riskier, so they stop there."""
    where, moved = domain(problem), np.array([any(gain != 0 for gain in row) for row in sde(model).d_gains])
    stops = moved & ~where.closed & ~where.wraps
    return np.where(stops, where.box, [[-np.inf], [np.inf]]) if stops.any() else None


@kernel
def _step(
    steps: Indices, initial: Array, outputs: Indices, sources: Indices, sizes: Indices, factors: Array, radius: float,
    dt: float, errors: Array, x: Array, u: Array, shocks: Array,
) -> Array:  # fmt: skip
    """The tape gives the drift, sigma's entries at ``sources``, the terms of the drift and then of the variance."""
    (count, n), registers, work = x.shape, np.empty((len(initial), _LANES)), np.empty((5, _LANES))
    rate, kick, variance, doubt, load = work[0], work[1], work[2], work[3], work[4]
    x_next = np.empty((count, n))
    for i in range(len(initial)):
        for lane in range(_LANES):
            registers[i, lane] = initial[i]
    for first in range(0, count, _LANES):
        lanes = min(_LANES, count - first)
        for lane in range(lanes):
            for i in range(n + u.shape[1]):
                registers[i, lane] = x[first + lane, i] if i < n else u[first + lane, i - n]
        run_block(steps, registers, lanes)
        source, term, entry, variance_term = 0, 0, 0, n + len(sources) + len(errors)
        for i in range(n):
            for lane in range(lanes):
                rate[lane], kick[lane], variance[lane], doubt[lane] = registers[outputs[i], lane], 0.0, 0.0, 0.0
            for _ in range(sizes[0, i]):
                values, error = registers[outputs[n + len(sources) + term]], errors[term, first:]
                for lane in range(lanes):
                    rate[lane] += values[lane] * error[lane]
                term += 1
            while source < len(sources) and sources[source, 0] == i:
                values, shock = registers[outputs[n + source]], shocks[sources[source, 1], first:]
                for lane in range(lanes):
                    kick[lane] += values[lane] * shock[lane]
                    variance[lane] += values[lane] ** 2
                source += 1
            size = sizes[1, i]
            for row in range(size):
                for lane in range(lanes):
                    load[lane] = 0.0
                for column in range(row, size):
                    values, weight = registers[outputs[variance_term + column]], factors[entry + row * size + column]
                    for lane in range(lanes):
                        load[lane] += weight * values[lane]
                for lane in range(lanes):
                    doubt[lane] += load[lane] ** 2
            entry, variance_term = entry + size * size, variance_term + size
            for lane in range(lanes):
                scale = _louder(radius * np.sqrt(doubt[lane]) / max(variance[lane], 1e-300)) if size else 1.0
                x_next[first + lane, i] = x[first + lane, i] + dt * rate[lane] + np.sqrt(dt) * scale * kick[lane]
    return x_next
