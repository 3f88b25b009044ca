"""How a state's noise variance depends on the state: a sparse regression of squared residuals."""

import dataclasses
import itertools

import numpy as np

from scbf.core._internal import Array, Flags
from scbf.core._symbolic import Fit
from ..._transitions import thinned
from ..regression.basis import Basis
from ..regression.linear import Regression, blocks, evaluate, triangle
from ..regression.origin import about
from ..regression.selection import select
from .windows import inflation

_FOLDS, _REWEIGHTINGS = 5, 4
_HEAVY = 1.3
"""Rows that count as one. Squares have heavy tails, and fool a Gaussian test more often than it thinks."""
_FLAT = 0.05
"""A variance that varies by less than this share of its mean is taken for constant."""
_LEAST = 0.01
"""No fitted variance falls below this share of the mean one."""


@dataclasses.dataclass(frozen=True, eq=False)
class Shape:
    """A variance a second: a fit, held smoothly above a floor so that generators can still be taken."""

    fit: Fit
    floor: float

    def __call__(self, names: tuple[str, ...], x: Array) -> Array:
        return _floored(evaluate(self.fit, names, x), self.floor)

    def scaled(self, scale: float) -> "Shape":
        return Shape(self.fit.scaled(scale), scale * self.floor)

    def root(self) -> str:
        """A formula for sigma."""
        floor = float(self.floor)
        above = f"({self.fit.formula()} - {floor!r})"
        return f"sqrt({floor!r} + ({above} + sqrt({above}**2 + {(floor / 4) ** 2!r}))/2)"


def fit_shape(basis: Basis, x: Array, squares: Array, sensor: Array, level: float, follows: Flags) -> Shape | Fit:
    """The variance as a function of ``x``. Where a constant does as well, the doubtful terms to add to it.

    Args:
        squares: Squared residuals a second, less ``sensor``, the part of each that is expected of the sensor.
        level: The constant variance.
    """
    variance = np.full(len(x), level)
    for turn in range(_REWEIGHTINGS):
        # Capped, so that a fit which dips toward zero somewhere does not hand those rows all the weight.
        weights = 1 / (np.maximum(variance, 5 * _LEAST * level) + sensor)
        tables = (np.c_[basis(x[r]), squares[r]] * weights[r, None] for r in blocks(len(x), len(basis)))
        inflated = _HEAVY * (inflation((squares - variance) * weights, follows) if turn else 1.0)
        fit = select(Regression.of(basis.terms, triangle(tables), len(x)), basis, inflated, keep=frozenset({0}))
        if np.count_nonzero(fit.values) <= 1:
            return _as_doubts(fit, basis.names, x)
        # Beyond the data, a polynomial must not promise much less noise than was seen anywhere.
        shape = Shape(fit, max(_LEAST * level, 0.5 * float(np.quantile(evaluate(fit, basis.names, x), 0.01))))
        variance = shape(basis.names, x)
    flat = np.std(variance) < _FLAT * np.mean(variance)
    if flat or not _predicts(shape, basis.names, x, squares, sensor, level, weights):
        return _as_doubts(fit, basis.names, x)
    return shape


def _as_doubts(fit: Fit, names: tuple[str, ...], x: Array) -> Fit:
    """All that a fit adds to its first term, the constant, as a second moment about 0.

    Each term is taken about its mean, so that it says nothing of the mean variance, which has an error of its own.
    """
    if len(fit.terms) == 1:
        return Fit.empty()
    means = fit.features(names)(x[:: -(-len(x) // 50_000)]).mean(axis=0).tolist()
    terms = tuple(map(about, fit.terms[1:], means[1:]))
    return Fit(terms, np.zeros(len(terms)), triangle([np.vstack([fit.factor, fit.values])[:, 1:]]))


def _predicts(
    shape: Shape, names: tuple[str, ...], x: Array, squares: Array, sensor: Array, level: float, weights: Array
) -> bool:
    """Whether the chosen terms beat a constant on stretches left out.

    On a real log, one rough patch of road looks like noise that depends on whatever the state was at the time.
    """
    rows = thinned(len(x), 200_000)
    features = shape.fit.chosen().features(names)(x[rows])
    features /= np.linalg.norm(features, axis=0)
    squares, sensor, weights = squares[rows], sensor[rows], weights[rows]
    gains = []
    for first, last in itertools.pairwise(np.linspace(0, len(rows), _FOLDS + 1).astype(int)):
        held = slice(first, last)
        kept = weights.copy()
        kept[held] = 0.0
        values = np.linalg.lstsq(features * kept[:, None], squares * kept, rcond=1e-12)[0]
        totals = np.array([np.full(last - first, level), _floored(features[held] @ values, shape.floor)]) + sensor[held]
        deviance = (np.log(totals) + (squares[held] + sensor[held]) / totals).sum(axis=1)
        gains.append(deviance[0] - deviance[1])
    return sum(gains) > 0 and sum(gain > 0 for gain in gains) > _FOLDS / 2


def _floored(variance: Array, floor: float) -> Array:
    result: Array = floor + (variance - floor + np.hypot(variance - floor, floor / 4)) / 2
    return result
