"""Sparse Bayesian regression: choose the terms that the data demand, and stay uncertain about the doubtful ones.

A set of terms scores its log marginal likelihood, ``-(rows / 2) log(residual)`` less a penalty for each term.
The estimate is the best set at a penalty that admits few false terms. The posterior averages over neighbouring sets at
a lower penalty, the one for a weak term, since dropping a real but weak term would understate the uncertainty.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array
from scbf.core._symbolic import Fit
from .basis import Basis
from .linear import Regression

Terms = frozenset[int]

MANY_TERMS = 12
"""More terms than this are no plain equation."""
_COLLINEAR = 1e-6
_WEAK_PENALTY = 1.5
_DIVISOR_PENALTY = 1.0
_DOUBTFUL = 20
_MOST_TERMS = 150
_EFFECTIVE_ROWS = 100
_PLAIN_PENALTY = 5.0
_CLEARLY = 0.7
"""A linear term clearly helps if it leaves under this share of the residual."""
_AVERAGED = 600
"""The likeliest sets of terms over which the posterior is averaged."""
_ROUNDS, _BUDGET, _PROMISING = 12, 400, 40
"""A search opens so many sets beyond its first one's size, drops so many terms in all, and adds so many to each."""
_WINDOW = 6.0
"""Occam's window: a set is not opened if its log posterior is this far under the best."""


class _Solved(NamedTuple):
    values: Array
    factor: Array


def select(
    regression: Regression,
    basis: Basis,
    inflation: float = 1.0,
    keep: Terms = frozenset(),
    strict: bool = False,
    provisional: bool = False,
) -> Fit:
    """The terms that the data demand, with the doubtful ones at 0.

    Args:
        inflation: How many rows count as one independent row.
        keep: Terms that are in whatever the data say.
        strict: The basis is known to lack something. Products mimic what is missing, so they need twice the evidence.
        provisional: If over ``MANY_TERMS`` terms are demanded, give them, and seek no better or doubtful ones.
    """
    prior_penalty = basis.prior_penalty
    search = _Search(regression, inflation, keep)
    path = search.forward()
    total, least = search.total, search.residuals[path]
    # The more rows, the smaller a term must be to have stayed hidden, and the less likely that is.
    weak = _WEAK_PENALTY + 0.25 * math.log(max(search.rows / 300, 1)) + prior_penalty
    # Zellner's prior, as wide as the whole signal, and never so narrow that a term comes cheaper than a weak one.
    penalty = np.maximum(0.5 * math.log(search.rows * min(max(total / least - 1, 1e-9), 1e8)) + prior_penalty, weak)
    penalty = penalty * (1 + strict * (np.array(list(basis.orders.values())) > 1))
    start = search.prune(path, penalty)
    if provisional and len(start) > MANY_TERMS:
        return regression.fit(sorted(start), *search.solve(start, sorted(start)))
    best = search.explore(start, penalty)
    # Whether a power comes with the lower ones depends on the origin alone, so their absence is never presumed.
    weak[basis.divisors(best)] = _DIVISOR_PENALTY
    search.explore(best, weak)
    return regression.fit(*_averaged(search, best, weak))


def _averaged(search: "_Search", best: Terms, penalty: Array) -> tuple[list[int], Array, Array]:
    """Bayesian model averaging over the sets that were met: the terms, the best set's values, and a factor."""
    ranked = sorted(search.residuals, key=lambda terms: -search.score(terms, penalty))[:_AVERAGED]
    scores = np.array([search.score(terms, penalty) for terms in ranked])
    weights = dict(zip(ranked, np.exp(scores - scores[0]), strict=True))
    inclusion: Counter[int] = Counter()
    for terms, weight in weights.items():
        inclusion.update(dict.fromkeys(terms - best, weight))
    kept = best | {term for term, weight in inclusion.most_common(_DOUBTFUL) if weight > 1e-4}
    weights = {terms: weight for terms, weight in weights.items() if terms <= kept and weight > 1e-6} or {best: 1.0}

    # The second moment of the mixture about the estimate, as rows whose Gram matrix it is.
    columns, mass = sorted(kept), sum(weights.values())
    estimate = search.solve(best, columns).values
    rows = []
    for terms, weight in weights.items():
        values, factor = search.solve(terms, columns)
        rows.append(math.sqrt(weight / mass) * np.vstack([factor, values - estimate]))
    return columns, estimate, np.vstack(rows)


def select_plain(regression: Regression, basis: Basis, tolerance: float) -> Fit:
    """The few terms that matter, where residuals are misfit, and so every term would look significant.

    The rows count as ``_EFFECTIVE_ROWS`` however many they are. A miss under ``tolerance`` of the target is worth no
    further product. A linear term is still taken if it clearly helps, such as the input in a position's equation.
    """
    inflation, penalty = max(regression.rows / _EFFECTIVE_ROWS, 1.0), _PLAIN_PENALTY + basis.prior_penalty
    coarse, fine = (_Search(regression, inflation, frozenset(), floor) for floor in (tolerance**2, 1e-12))
    best = coarse.explore(coarse.prune(coarse.forward(), penalty), penalty)
    linear = np.array(list(basis.orders.values())) <= 1
    while (after := np.where(linear, fine.grow(best), np.inf)).min() < _CLEARLY * fine.residuals[best]:
        best |= {int(after.argmin())}
    return regression.fit(sorted(best), *fine.solve(best, sorted(best)))


