"""Tell misfit from noise: misfit is a function of the state and the input, so other visits nearby predict it."""

import itertools
import math

import numpy as np

from scbf.core._internal import Array
from ..._transitions import thinned
from ..regression.linear import standardised

_QUERIES, _POOL = 300, 40_000
_APART = 20
"""Rows nearer in time than this are no other visit: a slow disturbance would predict itself."""
_REPEATS = 0.6
"""Residuals repeat if neighbours predict them to within this share of their size. For noise it is 1 or more."""


def predictable_variance(points: Array, values: Array, errors: float = 4.0) -> float:
    """The variance of the part of ``values`` that other visits nearby predict. 0 if under so many ``errors``."""
    from scipy.spatial import KDTree

    pool = thinned(len(points), _POOL)
    if len(pool) < 200:
        return 0.0
    scaled = standardised(points[pool])
    asked, centred = thinned(len(pool), 5000), values[pool] - values[pool].mean()
    near = KDTree(scaled).query(scaled[asked], k=40, eps=1.0)[1]
    other = np.abs(pool[near] - pool[asked, None]) > _APART
    products = centred[asked] * (centred[near] * other).sum(axis=1) / np.maximum(other.sum(axis=1), 1)
    # Two rows may each be the other's neighbour, which doubles the variance of the sum.
    return float(products.mean()) if products.sum() > errors * math.sqrt(2) * np.linalg.norm(products) else 0.0


class Neighbours:
    """Predicts some rows' values from those of their nearest others, by local polynomial regression."""

    def __init__(self, points: Array) -> None:
        """``points`` has the states and inputs of every row."""
        from scipy.spatial import KDTree

        pool = thinned(len(points), _POOL)
        scaled = standardised(points[pool])
        size = scaled.shape[1]
        pairs = list(itertools.combinations_with_replacement(range(size), 2)) if size <= 9 else []
        count = 2 * (1 + size + len(pairs)) + 10
        self.enough = len(pool) >= 4 * (count + 2 * _APART)
        if not self.enough:
            return
        asked = np.linspace(0, len(pool) - 1, _QUERIES).astype(int)
        near = KDTree(scaled).query(scaled[asked], k=count + 2 * _APART + 1)[1]
        soon = np.abs(pool[near] - pool[asked, None]) <= _APART
        near = np.take_along_axis(near, np.argsort(soon, axis=1, kind="stable")[:, :count], axis=1)
        offsets = scaled[near] - scaled[asked, None]
        offsets /= np.maximum(np.abs(offsets).max(axis=(1, 2), keepdims=True), 1e-300)
        design = np.dstack([np.ones(near.shape), offsets, *(offsets[..., i] * offsets[..., j] for i, j in pairs)])
        ridge = np.diag(np.r_[0, np.full(design.shape[2] - 1, 1e-4)])
        self.weights = np.linalg.solve(design.swapaxes(1, 2) @ design + ridge, design.swapaxes(1, 2))[:, 0]
        self.asked, self.near = pool[asked], pool[near]

    def repeat(self, residuals: Array) -> bool:
        """Whether most of the residuals is misfit. Rare large ones, such as knocks, do not decide it."""
        if not self.enough:
            return False
        misses, own = np.abs(self._misses(residuals)), np.abs(residuals[self.asked])
        cap = np.quantile(own, 0.95)
        return bool(np.minimum(misses, cap).sum() < _REPEATS * np.minimum(own, cap).sum())

    def scatter(self, residuals: Array) -> tuple[float, float]:
        """The variance of what does not repeat, which bounds any noise, and its relative error."""
        misses = self._misses(residuals) / np.sqrt(1 + (self.weights**2).sum(axis=1))
        return float(np.quantile(np.abs(misses), 0.8) / 1.2816) ** 2, math.sqrt(3.2 / _QUERIES)

    def _misses(self, residuals: Array) -> Array:
        misses: Array = residuals[self.asked] - (self.weights * residuals[self.near]).sum(axis=1)
        return misses
