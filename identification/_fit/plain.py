"""Whether curved terms describe the system, or only the one path that a short log took.

Along a single path, a few products and cubes can trace any slow error, such as that of a sensor which lags. They then
look significant, and the residuals white. They give themselves away on a stretch that they were not fitted on.
"""

from collections.abc import Sequence

import numpy as np

from scbf.core._internal import Array, Fit
from .basis import Basis
from .regression import Regression, triangle
from .selection import select

FOLDS = 5
_CHANCE = 10.0
"""Twice the log likelihood that a real but weak term may lose on the stretches left out."""


def curves_mislead(basis: Basis, folds: Sequence[Array], rows: int) -> bool:
    """Whether linear terms alone predict better. Each fold is a triangle of the terms and the target, on one stretch."""
    linear = basis.only(term for term, order in basis.orders.items() if order <= 1)
    losses = np.zeros((len(folds), 2))
    for held, fold in enumerate(folds):
        rest = triangle(each for i, each in enumerate(folds) if i != held)
        for j, offered in enumerate((basis, linear)):
            reduced = triangle([rest[:, [*map(basis.terms.index, offered.terms), -1]]])
            fit = select(Regression.of(offered.terms, reduced, rows - rows // len(folds)), offered, hasty=True)
            losses[held, j] = _loss(fit, basis, fold)
    curved, straight = losses.sum(axis=0)
    # A real curve may show in one stretch alone, and then fails there. It still wins in most of the others.
    return bool(
        curved > straight * (1 + _CHANCE / rows) and np.sum(losses[:, 0] < 0.9 * losses[:, 1]) <= len(folds) / 2
    )


def _loss(fit: Fit, basis: Basis, fold: Array) -> float:
    return float(np.sum((fold[:, -1] - fold[:, [basis.terms.index(term) for term in fit.terms]] @ fit.values) ** 2))
