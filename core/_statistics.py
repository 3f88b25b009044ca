"""Exact confidence bounds on a share of failures."""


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
