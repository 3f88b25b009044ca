"""Bayesian linear regression, on data reduced to a small triangle."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from scbf.core._internal import Array
from scbf.core._symbolic import Fit

_PRIOR = 1e4
"""Prior standard deviation of a scaled coefficient, over the size of the target: broad enough not to shrink it."""


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Slices of the rows, sized so that memory does not grow with the data."""
    size = max(4 * columns, 200_000 // columns)
    return (slice(first, first + size) for first in range(0, rows, size))


def evaluate(fit: Fit, names: tuple[str, ...], points: Array) -> Array:
    """A fit's estimate at points (rows, variables)."""
    fit = fit.chosen()
    features = fit.features(names)
    return np.concatenate([features(points[rows]) @ fit.values for rows in blocks(len(points), len(fit.terms) + 1)])


def triangle(tables: Iterable[Array]) -> Array:
    """``R`` of the QR factorisation of the stacked tables. It holds all that least squares needs of them."""
    result: Any = None
    for table in tables:
        result = np.linalg.qr(table if result is None else np.vstack([result, table]), mode="r")
    return cast(Array, result)


def standardised(points: Array) -> Array:
    scaled: Array = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    return scaled


def positive_definite(correlation: Array, least: float) -> Array:
    """A correlation matrix, shrunk toward the identity until its eigenvalues are about ``least`` or more."""
    lift = max(least - float(np.linalg.eigvalsh(correlation)[0]), 0.0)
    return (correlation + lift * np.eye(len(correlation))) / (1 + lift)


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """``target = features @ coefficients + noise``. Features have unit length, so no unit of measure matters."""

    terms: Sequence[str]
    features: Array
    target: Array
    lengths: Array
    rows: int

    @classmethod
    def of(cls, terms: Sequence[str], reduced: Array, rows: int, column: int = -1) -> "Regression":
        """From a triangle whose first columns are the terms."""
        lengths = np.linalg.norm(reduced[:, : len(terms)], axis=0)
        lengths[lengths == 0] = 1.0
        return cls(terms, reduced[:, : len(terms)] / lengths, reduced[:, column], lengths, rows)

    def dense(self, variance: float | None = None, inflation: float = 1.0) -> Fit:
        """The posterior of every coefficient under a zero-mean Gaussian prior.

        Args:
            variance: Of the noise. By default it is estimated from the residuals.
            inflation: How many rows count as one independent row.
        """
        left, singular, right = np.linalg.svd(self.features, full_matrices=False)
        projected = left.T @ self.target
        if variance is None:
            seen = singular > 1e-10 * singular[0]
            residual = self.target - left[:, seen] @ projected[seen]
            variance = float(residual @ residual) / max(self.rows - int(seen.sum()), 1)
        variance *= inflation
        ridge = max(variance / max(_PRIOR**2 * float(self.target @ self.target), 1e-300), 1e-24)
        values = right.T @ (singular * projected / (singular**2 + ridge))
        return self.fit(range(len(self.terms)), values, np.sqrt(variance / (singular**2 + ridge))[:, None] * right)

    def fit(self, columns: Iterable[int], values: Array, factor: Array) -> Fit:
        """Scaled coefficients of some of the columns, back in the user's units."""
        chosen = list(columns)
        square = np.zeros((len(chosen), len(chosen)))
        if chosen:
            square[: len(factor)] = np.linalg.qr(factor, mode="r")
        return Fit(tuple(self.terms[i] for i in chosen), values / self.lengths[chosen], square / self.lengths[chosen])
