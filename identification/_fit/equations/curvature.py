"""Whether curved terms describe the system, or only the one path that a short log took.

Along a single path, a few products and cubes can trace any slow error, such as that of a sensor which lags. They then
look significant, and the residuals white. They give themselves away on a stretch that they were not fitted on.
"""

from collections.abc import Sequence

import numpy as np

from scbf.core._internal import Array
from scbf.core._symbolic import Fit
from ..._transitions import Transitions, follows
from ..regression.basis import Basis
from ..regression.linear import Regression, triangle
from ..regression.selection import select

FOLDS = 5
_CHANCE = 10.0
"""Twice the log likelihood that a real but weak term may lose on the stretches left out."""


def curves_mislead(basis: Basis, folds: Sequence[Array], rows: int) -> bool:
    """Whether linear terms alone predict better. Each fold is a triangle of one stretch's terms and target."""
    linear = basis.linear()
    losses = np.zeros((len(folds), 2))
    for held, fold in enumerate(folds):
        rest = triangle(each for i, each in enumerate(folds) if i != held)
        for j, offered in enumerate((basis, linear)):
            reduced = triangle([rest[:, [*map(basis.terms.index, offered.terms), -1]]])
            fit = select(Regression.of(offered.terms, reduced, rows - rows // len(folds)), offered, provisional=True)
            losses[held, j] = _loss(fit, basis, fold)
    curved, straight = losses.sum(axis=0)
    # A real curve may show in one stretch alone, and then fails there. It still wins in most of the others.
    return bool(
        curved > straight * (1 + _CHANCE / rows) and np.sum(losses[:, 0] < 0.9 * losses[:, 1]) <= len(folds) / 2
    )


def is_step_test(data: Transitions, curved: bool) -> bool:
    """Whether each input takes a single step, or a few if the fit is ``curved``: too few to show how a gain varies.

    One step from rest fits ``u*(a - x)`` as well as ``a - x + u``, and the first has fewer terms.
    """
    steps = np.count_nonzero(np.diff(data.u, axis=0)[follows(data)[1:]], axis=0)
    return all(len(np.unique(u)) <= (4 if curved else 2) for u in data.u.T) and steps.max() <= (8 if curved else 1)


def line_is_as_good(basis: Basis, regression: Regression, curved: Fit) -> bool:
    table, linear = np.c_[regression.features * regression.lengths, regression.target], basis.linear()
    reduced = triangle([table[:, [*map(basis.terms.index, linear.terms), -1]]])
    line = select(Regression.of(linear.terms, reduced, regression.rows), linear)
    room = _loss(curved, basis, table) * (1 + _CHANCE / regression.rows) + 1e-20 * np.sum(regression.target**2)
    return bool(_loss(line, basis, table) <= room)


def _loss(fit: Fit, basis: Basis, fold: Array) -> float:
    return float(np.sum((fold[:, -1] - fold[:, [basis.terms.index(term) for term in fit.terms]] @ fit.values) ** 2))
