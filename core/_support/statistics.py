"""Exact confidence bounds on a share of failures."""

import math

import numpy as np

_STAKES = np.array([1 - 1e-9, 0.9, 0.7, 0.5, 0.3, 0.15, 0.07, 0.03, 0.01])
_WEIGHTS = np.array([0.4, 0.15, 0.15, 0.1, 0.08, 0.05, 0.03, 0.02, 0.02])
"""High stakes are best while there are few failures, and low ones after many."""


def upper_bound(failures: int, runs: int, confidence: float) -> float:
    """One-sided Clopper-Pearson bound: the true share is at most this."""
    from scipy.special import betaincinv

    return 1.0 if failures >= runs else float(betaincinv(failures + 1, runs - failures, confidence))


def lower_bound(failures: int, runs: int, confidence: float) -> float:
    """One-sided Clopper-Pearson bound: the true share is at least this."""
    return 1.0 - upper_bound(runs - failures, runs, confidence)


def interval(failures: int, runs: int) -> tuple[float, float]:
    """Two-sided 95% Clopper-Pearson interval."""
    return lower_bound(failures, runs, 0.975), upper_bound(failures, runs, 0.975)


def log_odds(failures: float, runs: int, share: float, rival: float) -> float:
    """The logarithm of how much likelier these counts are under ``share`` than under ``rival``."""
    return failures * math.log(share / rival) + (runs - failures) * (math.log1p(-share) - math.log1p(-rival))


def running_bound(failures: int, runs: int, guess: float, confidence: float) -> float:
    """An upper bound that holds whenever one stops counting, by Ville's inequality. A good ``guess`` makes it tight."""
    from scipy.optimize import brentq

    def excess(share: float) -> float:
        return log_odds(failures, runs, guess, share) + math.log(1 - confidence)

    most = 1 - 1e-12
    return 1.0 if excess(most) <= 0 else float(brentq(excess, guess, most, xtol=1e-15))


def mean_risk_bound(failures: int, runs: int, confidence: float) -> float:
    """An upper bound, valid at every moment, on the mean of the runs' probabilities of failing, each given the past.

    Those may differ and adapt in any way. For a stake ``s``, ``(1 - s)**failures / prod(1 - s p)`` is a martingale, and
    by the inequality of the means it is at least ``(1 - s)**failures / (1 - s mean(p))**runs``. Ville's inequality
    bounds a mixture of those over the stakes (Howard et al., 2021).
    """
    from scipy.optimize import brentq

    def excess(share: float) -> float:
        wealth = np.log(_WEIGHTS) + failures * np.log1p(-_STAKES) - runs * np.log1p(-_STAKES * share)
        return float(np.logaddexp.reduce(wealth)) + math.log(1 - confidence)

    return 1.0 if excess(1.0) <= 0 else float(brentq(excess, 0.0, 1.0, xtol=1e-12))