class _Search:
    def __init__(self, regression: Regression, inflation: float, keep: Terms, floor: float = 1e-24) -> None:
        """A residual under ``floor`` of the target's square counts for nothing. By default that is rounding."""
        self.features, self.target, self.keep = regression.features, regression.target, keep
        self.count, self.inflation, self.rows = regression.rows, inflation, max(regression.rows / inflation, 10.0)
        self.floor = max(floor * float(self.target @ self.target), 1e-300)
        self.total = float(self.target @ self.target) + self.floor
        self.most = min(_MOST_TERMS, regression.rows // 2)
        self.residuals: dict[Terms, float] = {}
        self.grown: dict[Terms, Array] = {}

    def score(self, terms: Terms, penalty: Array) -> float:
        return -0.5 * self.rows * math.log(self.residuals[terms]) - sum(penalty[i] for i in terms)

    def grow(self, terms: Terms) -> Array:
        """The residual after adding each term to a set, or infinity where one cannot be added."""
        if terms not in self.grown:
            basis = np.linalg.qr(self.features[:, sorted(terms)])[0]
            rest = self.features - basis @ (basis.T @ self.features)
            residual = self.target - basis @ (basis.T @ self.target)
            lengths = np.einsum("ij,ij->j", rest, rest)
            usable = (lengths > _COLLINEAR**2) & (len(terms) < self.most)
            rest *= residual @ rest / np.where(usable, lengths, 1.0)
            rest -= residual[:, None]
            self.grown[terms] = np.where(usable, np.einsum("ij,ij->j", rest, rest) + self.floor, np.inf)
            self.residuals[terms] = float(residual @ residual) + self.floor
        return self.grown[terms]

    def forward(self) -> Terms:
        """Add terms greedily until the rest together explain no more than noise would.

        That goes past a term that only helps along with another, at which a stepwise search would stop.
        """
        terms, size = self.keep, self.features.shape[1]
        least = float(self.target[size:] @ self.target[size:]) + self.floor  # the triangle puts it below the terms
        while np.isfinite((after := self.grow(terms)).min()):
            rest = size - len(terms)
            unexplained = (self.residuals[terms] / least - 1) * max(self.count - size, 1) / self.inflation
            gain = self.rows * math.log(self.residuals[terms] / after.min())
            if unexplained < rest + 3 * math.sqrt(2 * rest) and gain < 9:
                break
            terms |= {int(after.argmin())}
        return terms

    def prune(self, terms: Terms, penalty: Array) -> Terms:
        """Drop terms, the least useful first, while that raises the score."""
        while terms - self.keep:
            columns = sorted(terms)
            values, factor = self.solve(terms, columns)
            drop = values**2 / np.maximum((factor**2).sum(axis=0), 1e-300) * self.inflation / (self.count - len(terms))
            gains = np.where([i in self.keep for i in columns], -1, penalty[columns] - 0.5 * self.rows * np.log1p(drop))
            if gains.max() <= 0:
                break
            terms -= {columns[int(gains.argmax())]}
        self.grow(terms)
        return terms

    def explore(self, start: Terms, penalty: Array) -> Terms:
        """Best-first search over adding, dropping and swapping one term. Returns the best set that it met."""
        scores, opened, budget = {start: self.score(start, penalty)}, set[Terms](), _BUDGET
        for _ in range(_ROUNDS + len(start)):
            terms = max(scores.keys() - opened, key=lambda t: (scores[t], sorted(t)), default=None)
            if terms is None or budget < 0 or scores[terms] < max(scores.values()) - _WINDOW:
                break
            opened.add(terms)
            budget -= len(terms)
            for base in (terms, *(terms - {i} for i in sorted(terms - self.keep))):
                after = self.grow(base)
                promising = np.argsort(0.5 * self.rows * np.log(after) + penalty, kind="stable")[:_PROMISING]
                found = {base | {int(i)}: float(after[i]) for i in promising if np.isfinite(after[i])}
                self.residuals.update(found)
                scores.update({near: self.score(near, penalty) for near in (base, *found)})
        return max(scores, key=lambda t: scores[t])

    def solve(self, terms: Terms, columns: list[int]) -> _Solved:
        """Least squares on a set, laid out over ``columns``."""
        chosen = sorted(terms)
        values, factor = np.zeros(len(columns)), np.zeros((len(chosen), len(columns)))
        if chosen:
            basis, upper = np.linalg.qr(self.features[:, chosen])
            inverse, projected = np.linalg.inv(upper), basis.T @ self.target
            residual = self.target - basis @ projected
            variance = (float(residual @ residual) + self.floor) * self.inflation / (self.count - len(chosen))
            places = np.searchsorted(columns, chosen)
            values[places], factor[:, places] = inverse @ projected, math.sqrt(variance) * inverse.T
        return _Solved(values, factor)
