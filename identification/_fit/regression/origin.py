"""Where each variable's terms are centred. Powers of a variable far from 0 are too alike to be told apart."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import sympy

from scbf.core._internal import Array
from scbf.core._symbolic import parse, symbols

_INDISTINCT = 1e5
"""A term this much larger than what sets it apart from the lower powers is lost among them."""


def centred(names: Sequence[str], reach: Array) -> dict[str, str]:
    """Each variable as it enters a default basis: ``x``, or ``(x - 300)``. ``reach`` has its lows and its highs."""
    return {name: about(name, _origin(low, high)) for name, low, high in zip(names, *reach.tolist(), strict=True)}


def about(term: str, centre: float) -> str:
    return f"({term} {'-' if centre > 0 else '+'} {repr(abs(centre)).removesuffix('.0')})" if centre else term


def recentred(orders: Mapping[str, int], names: tuple[str, ...], reach: Array) -> dict[str, int]:
    """A user's terms, centred only where rounding would lose some and centring leaves their span as it is."""
    spelled = {}
    for (name, text), low, high in zip(centred(names, reach).items(), *reach.tolist(), strict=True):
        if text != name and high > low:
            power = _closed_power(orders, name, names)
            if power * math.log(abs(low + high) / (high - low)) > math.log(_INDISTINCT):
                spelled[name] = text
    return {
        re.sub(r"(?<![\w.])\w+", lambda word: spelled.get(word[0], word[0]), term): order
        for term, order in orders.items()
    }


def _origin(low: float, high: float) -> float:
    """A round number within one span of the data, such as 0 or 5e6, which is likely the user's own. Else the middle."""
    middle, span = (low + high) / 2, high - low
    if not span:
        return middle
    decade = math.floor(math.log10(span))
    landmark = round(middle, -decade - 2)
    return landmark if abs(landmark - middle) <= 1.5 * span else round(middle, 1 - decade)


def _closed_power(terms: Iterable[str], name: str, names: tuple[str, ...]) -> int:
    """The highest power of a variable, if it enters by powers alone and each comes with the one below. Else 0."""
    (variable,) = symbols([name])
    shapes = {parse(term, names).as_coeff_Mul()[1] for term in terms}
    highest = 0
    for shape in shapes:
        rest, power = shape.as_independent(variable, as_Add=False)
        if power != 1:
            base, exponent = power.as_base_exp()
            if base != variable or not isinstance(exponent, sympy.Integer) or rest * power / base not in shapes:
                return 0
            highest = max(highest, int(exponent))
    return highest
