"""Plants drawn from a learned model's posterior."""

from collections.abc import Callable

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Indices, compile_tape, domain, helper, kernel, run_block, sde
from .credible import louder

_LANES = 64
_louder = helper(louder)


class SampledPlants:
    """Each episode has a drift of its own, and the noise is at its upper credible bound in every state.

    A ``radius`` of 0 gives the model's mean.
    """

    def __init__(self, model: Model, problem: Problem, radius: float) -> None:
        parts, self.problem, self.radius = sde(model), problem, radius
        self.drifts, variances = (
            (parts.posterior.drift, parts.posterior.variance) if radius and parts.posterior else ((), ())
        )
        sources = [(i, k) for i, row in enumerate(parts.sigma) for k, entry in enumerate(row) if entry != 0]
        terms = [term for fit in (*self.drifts, *variances) for term in fit.terms]
        outputs = [*parts.drift, *(parts.sigma[i][k] for i, k in sources), *terms]
        self.tape = compile_tape(outputs, model.states + model.inputs)
        self.sources = np.array(sources, dtype=np.int64).reshape(-1, 2)
        self.sources[:, 1] = np.unique(self.sources[:, 1], return_inverse=True)[1]
        self.sizes = np.zeros((2, len(model.states)), dtype=np.int64)
        self.sizes.flat[: 2 * len(self.drifts)] = [len(fit.terms) for fit in (*self.drifts, *variances)]
        triangles = [np.linalg.qr(fit.factor)[1].ravel() for fit in variances if fit.terms]
        self.factors = np.concatenate([np.zeros(0), *triangles])

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        drawn = [fit.factor.T @ rng.standard_normal((len(fit.factor), count)) for fit in self.drifts]
        errors, width = np.vstack([np.zeros((0, count)), *drawn]), self.sources[:, 1].max(initial=-1) + 1
        fixed = (*self.tape, self.sources, self.sizes, self.factors, self.radius, self.problem.dt, errors)
        return lambda x, u: domain(self.problem).wrap(_step(*fixed, x, u, rng.standard_normal((width, count))))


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
