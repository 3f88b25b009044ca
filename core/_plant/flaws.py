"""What sets a real loop apart from its equations: delay, noisy sensors, heavy tails, and pushes that persist."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._support import checks, limits
from scbf.core._support.checks import Array

_BY_STATE = ("sensor", "push", "fade", "sensor_error", "push_error", "fade_error")


@dataclasses.dataclass(frozen=True, eq=False)
class Flaws:
    """Each array has shape (n,). An error is one posterior standard deviation, and 0 for what was written down.

    Attributes:
        delay: Steps until an action acts. Until the first does, the input is 0. Disturbances are never delayed.
        sensor: Standard deviation of each state's measurement, whose errors are Gaussian and white.
        tails: Each noise source is an independent Student's t with these degrees of freedom, at unit variance over a
            step. Infinity is Gaussian.
        push: Standard deviation of a Gaussian push on each state's rate. It is stationary from an episode's start.
        fade: Seconds in which a push fades: a step keeps ``exp(-dt / fade)`` of it. 0 where there is no push.
    """

    delay: int
    sensor: Array
    tails: float
    push: Array
    fade: Array
    delay_error: float
    sensor_error: Array
    tails_error: float
    push_error: Array
    fade_error: Array

    @classmethod
    def written(
        cls,
        states: Sequence[str],
        delay: object = 0,
        sensor: object = None,
        tails: object = None,
        memory: object = None,
    ) -> "Flaws":
        """From a user's arguments. With ``states`` alone, no flaw at all."""
        levels, push, fade = np.zeros((3, len(states)))
        for i, name, value in _by_state(sensor, states, "sensor", "0.5"):
            levels[i] = _size(value, f"The sensor noise of {name}")
        for i, name, value in _by_state(memory, states, "memory", "(0.6, 1.0)"):
            if (
                not isinstance(value, list | tuple | np.ndarray)
                or np.ndim(np.array(value, object)) != 1
                or len(value) != 2
            ):
                raise ScbfError(
                    f"The memory of {name} must be a pair: the standard deviation of the noise on its rate, and the "
                    f"seconds in which that fades. Got {quote(value)}."
                )
            push[i] = _size(value[0], f"The coloured noise on {name}")
            fade[i] = checks.positive(value[1], f"The correlation time of the noise on {name}") * (push[i] > 0)
        steps = checks.count(0 if delay is None else delay, "delay, in steps,", least=0, most=limits.DELAY)
        zero = np.zeros(len(states))
        return cls(steps, levels, _freedom(tails), push, fade, 0.0, zero, 0.0, zero, zero)

    @property
    def needs_loop(self) -> bool:
        """Whether a filter must remember earlier steps. Heavy tails alone need no memory."""
        return bool(self.delay or self.sensor.any() or self.push.any())

    @property
    def any(self) -> bool:
        return self.needs_loop or math.isfinite(self.tails)

    def kept(self, dt: float) -> Array:
        """The share of each push that is left after ``dt`` seconds."""
        kept: Array = np.exp(-dt / np.where(self.push > 0, self.fade, dt)) * (self.push > 0)
        return kept

    def louder(self, errors: float) -> "Flaws":
        """With the sensor noise and the pushes raised by so many of their errors."""
        sensor, push = self.sensor + errors * self.sensor_error, self.push + errors * self.push_error
        return dataclasses.replace(self, sensor=sensor, push=push)

    def to_dict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in _BY_STATE}
        return {**dataclasses.asdict(self), **arrays, "tails": self.tails if math.isfinite(self.tails) else None}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], states: Sequence[str]) -> "Flaws":
        arrays = {
            name: np.array([_size(value, name) for _, value in zip(states, stored[name], strict=True)])
            for name in _BY_STATE
        }
        if np.any((arrays["push"] > 0) & (arrays["fade"] == 0)):
            raise ScbfError("It has coloured noise with no correlation time. Save the model again.")
        errors = {name: _size(stored[name], name) for name in ("delay_error", "tails_error")}
        fields: dict[str, Any] = {**arrays, **errors}
        return dataclasses.replace(cls.written(states, stored["delay"], tails=stored["tails"]), **fields)


def _by_state(values: object, states: Sequence[str], what: str, example: str) -> list[tuple[int, str, Any]]:
    if values is None:
        return []
    if not isinstance(values, Mapping):
        raise ScbfError(f"{what} must be a dictionary such as {{{states[0]!r}: {example}}}, got {quote(values)}.")
    for name in values:
        if name not in states:
            raise unknown("state", name, states, f" in {what}")
    return [(states.index(name), name, value) for name, value in values.items()]


def _size(value: object, what: str) -> float:
    if (size := checks.number(value, what)) < 0:
        raise ScbfError(f"{what} is a standard deviation, and so cannot be negative. Got {size:g}.")
    return size


def _freedom(tails: object) -> float:
    if tails is None or (isinstance(tails, float) and tails == math.inf):
        return math.inf
    if (freedom := checks.number(tails, "tails")) <= 2:
        raise ScbfError(f"tails must be above 2 degrees of freedom, or the noise has no variance. Got {freedom:g}.")
    return freedom
