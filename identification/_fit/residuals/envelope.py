"""Doubtful terms as large as a misfit that repeats. More rows show such a misfit better, and make it no smaller."""

import numpy as np

from scbf.core._internal import Array
from scbf.core._symbolic import Fit
from ..._transitions import thinned
from ..regression.basis import Basis

_SAMPLE = 8000
_MOST_TERMS = 6
_WORTH = 0.05
"""The correlation with the squared misses at which a further term is taken."""
_LEAST = 0.02
"""The share of the mean variance that stays constant."""
_COVERED = ((0.98, 1.96), (0.999, 3.0))
"""Shares of the rows, and the standard deviations within which they must lie."""


def envelope(basis: Basis, points: Array, misses: Array) -> Fit:
    """A few independent terms whose summed variance follows the squares of ``misses``, in state units a second.

    So the band is narrow where the model is good, and widens toward the edges of the data, and beyond them.
    """
    rows = thinned(len(points), _SAMPLE)
    shapes, squares = basis(points[rows]) ** 2, misses[rows] ** 2
    sizes = np.maximum(shapes.mean(axis=0), 1e-300)
    shapes, squares = shapes / sizes, squares / squares.mean() + 1e-3
    chosen, weights = [0], np.ones(1)
    for _ in range(_MOST_TERMS - 1):
        variance = shapes[:, chosen] @ weights
        # The score test of each term, under a Gaussian likelihood.
        slopes = shapes / variance[:, None]
        scores = (squares / variance - 1) @ slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        scores[chosen] = 0.0
        if scores.max() < _WORTH * np.sqrt(len(rows)):
            break
        chosen.append(int(scores.argmax()))
        weights = _likeliest(shapes[:, chosen], squares, np.r_[weights, 0.3])
    terms, spreads = tuple(basis.terms[i] for i in chosen), np.sqrt(weights / sizes[chosen])
    fit = Fit(terms, np.zeros(len(terms)), np.diag(spreads))
    ratios = np.abs(misses) / np.linalg.norm(fit.features(basis.names)(points) * spreads, axis=1)
    return fit.scaled(max(float(np.quantile(ratios, share)) / radius for share, radius in _COVERED))


def _likeliest(shapes: Array, squares: Array, weights: Array) -> Array:
    """Variance components, by multiplicative updates, which keep them positive. The first keeps the band off 0."""
    for _ in range(30):
        variance = shapes @ weights
        weights = weights * ((squares / variance**2) @ shapes) / ((1 / variance) @ shapes)
        weights[0] = max(weights[0], _LEAST)
    return weights
