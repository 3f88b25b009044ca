"""The shapes that an input's curve may take, as formulas with a few parameters."""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Tape, compile_tape
from ..regression.origin import about

_PARAMETERS = "a", "b", "c", "d"
_CLIP = "max(min(u, b), a)"
_SPLINE_KNOTS = 1, 3, 5, 8, 12


class Family(NamedTuple):
    """Any linear combination of ``columns``, which are formulas in ``u`` and in parameters from ``a`` on."""

    name: str
    columns: tuple[str, ...]
    grids: tuple[Array, ...] = ()
    """For each parameter, the values at which a search begins. Their ends bound it."""
    ordered: bool = False
    """Whether the parameters are places along the input, from low to high."""
    picked: int = 0
    """How many numbers in the columns were chosen from the data."""

    @property
    def size(self) -> int:
        return len(self.columns) + len(self.grids) + self.picked

    def __call__(self, u: Array, theta: Array) -> Array:
        """Shape (values, columns)."""
        return _tape(self.columns).bind(1, theta)(u[:, None])

    def texts(self, name: str, theta: Array) -> list[str]:
        words = {"u": name} | dict(zip(_PARAMETERS, map(spelled, theta.tolist()), strict=False))
        texts = (re.sub(r"\b[a-du]\b", lambda word: words[word[0]], column) for column in self.columns)
        return [text.replace("- -", "+ ") for text in texts]


LINE = Family("a line", ("u",))


def families(values: Array) -> Iterator[Family]:
    """For an input that took these distinct values."""
    low, high, size = values[0], values[-1], np.abs(values).max()
    span, place = high - low, places(values)
    scale, power = span * np.geomspace(1e-3, 4, 20), np.geomspace(0.15, 9, 20)
    period, pole = span * np.geomspace(0.08, 4, 20), 2 / math.pi * size * (1 + np.geomspace(0.01, 10, 20))
    middle = about("u", rounded((low + high) / 2, span / 20))
    yield LINE
    yield Family("a saturation", ("min(u, a)",), (place,))
    yield Family("a threshold", ("max(u - a, 0)",), (place,))
    yield Family("a saturation", (_CLIP,), (place,) * 2, ordered=True)
    yield Family("a dead zone", (f"u - {_CLIP}",), (place,) * 2, ordered=True)
    yield Family("a dead zone", (f"u - {_CLIP}", "sign(u - a) + sign(u - b)"), (place,) * 2, True, picked=2)
    both = "max(min(u - max(min(u, c), b), d - c), a - b)"
    yield Family("a dead zone and a saturation", (both,), (place,) * 4, ordered=True)
    yield Family("a power", ("abs(u)**a",), (power,))
    if low < 0:
        yield Family("a power", ("sign(u)*abs(u)**a",), (power,))
    yield Family("a power", ("sign(u - b)*abs(u - b)**a",), (power, place))
    yield Family("a power", ("abs(u - b)**a",), (power, place))
    yield Family("a smooth saturation", ("tanh(u/a)",), (scale,))
    yield Family("a smooth saturation", ("tanh((u - b)/a)",), (scale, place))
    yield Family("a smooth saturation", ("tanh(u/a)", "u"), (scale,))
    yield Family("a smooth saturation", ("atan(u/a)",), (scale,))
    yield Family("a smooth saturation", ("u/(a + abs(u))",), (scale,))
    yield Family("a tangent", ("tan(u/a)",), (pole,))
    yield Family("a sine", ("sin(u/a)",), (period,))
    yield Family("a cosine", ("cos(u/a)",), (period,))
    yield Family("a sinusoid", ("sin(u/a)", "cos(u/a)"), (period,))
    yield Family("an exponential", (f"exp(a*{middle})",), (np.linspace(-15, 15, 20) / span,))
    cubic = middle, f"{middle}**2", f"{middle}**3"
    yield Family("a parabola", cubic[:2])
    yield Family("a cubic", cubic)
    for count in (count for count in _SPLINE_KNOTS if 3 * count < len(values)):
        knots = np.quantile(values, np.linspace(0, 1, count + 2)[1:-1])
        yield Family("a cubic spline", (*cubic, *(f"{_hinge(rounded(knot, span / 200))}**3" for knot in knots)))


def broken_line(knots: Sequence[float]) -> Family:
    return Family("a piecewise linear curve", ("u", *map(_hinge, sorted(knots))), picked=len(knots))


def _hinge(knot: float) -> str:
    return f"max({about('u', knot).strip('()')}, 0)"


def places(values: Array, count: int = 11) -> Array:
    """Along an input: evenly, as its values lie, and ever closer about 0, where an actuator's features gather."""
    low, high, shares = values[0], values[-1], np.linspace(0, 1, count)
    near = np.clip(0, low, high) + (high - low) * np.outer([-1, 1], np.geomspace(0.004, 0.05, count // 3)).ravel()
    found = np.r_[low + (high - low) * shares, np.quantile(values, shares[1:] - shares[1] / 2), near]
    return np.unique([rounded(place, (high - low) / 1000) for place in np.clip(found, low, high)])


def hats(u: Array, knots: Array) -> Array:
    """The piecewise linear functions that are 1 at one knot and 0 at the others. Shape (values, knots)."""
    return np.column_stack([np.interp(u, knots, row) for row in np.eye(len(knots))])


def indicators(name: str, levels: Array) -> tuple[str, ...]:
    """The same as formulas, for every level but the one nearest 0."""
    found, gaps = [], np.diff(levels)[np.r_[0, : len(levels) - 1, -1]]
    for k in np.delete(np.arange(len(levels)), np.abs(levels).argmin()):
        offset, below, above = about(name, float(levels[k])), spelled(gaps[k]), spelled(gaps[k + 1])
        even = f"abs({offset.strip('()')})" + f"/{below}" * (below != "1")
        found.append(f"max(1 - {even if below == above else f'max(-{offset}/{below}, {offset}/{above})'}, 0)")
    return tuple(found)


def rounded(value: float, resolution: float) -> float:
    """With no more digits than it takes to stay within half the ``resolution``."""
    return round(float(value), -math.floor(math.log10(resolution))) + 0.0


def spelled(value: float) -> str:
    return f"{value:.12g}"


@functools.lru_cache(maxsize=256)
def _tape(columns: tuple[str, ...]) -> Tape:
    return compile_tape(columns, ("u", *_PARAMETERS))
