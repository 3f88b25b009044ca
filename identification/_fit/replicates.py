"""The paper's own identification: a dense regression on replicated steps, and a MAP sigma."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from scbf.core import Model, ScbfError
from scbf.core._internal import Array, as_factor, check, revised
from scbf.core._symbolic import Fit, Posterior
from .._collect.replicates import Replicates
from .._transitions import Transitions, step_misses
from .assessment.report import assess
from .regression.basis import drift_basis
from .regression.linear import Regression, triangle


def identify_replicates(replicates: Replicates, residuals: Transitions, *, basis: Iterable[str] | None = None) -> Model:
    """The paper's estimator: every term of the basis in both ``f`` and ``g``, and the MAP sigma.

    Args:
        replicates: For the drift.
        residuals: Ordinary transitions, whose residuals give sigma.
        basis: Formulas in the states. The default is the paper's: 1, powers up to 3, and products of two states.
    """
    problem = replicates.problem
    states, inputs = tuple(problem.states), tuple(problem.inputs)
    if basis is None:
        products = [f"{a}*{b}" for i, a in enumerate(states) for b in states[i + 1 :]]
        basis = ["1", *states, *(f"{s}**2" for s in states), *products, *(f"{s}**3" for s in states)]
    x = replicates.x.reshape(-1, len(states))
    reach = np.c_[[x.min(axis=0), x.max(axis=0)], [replicates.probes.min(axis=0), replicates.probes.max(axis=0)]]
    phi = drift_basis(basis, states, (), {}, reach[:, : len(states)])
    if replicates.x.shape[1] < len(phi):
        raise ScbfError(f"There are too few points: a basis of {len(phi)} terms needs at least {len(phi)}.")
    terms = (*phi.terms, *(u if term == "1" else f"{as_factor(term)}*{u}" for u in inputs for term in phi.terms))
    # The paper's targets for f and g are this mix of the probes' rates. Regression is linear, so mixing the
    # probes' coefficients gives the same means, and also gives the covariance between f and g.
    mix = np.linalg.inv(np.c_[np.ones(len(replicates.probes)), replicates.probes])
    reduced = [triangle([np.c_[phi(x), rates]]) for x, rates in zip(replicates.x, replicates.rates, strict=True)]
    fits = []
    for i, variance in enumerate(replicates.variance):
        parts = [Regression.of(phi.terms, r, replicates.x.shape[1], len(phi) + i).dense(variance) for r in reduced]
        factor = np.vstack([np.kron(weights, part.factor) for weights, part in zip(mix.T, parts, strict=True)])
        fits.append(Fit(terms, (mix @ np.array([part.values for part in parts])).ravel(), factor))
    drift = {name: fit.formula() for name, fit in zip(states, fits, strict=True)}
    noise = NoisePosterior(Model.from_equations(drift, inputs), residuals)
    variances = [Fit(("1",), np.array([s**2]), np.array([[s**2 * math.sqrt(2 / len(residuals))]])) for s in noise.mode]
    posterior = Posterior(tuple(fits), tuple(variances), reach, len(x) * replicates.count + len(residuals))
    model = revised(Model.from_equations(drift, inputs, noise.mode), dt=problem.dt, posterior=posterior)
    concerns = assess(model, residuals).concerns if len(residuals) > 1 else ()
    return revised(model, posterior=dataclasses.replace(posterior, concerns=concerns))


class NoisePosterior:
    """The posterior of each state's constant sigma, under an inverse-gamma prior on sigma itself.

    ``log p = -(N + alpha + 1) log sigma - sum(residual**2 / dt) / (2 sigma**2) - beta / sigma``

    Args:
        model: Its drift gives the residuals.
        data: N transitions.
        alpha, beta: The prior's shape and scale. ``beta`` is in the units of sigma.

    Attributes:
        mode: The MAP sigma, in state units per square root of a second. Shape (n,).
    """

    def __init__(self, model: Model, data: Transitions, alpha: float = 1.0, beta: float = 1.0) -> None:
        if (model.states, model.inputs) != (data.states, data.inputs) or not len(data):
            raise ScbfError(
                f"The data must have rows, in the model's variables: {', '.join(model.states + model.inputs)}."
            )
        residuals = step_misses(model, data)
        self._squares = (residuals**2 / data.dt[:, None]).sum(axis=0)
        self._power, self._beta = len(data) + check.positive(alpha, "alpha") + 1, check.positive(beta, "beta")
        self.mode: Array = (self._beta + np.sqrt(self._beta**2 + 4 * self._power * self._squares)) / (2 * self._power)

    def sample(self, count: int, seed: int | None = None) -> Array:
        """Draws of sigma, shape (count, n), by inverting the distribution function on a fine grid."""
        uniform = check.generator(seed).random((len(self.mode), check.count(count, "count")))
        draws = []
        for mode, squares, chance in zip(self.mode, self._squares, uniform, strict=True):
            sigma = mode * np.exp(np.linspace(-8, 16, 8001) / math.sqrt(self._power))
            log_mass = (1 - self._power) * np.log(sigma) - squares / (2 * sigma**2) - self._beta / sigma
            mass = np.exp(log_mass - log_mass.max())
            draws.append(np.interp(chance, (np.cumsum(mass) - mass / 2) / mass.sum(), sigma))
        return np.array(draws).T
