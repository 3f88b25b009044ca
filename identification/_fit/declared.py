"""The flaws that a user declares, which are then not looked for."""

from collections.abc import Sequence
from typing import NamedTuple

from scbf.core._internal import Flaws


class Declared(NamedTuple):
    flaws: Flaws
    finds_delay: bool
    finds_sensor: bool
    finds_tails: bool
    finds_memory: bool

    @classmethod
    def of(
        cls,
        states: Sequence[str],
        delay: object = None,
        sensor: object = None,
        tails: object = None,
        memory: object = None,
    ) -> "Declared":
        flaws = Flaws.written(states, delay, sensor, tails, memory)
        return cls(flaws, delay is None, sensor is None, tails is None, memory is None)

    @property
    def needs_fit(self) -> bool:
        """Whether the equations must be fitted beside a declared sensor or push."""
        return bool(self.flaws.sensor.any() or self.flaws.push.any())
