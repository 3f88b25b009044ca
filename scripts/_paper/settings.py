"""What the paper published, and the settings that it leaves open. None of these was tuned to match it."""

import dataclasses

PUBLISHED_ERRORS = {10: (1e-2, 5e-2), 30: (2e-3, 8e-3), 100: (6e-4, 6e-4)}
KNOWN, NEURAL, BAYESIAN = "SCBF, known model", "DDSCBF", "Bayesian SCBF"
PUBLISHED_SAFETY = {
    (-0.1, 0.7): {KNOWN: 0.91, NEURAL: 0.88, BAYESIAN: 0.90},
    (-0.1, 0.8): {KNOWN: 0.55, NEURAL: 0.45, BAYESIAN: 0.43},
    (10.0, 15.0): {KNOWN: 0.83, NEURAL: 0.65, BAYESIAN: 0.78},
}
PUBLISHED_BOUNDS = {(-0.1, 0.7): "50%", (-0.1, 0.8): "35%", (10.0, 15.0): "none"}
PUBLISHED_TIMES = {NEURAL: "over 5 hours", BAYESIAN: "15 s"}
DT = 0.01


@dataclasses.dataclass(frozen=True)
class Settings:
    runs: int = 1000
    points: int = 500
    """N of Example 1's error table."""
    seeds: int = 50
    """Over which its errors are averaged."""
    neural_points: int = 300
    neural_replicates: int = 10_000
    """DDSCBF's N and K. In the safety tables the Bayesian method gets the same."""
    residuals: int = 30_000
    horizons: tuple[tuple[float, ...], tuple[float, ...]] = (0.5, 1, 2, 3, 5, 10), (3, 5, 10, 20, 30)
    """Seconds, for each example."""


QUICK = Settings(runs=100, seeds=2, neural_points=100, neural_replicates=500, horizons=((0.5, 1), (1, 3)))
