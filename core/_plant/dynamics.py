"""The dynamics seam: all that calibration, the attackers, the watch and the loop know of a model."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from scbf.core._plant.flaws import Flaws
from scbf.core._support.checks import Array, Flags, Indices
from scbf.core._tape.tape import Tape
from scbf.core._tape.writer import Value, Writer

_BLOCK = 2**13
"""Points whose posterior errors are held in memory at once."""


class Provenance(Protocol):
    """What a learned model says of its data. ``Posterior`` describes each."""

    @property
    def rows(self) -> int: ...
    @property
    def reach(self) -> Array: ...
    @property
    def concerns(self) -> tuple[str, ...]: ...
    @property
    def misfits(self) -> tuple[str, ...]: ...
    @property
    def misspecified(self) -> bool: ...


class Sampler(Protocol):
    """Plausible plants. ``sources`` are the columns of sigma that are not 0."""

    @property
    def sources(self) -> Indices: ...

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array, Array], Array]:
        """The step of ``count`` plants, each with an error of its own. It pickles.

        It takes states (count, n), inputs that disturbances may follow, and noise at unit variance, of shape
        (sources, count).
        """


class Affine(NamedTuple):
    """``f(x) + sum_c g_c(x) phi_c(x, u) + e(x) d``: a drift that is affine in its *channels* ``phi``, as tapes."""

    drift: Tape
    """From the states to each one's ``f``, each channel's gain, and each disturbance's."""
    terms: Tape
    """The same for each term of the posterior, state after state."""
    factors: list[Array]
    """For each state, the covariance of its terms' coefficients is ``factor.T @ factor``."""
    channels: Tape
    """From the states and inputs to ``phi``. Where the drift and its terms are affine in the inputs, it gives those."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Dynamics(abc.ABC):
    """``dX = drift(X, u, d) dt + sigma(X) dW``, with what is not known of it, and the flaws of its loop.

    A *point* is the n states, the m inputs and then the k disturbances, which are 0 if they are left out.

    Attributes:
        periods: Of the states that wrap around.
        dt: The usual step of the data that it was learned from.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    flaws: Flaws
    disturbances: tuple[str, ...] = ()
    periods: Mapping[str, float] = dataclasses.field(default_factory=dict)
    dt: float | None = None

    bounded: ClassVar[bool] = True
    """Whether its posterior bounds its error, given that its basis can express the plant."""

    # What each kind gives

    @property
    @abc.abstractmethod
    def drift_tape(self) -> Tape:
        """From a point to the mean rate of each state."""

    @property
    @abc.abstractmethod
    def noise_tape(self) -> Tape:
        """From the states to sigma, row after row."""

    @property
    @abc.abstractmethod
    def disturbance_tape(self) -> Tape:
        """From the states to what each rate gains from a unit of each disturbance, row after row."""

    @property
    @abc.abstractmethod
    def provenance(self) -> Provenance | None:
        """``None`` for a model that was written down, which has no error."""

    @abc.abstractmethod
    def drift_errors(self, points: Array) -> list[Array]:
        """For each state, ``L`` of shape (batch, any): its drift's error is ``L z``, for one standard normal ``z``."""

    @abc.abstractmethod
    def variance_errors(self, x: Array) -> list[Array]:
        """The same for the variance, per second, of each state's noise."""

    @abc.abstractmethod
    def sampler(self, dt: float, radius: float = 0.0, bounds: tuple[Array, Array] | None = None) -> Sampler:
        """Plants from the posterior, with noise ``radius`` standard deviations above its estimate. 0 gives the mean.

        ``bounds`` are two boxes of states, beyond which a learned drift and its errors are taken to stay as they are.
        """

    @abc.abstractmethod
    def centred(self, middle: Array) -> Self:
        """With each disturbance measured from ``middle``."""

    @abc.abstractmethod
    def with_noise(self, sigma: Array) -> Self:
        """With this constant matrix for sigma."""

    @abc.abstractmethod
    def describe(self) -> str: ...

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """For JSON."""

    # What follows from that. A kind may have a quicker way.

    @property
    def lifted(self) -> Affine | None:
        """A capability, which not every kind has."""
        return None

    @property
    def curved(self) -> tuple[str, ...]:
        """The inputs in which the drift may not be affine."""
        return self.inputs

    @property
    def affine(self) -> Affine | None:
        """``lifted``, if the drift is affine in the inputs themselves."""
        return None if self.curved else self.lifted

    def to_arrays(self) -> dict[str, Any]:
        """What a stored filter keeps beside ``to_dict``, so that nothing is derived again."""
        return {}

    def drift_at(self, points: Array) -> Array:
        """Shape (..., n)."""
        return self.drift_tape(points)

    def drift_in(self, xp: Any, columns: Sequence[Any]) -> Any:
        """The drift, shape (n, batch), in an array library that can differentiate it."""
        return self.drift_tape.run_in(xp, columns)

    def moments(self, dt: float) -> Callable[[Array], Array]:
        """From points to the mean and the variance of a step, and the standard deviation of each: (batch, 4, n)."""
        return functools.partial(self._moments, self.step_tape(dt).__call__, dt)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.states + self.inputs + self.disturbances

    def step_tape(self, dt: float) -> Tape:
        """From a point to the mean next state."""
        writer = Writer(len(self.variables))
        return writer.finish(euler_step(writer.variables, writer.inline(self.drift_tape, writer.variables), dt))

    def split_step(self, dt: float) -> tuple[Tape, list[list[Any]]]:
        """The same, as a tape and any dense networks. Their inputs follow the state, and their outputs add to it."""
        return self.step_tape(dt), []

    def sigma(self, x: Array) -> Array:
        """Shape (..., n, sources)."""
        entries = self.noise_tape(x)
        return entries.reshape(*entries.shape[:-1], len(self.states), entries.shape[-1] // len(self.states))

    def drift_std(self, points: Array) -> Array:
        return self._spread(self.drift_errors, points)

    def variance_std(self, x: Array) -> Array:
        return self._spread(self.variance_errors, x)

    @cached_property
    def influences(self) -> Flags:
        """Which variables each state's drift or noise depends on, shape (n, n + m + k)."""
        n, reads = len(self.states), self.drift_tape.reads(len(self.variables))
        reads[:, :n] |= self.noise_tape.reads(n).reshape(n, -1, n).any(axis=1)
        return reads

    def _moments(self, mean: Callable[[Array], Array], dt: float, points: Array) -> Array:
        x = points[:, : len(self.states)]
        spreads = (self.sigma(x) ** 2).sum(axis=-1), self.drift_std(points), self.variance_std(x)
        return np.stack([mean(points), *(dt * spread for spread in spreads)], axis=1)

    def _spread(self, errors: Callable[[Array], list[Array]], points: Array) -> Array:
        flat = points.reshape(-1, points.shape[-1])
        spread = np.zeros((len(flat), len(self.states)))
        for first in range(0, len(flat), _BLOCK):
            for i, loadings in enumerate(errors(flat[first : first + _BLOCK])):
                spread[first : first + _BLOCK, i] = np.linalg.norm(loadings, axis=1)
        return spread.reshape(*points.shape[:-1], len(self.states))


def euler_step(point: Sequence[Value], rates: Sequence[Value], dt: float) -> list[Value]:
    """``x + dt drift``: the one way in which a model is stepped."""
    return [x + dt * rate for x, rate in zip(point, rates, strict=False)]


def noise_factor(relative: Any) -> Any:
    """What scales a noise to the quantile at which its variance is ``relative`` above the estimate, to first order.

    The posterior of a variance is skewed. To second order, that quantile is 1 + r + r**2 times the estimate.
    """
    return np.sqrt(1 + relative + relative * np.minimum(relative, 1.0))
