"""Plants drawn from a learned model's posterior."""

from collections.abc import Callable

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, advance, domain, revised, sde
from .credible import noise_factor


class SampledPlants:
    """Each episode has a drift of its own, and noise at its upper credible bound. A ``radius`` of 0 is the mean."""

    def __init__(self, model: Model, problem: Problem, radius: float, rng: np.random.Generator) -> None:
        factors = np.nan_to_num(noise_factor(model, domain(problem).draw_safe(rng, 500), radius), nan=1)
        louder = zip(np.quantile(factors, 0.9, axis=0).tolist(), sde(model).noise, strict=True)
        noise = tuple(tuple(f"{k!r}*({text})" for text in row) for k, row in louder)
        self.model, self.problem = revised(model, noise=noise), problem
        self.errors = sde(model).drift_features if radius else []

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        errors = [(tape, rng.standard_normal((count, len(factor))) @ factor) for tape, factor in self.errors]

        def step(x: Array, u: Array) -> Array:
            x_next, points = advance(self.model, x, u, self.problem.dt, rng), np.hstack([x, u])
            for i, (features, error) in enumerate(errors):
                x_next[:, i] += self.problem.dt * np.einsum("ij,ij->i", features(points), error)
            return domain(self.problem).wrap(x_next)

        return step
