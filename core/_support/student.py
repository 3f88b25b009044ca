"""Student's t at unit variance, which is what heavy-tailed noise follows."""

import numpy as np

from scbf.core._support.checks import Array


def quantile(freedom: float | Array, chance: float | Array) -> Array:
    """The value below which it falls with this chance."""
    from scipy.special import stdtrit

    value: Array = stdtrit(freedom, chance) * np.sqrt(1 - 2 / freedom)
    return value


def scales(freedom: float | Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Random factors that turn standard normal draws into it."""
    return np.sqrt((freedom - 2) / rng.chisquare(freedom, shape))
