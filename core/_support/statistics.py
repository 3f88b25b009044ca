"""Exact confidence bounds on a share of failures."""

import math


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
