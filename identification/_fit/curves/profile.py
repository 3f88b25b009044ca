"""The likelihood of an input's curve, with the rest of the equations profiled out, and its best fit in each family."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array
from .families import Family, broken_line, families, hats, places

COARSE, _FINE = 400, 6000
"""The most bins of the input: to try every family, and to finish the likeliest."""
WEAK_PRICE = 3.0
"""In deviance, of a parameter of a rival family. It is low, since to ignore a real rival understates the error."""
_FINISHED, _MOST_KNOTS = 3, 7
_RADIUS = 2.0
"""Standard deviations at which a parameter's error is probed. Across a kink, a derivative would say too little."""


class Sample(NamedTuple):
    """``target = gain * phi(u) + others @ anything + noise`` of unit variance. ``others`` are orthonormal."""

    target: Array
    gain: Array
    others: Array


class Candidate(NamedTuple):
    family: Family
    theta: Array
    weights: Array
    deviance: float

    def __call__(self, u: Array) -> Array:
        return self.family(u, self.theta) @ self.weights

    def score(self, price: float) -> float:
        return self.deviance + price * self.family.size


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """All that least squares needs of some samples, summed over bins of the input."""

    u: Array
    information: Array
    evidence: Array
    shared: Array

    @classmethod
    def of(cls, u: Array, samples: Sequence[Sample], most: int = _FINE) -> "Profile":
        values, rank = np.unique(u, return_inverse=True)
        inner = 1 + (rank - 1) * min(most, len(values) - 2) // (len(values) - 2)
        bins = np.unique(inner, return_inverse=True)[1]  # the limits, where many rows may lie, have their own
        information = sum(sample.gain**2 for sample in samples) + 1e-300
        evidence = sum(gain * (target - others @ (others.T @ target)) for target, gain, others in samples)
        shared = [np.bincount(bins, gain * other) for _, gain, others in samples for other in others.T]
        moment, total, summed = np.array([np.bincount(bins, one) for one in (information * u, information, evidence)])
        return cls(moment / total, total, summed, np.array(shared))

    def gram(self, columns: Array) -> Array:
        explained = self.shared @ columns
        gram: Array = (columns.T * self.information) @ columns - explained.T @ explained
        return gram

    def solve(self, columns: Array) -> tuple[Array, float]:
        """The weights of the columns, and the deviance, from that of no curve at all."""
        columns = columns - columns[len(columns) // 2]  # the gain alone is among the others
        lengths = np.sqrt(self.information @ columns**2) + 1e-300
        if not np.isfinite(lengths).all():
            return np.zeros(len(lengths)), 0.0
        evidence = self.evidence @ (columns := columns / lengths)
        weights = np.linalg.solve(self.gram(columns) + 1e-12 * np.eye(len(lengths)), evidence)
        return weights / lengths, -float(evidence @ weights)

    def at(self, family: Family, theta: Array) -> Candidate:
        theta = np.array([min(max(value, grid[0]), grid[-1]) for value, grid in zip(theta, family.grids, strict=True)])
        theta = np.sort(theta) if family.ordered else theta
        return Candidate(family, theta, *self.solve(family(self.u, theta)))

    def scan(self, family: Family) -> Candidate:
        """Along each parameter's grid in turn."""
        count = len(family.grids)
        shares = np.arange(1, count + 1) / (count + 1) if family.ordered else np.full(count, 0.5)
        best = self.at(family, np.array([np.quantile(*each) for each in zip(family.grids, shares, strict=True)]))
        for k in [*range(count)] * min(count, 2):
            tried = (np.r_[best.theta[:k], value, best.theta[k + 1 :]] for value in family.grids[k])
            best = min([best, *(self.at(family, theta) for theta in tried)], key=lambda found: found.deviance)
        return self.polish(best, 0.5, 1e-2)

    def polish(self, start: Candidate, reach: float, precision: float) -> Candidate:
        """Nelder and Mead's search, which needs no derivative at a kink. Its lengths are in steps of the grids."""
        from scipy.optimize import minimize

        family, theta, steps = start.family, start.theta, _steps(start)
        if not len(theta):
            return self.at(family, theta)
        simplex = np.vstack([0 * theta, reach * np.eye(len(theta))])
        options = {"initial_simplex": simplex, "xatol": precision, "fatol": 0.05, "maxfev": 100 * len(theta)}
        found = minimize(
            lambda t: self.at(family, theta + steps * t).deviance, 0 * theta, method="Nelder-Mead", options=options
        )
        return self.at(family, theta + steps * found.x)

    def broken_lines(self) -> Iterator[Candidate]:
        """With one more knot each, after which each knot is placed anew."""
        offered, knots = places(self.u, 31)[1:-1], list[float]()
        for _ in range(min(_MOST_KNOTS, len(self.u) // 4)):
            for kept in range(len(knots), -1, -1):
                others = knots[:kept] + knots[kept + 1 :]
                fixed = np.c_[self.u, np.maximum(self.u[:, None] - others, 0)]
                deviances = [self.solve(np.c_[fixed, np.maximum(self.u - knot, 0)])[1] for knot in offered]
                knots[kept : kept + 1] = [float(offered[np.argmin(deviances)])]
            yield self.at(broken_line(sorted(set(knots))), np.zeros(0))

    def sigma_points(self, best: Candidate) -> Iterator[tuple[float, Candidate]]:
        """Curves whose weighted second moment about ``best`` is that of its posterior."""
        family, columns, steps = best.family, best.family(self.u, best.theta), _steps(best)
        count, nudges = columns.shape[1], 1e-3 * np.diag(steps)
        slopes = [(family(self.u, best.theta + by) - family(self.u, best.theta - by)) @ best.weights for by in nudges]
        columns = np.column_stack([columns, *slopes])
        columns -= columns[len(columns) // 2]
        lengths = np.sqrt(self.information @ columns[:, :count] ** 2) + 1e-300
        gram = self.gram(columns / np.r_[lengths, np.ones(len(steps))])
        own, shared = gram[:count, :count] + 1e-12 * np.eye(count), gram[:count, count:]
        for error in np.linalg.inv(np.linalg.cholesky(own)) / lengths:
            yield 1.0, best._replace(weights=best.weights + error)
        for way in np.linalg.eigh(gram[count:, count:] - shared.T @ np.linalg.solve(own, shared))[1].T:
            for side in (-1, 1):
                yield 0.5 / _RADIUS**2, self._at_radius(best, side * steps * way)

    def lack_of_fit(self, best: Candidate, u: Array) -> Array:
        """At ``u``, what a free curve adds to it, shrunk by the part that is chance."""
        knots = np.quantile(self.u, np.linspace(0, 1, min(max(len(self.u) // 8, 3), 17)))
        weights, deviance = self.solve(np.c_[best(self.u), hats(self.u, knots)[:, 1:]])
        gained, freedom = best.deviance - deviance, len(knots) - 1
        real = max(gained - freedom - math.sqrt(2 * freedom), 0.0) / max(gained, 1.0)
        added: Array = math.sqrt(real) * (np.c_[best(u), hats(u, knots)[:, 1:]] @ weights - best(u))
        return added

    def _at_radius(self, best: Candidate, way: Array) -> Candidate:
        """Bisect for where the deviance has risen by ``_RADIUS**2``. Where no data lie, that is far."""
        near, far = 1e-8, 30.0
        for _ in range(11):
            middle = math.sqrt(near * far)
            rise = self.at(best.family, best.theta + middle * way).deviance - best.deviance
            near, far = (middle, far) if rise < _RADIUS**2 else (near, middle)
        return self.at(best.family, best.theta + near * way)


def likeliest(coarse: Profile, fine: Profile, price: float) -> list[Candidate]:
    """The best fits of the likeliest families, in order. Each parameter costs ``price`` in deviance."""
    found = [*map(coarse.scan, families(coarse.u)), *coarse.broken_lines()]
    scores = [[one.score(each) for one in found] for each in (price, WEAK_PRICE)]
    finished = (fine.polish(found[k], 0.02, 1e-3) for k in np.unique(np.argsort(scores)[:, :_FINISHED]))
    return sorted(finished, key=lambda one: one.score(price))


def _steps(candidate: Candidate) -> Array:
    """The spacing of each parameter's grid, about where it stands."""
    pairs = zip(candidate.theta, candidate.family.grids, strict=True)
    return np.array([np.interp(value, grid, np.gradient(grid)) for value, grid in pairs])
