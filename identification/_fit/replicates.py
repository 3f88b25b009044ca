"""The paper's own identification: replicated steps from chosen states, a dense regression, and a MAP sigma."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, as_factor, caps, check, domain, revised, spaces
from scbf.core._symbolic import Fit, Posterior
from .._collect.driver import Driver
from .._transitions import Transitions, increments
from .assessment.report import with_concerns
from .regression.basis import drift_basis
from .regression.linear import Regression, triangle


@dataclasses.dataclass(frozen=True, eq=False)
class Replicates:
    """Mean rates of change over K single steps, from each of N states, under each of m + 1 probing inputs.

    Attributes:
        problem: Gives the names and the sample time.
        probes: The inputs, shape (m + 1, m).
        x: The states probed with each, shape (m + 1, N, n).
        rates: Mean increment over ``dt``, in state units a second, shape (m + 1, N, n).
        variance: Of each state's entries in ``rates``, which is ``sigma**2 / (K dt)``. Shape (n,).
        count: K.
    """

    problem: Problem
    probes: Array
    x: Array
    rates: Array
    variance: Array
    count: int


def collect_replicates(
    env: spaces.AnyEnv,
    *,
    points: int,
    replicates: int,
    two_stage: bool = False,
    probes: ArrayLike | None = None,
    seed: int | None = None,
) -> Replicates:
    """Step ``replicates`` times from each of ``points`` random safe states, under each probing input.

    Args:
        env: One of this library's environments, which can be reset to a state. A vector one is much faster.
        points: N.
        replicates: K, at least 2.
        two_stage: Example 1's variant: probe ``f`` at input 0, and then ``g`` at other states.
        probes: Shape (m + 1, m). The default is the lower limits (0 for ``two_stage``), and each input at its upper.
        seed: Fixes the states and the noise.
    """
    spaces.action_box(env)
    problem, rng = spaces.own_problem(env), check.generator(seed)
    driver = Driver(env, problem, None)
    if problem is None or not driver.places:
        raise ScbfError("Replicates need an environment that can be reset to a state. Use collect for any other.")
    points, replicates = check.count(points, "points"), check.count(replicates, "replicates", least=2)
    check.count(points * replicates, "points times replicates", most=caps.TRANSITIONS)
    inputs = _probes(problem, probes, two_stage)
    shared = domain(problem).draw_safe(rng, points)
    x = np.array([domain(problem).draw_safe(rng, points) if two_stage else shared for _ in inputs])
    driver.reset(int(rng.integers(2**31)))
    rates = np.array(
        [_probe(driver, problem, np.repeat(at, replicates, axis=0), u) for at, u in zip(x, inputs, strict=True)]
    )
    rates = rates.reshape(len(inputs), points, replicates, -1)
    return Replicates(
        problem, inputs, x, rates.mean(axis=2), rates.var(axis=2, ddof=1).mean(axis=(0, 1)) / replicates, replicates
    )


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
    return with_concerns(revised(Model.from_equations(drift, inputs, noise.mode), dt=problem.dt), posterior, residuals)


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
        residuals = increments(data) - model.drift(data.x, data.u) * data.dt[:, None]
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


def _probes(problem: Problem, probes: ArrayLike | None, two_stage: bool) -> Array:
    low, high = domain(problem).input_box
    base = np.clip(0.0, low, high) if two_stage else low
    far = np.where(high - base >= base - low, high, low)
    inputs = np.vstack([base, base + np.diag(far - base)]) if probes is None else check.floats(probes, "probes")
    if inputs.size != (len(low) + 1) * len(low):
        raise ScbfError(f"probes must have shape ({len(low) + 1}, {len(low)}), got {inputs.shape}.")
    inputs = inputs.reshape(-1, len(low))
    if np.any(inputs != np.clip(inputs, low, high)) or np.linalg.matrix_rank(inputs[1:] - inputs[0]) < len(low):
        raise ScbfError(
            "The probes must lie within the input limits and differ in every input, or g cannot be told from f."
        )
    return inputs


def _probe(driver: Driver, problem: Problem, x: Array, u: Array) -> Array:
    """The rate of change over one step from each state."""
    ends = []
    for first in range(0, len(x), driver.distinct):
        batch = x[first : first + driver.distinct]
        real = np.zeros(driver.count, dtype=bool)
        while not real[: len(batch)].all():  # a worker may spend a step on an autoreset
            driver.reset(None, np.resize(batch, (driver.distinct, x.shape[1])))
            _, reached, real = driver.step(np.tile(u, (driver.count, 1)))
        ends.append(reached[: len(batch)])
    change = np.concatenate(ends) - x
    period = np.diff(domain(problem).box, axis=0)
    rates: Array = (change - domain(problem).wraps * period * np.round(change / period)) / problem.dt
    return rates
