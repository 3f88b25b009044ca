"""A plant and its problem, as numbers alone.

The state ``z`` and the input ``w`` are of order 1, and ``w`` is within [-1, 1]. The library sees both in odd units.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Factor(NamedTuple):
    """``z[state]**k`` for the kind "power", and otherwise the "sin" or "cos" of ``k * z[state]``."""

    kind: str
    state: int
    k: float


class Term(NamedTuple):
    """A part of the drift of ``state``: a weight times its factors, and times an input if it names one."""

    state: int
    weight: float
    factors: tuple[Factor, ...] = ()
    input: int | None = None


class Swell(NamedTuple):
    """The noise of ``state`` is multiplied by ``(1 + gain * z[source]**2)**power``."""

    state: int
    source: int
    gain: float
    power: float


class Wall(NamedTuple):
    """Safe where ``normal @ z <= offset``."""

    normal: Array
    offset: float
    spelling: str = "plain"


class Ball(NamedTuple):
    """A ball in some of the states: an obstacle to keep out of, or else a disc to keep within."""

    states: list[int]
    centre: Array
    radius: float
    obstacle: bool
    spelling: str = "square"


Hazard = Wall | Ball


class Units(NamedTuple):
    """What the library sees is ``origin + scale * value``."""

    origin: Array
    scale: Array

    def outward(self, value: Array) -> Array:
        return np.asarray(self.origin + self.scale * value)

    def inward(self, value: Array) -> Array:
        return np.asarray((value - self.origin) / self.scale)


class Curve(NamedTuple):
    """What the drift sees in place of an input ``w``. ``k`` is a power, or the ``w`` at which the curve bends."""

    kind: str
    k: float


class Given(NamedTuple):
    """Hazards that come at run time. An *entry* has a value for each of the columns of ``ranges``.

    With ``z`` for the ``states``, an entry is safe where:

        wall   (d)        z <= d
        limit  (d)        |z| <= d
        walls  (angle, d) (cos(angle), sin(angle)) . z <= d
        discs  (x, y, r)  |z - (x, y)| >= r
    """

    kind: str
    states: list[int]
    ranges: Array
    units: Units


@dataclasses.dataclass(frozen=True)
class Plant:
    """``dz = sum(terms) dt + diag(swells) sigma dW``, which must avoid its hazards and the edges of its box.

    Attributes:
        layout: The blocks that it is made of.
        box, start: A row of lows and a row of highs, shape (2, n). A periodic state has the box [-1, 1].
        lookahead: Steps within which an input shows in every state that it drives.
        tick: Seconds, as the library sees them, in one unit of the plant's time.
        rows: Transitions to learn from.
        delay: Steps until an input acts. Until the first does, the input is 0 in the library's units.
        sensor: The standard deviation of each state's measurement, or ``None`` if they are exact.
        choices: The only inputs, shape (choices, m), or ``None`` for any.
        curves: For each input that has one.
    """

    number: int
    layout: str
    terms: list[Term]
    sigma: Array
    swells: list[Swell]
    hazards: list[Hazard]
    box: Array
    periodic: Array
    start: Array
    dt: float
    horizon: int
    lookahead: int
    state_units: Units
    input_units: Units
    tick: float
    rows: int
    delay: int = 0
    sensor: Array | None = None
    choices: Array | None = None
    curves: dict[int, Curve] = dataclasses.field(default_factory=dict)
    given: Given | None = None

    @property
    def features(self) -> str:
        found = [f"a {kind} curve of {k:.2g}" for kind, k in self.curves.values()]
        found += [] if self.choices is None else [f"{len(self.choices)} choices"]
        found += [f"{self.given.kind} at run time"] if self.given else []
        return " and ".join(found)

    @property
    def flaws(self) -> str:
        return " and ".join(["a delay"] * (self.delay > 0) + ["sensor noise"] * (self.sensor is not None))

    @property
    def fits_a_grid(self) -> bool:
        return self.n <= 3 and not self.given

    @property
    def n(self) -> int:
        return len(self.periodic)

    @property
    def m(self) -> int:
        return len(self.input_units.scale)
