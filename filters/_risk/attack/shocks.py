"""The noise of simulated episodes, at unit variance, and a way to meet its rare jumps more often."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Flaws, student

_HEAVIEST, _LIGHTEST = 2.08, 1000
"""Degrees of freedom. At 2 there is no variance."""


class Stratum(NamedTuple):
    """The episodes with one rare jump, or with none. Jumps are rare past the size that an episode has ``share`` of."""

    share: float
    jumps: bool

    @property
    def weight(self) -> float:
        """To first order in the share."""
        return self.share if self.jumps else 1 - self.share


def freedoms(flaws: Flaws, uncertain: bool, count: int, rng: np.random.Generator) -> Array | None:
    """Each plant's tails. It is the inverse of the degrees of freedom whose error is about Gaussian."""
    if np.isinf(tails := flaws.tails):
        return None
    error = uncertain * flaws.tails_error / tails**2
    freedom: Array = 1 / np.clip(rng.normal(1 / tails, error, count), 1 / _LIGHTEST, 1 / min(_HEAVIEST, tails))
    return freedom


def ordinary(shape: tuple[int, int], freedom: Array | None, rng: np.random.Generator) -> Iterator[Array]:
    """Step after step, in the shape (sources, episodes)."""
    while True:
        shocks = rng.standard_normal(shape)
        yield shocks if freedom is None else shocks * student.scales(freedom, shape, rng)


def stratified(
    shape: tuple[int, int], freedom: Array, horizon: int, stratum: Stratum, rng: np.random.Generator
) -> Iterator[Array]:
    """The same within a stratum. Its jumps take their sizes, signs and sources evenly from their distribution."""
    sources, count = shape
    rarity = stratum.share / (2 * sources * horizon)
    bound = -student.quantile(freedom, rarity)
    turns = (rng.permutation(count) + rng.random()) / count * 2 * sources
    sizes = student.quantile(freedom, rarity * (1 - turns % 1)) * (-1.0) ** np.floor(turns)
    times, where = rng.integers(horizon, size=count), (turns // 2).astype(int)
    for step, shocks in enumerate(ordinary(shape, freedom, rng)):
        shocks[np.abs(shocks) > bound] = 0.0
        due = np.flatnonzero((times == step) & stratum.jumps)
        shocks[where[due], due] = sizes[due]
        yield shocks
