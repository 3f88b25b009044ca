"""The units that a log states, in its names or in a row of their own, and logs that state different ones."""

import contextlib
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, quote
from .cells import is_missing
from .log import Column

_SECOND = r"[- ]?(s|se[ckg]s?|seconde?s?|sekunden?|segundos?|秒)"
_TICKS = {
    _SECOND: 1.0, rf"(m|mill?i|毫){_SECOND}|millis?": 1e-3, rf"(u|μ|mi[ck]ro|微){_SECOND}|micros?": 1e-6,
    rf"(n|nano){_SECOND}|nanos?": 1e-9, rf"(c|centi){_SECOND}": 1e-2, rf"deci{_SECOND}": 0.1,
    r"mins?|minut(e|es|en|os)": 60.0, r"h|hrs?|hours?|std|stunden?|heures?|horas?": 3600.0, r"d|days?": 86400.0,
}  # fmt: skip
_TURNS = {
    r"rad(s|ians?)?": math.tau, r"mrad": 1000 * math.tau, r"°|deg(s|rees?)?": 360.0, r"gons?": 400.0,
    r"turns?|rev(s|olutions?)?|rot(s|ations)?|cycles?": 1.0,
}  # fmt: skip
# Words that say which time a clock tells, or how it is stored, and leave its unit open.
_NO_UNIT = re.compile(
    r"\b(since|from|after)\b.*|\bof (the )?(day|week)|\b(utc|gmt)([-+][\d:]+)?|\b(in|time|timestamp|stamp|clock|date"
    r"|zeit|unix|posix|epoch|gps|local|elapsed|rel(ative)?|abs(olute)?|sim(ulation|ulated)?|wall|system|real|double"
    r"|numeric|number|(float|u?int)\d*|t)\b"
)
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_FACTOR = r"(?:[^\W\d]+|°[CF]?|%)(?:\*\*-?\d)?"
_SAME_SCALE = 10
"""Logs of one plant whose values differ in size by more than this may be in different units."""


def labels_of(name: str, cells: Iterable[str] = ()) -> tuple[str, ...]:
    """What stands in a name's brackets, and in the cells of text beside it. An index is no label."""
    found = _BRACKETS.findall(name) + [each for cell in cells for each in _BRACKETS.findall(cell) or [cell]]
    found = [unicodedata.normalize("NFKC", each[:200]).strip() for each in found]
    return tuple(dict.fromkeys(each for each in found if not is_missing(each) and not each.isdigit()))


def is_unit(cell: str) -> bool:
    """Whether a cell gives a unit of time or of angle."""
    return any(seconds_in(label) or turn_in(label) for label in labels_of("", [cell]))


def seconds_in(unit: str) -> float | None:
    """Of a unit such as ``hrs``, ``10 ms``, ``1/100 s`` or ``ms since boot``."""
    scaled = re.fullmatch(r"(?:x? ?(1/)?(\d*\.?\d+(?:e-?\d\d?)?) ?[x*]? ?)?(\D+?)\.?", _essence(unit))
    if not scaled or not (tick := _look_up(scaled[3], _TICKS)) or not (factor := float(scaled[2] or 1)):
        return None
    return tick / factor if scaled[1] else tick * factor


def turn_in(unit: str) -> float | None:
    """How many of a unit of angle make a turn."""
    return _look_up(unit.strip(" .").casefold(), _TURNS)


def stated_tick(clock: Column) -> float | str | None:
    """The seconds a tick that a clock states. Text if it states something unknown, or two things."""
    words = _words(clock.name)
    # Short words are units only where units stand: h_time and min_time have none.
    stated = [
        word
        for word, after in itertools.zip_longest(words, words[1:])
        if after in (None, "since", "elapsed", "of") or len(word) > 3 or word in ("ms", "sec")
    ]
    labels = [*clock.labels, *re.findall(r"(?i)^(?:t|time|zeit)(?: ?/ ?|, ?| in )([^_/]+)$", clock.name)]
    ticks = {tick: text for text in (*stated, *labels) if (tick := seconds_in(text))}
    if ticks:
        return next(iter(ticks)) if len(ticks) == 1 else " and ".join(ticks.values())
    counted = [word for word in words[-1:] if re.fullmatch(r"m|(frame|sample|cycle|count|week|year)s?|jiffies", word)]
    return next(filter(_essence, labels + counted), None)


def stated_turn(column: Column) -> float | None:
    """A whole turn, in the unit of angle that a column states."""
    suffix = ["°"] if column.name.endswith("°") else _words(column.name)[1:][-1:]
    return next(filter(None, map(turn_in, [*column.labels, *suffix])), None)


def to_one_unit(columns: Sequence[tuple[str, Column]], notes: list[str]) -> None:
    """Convert one variable's columns, each with its log's title, to the unit of the first that states one."""
    title, first = next(((t, each) for t, each in columns if each.labels), columns[0])
    for other_title, other in columns:
        ours, theirs = _differing(first, other), _differing(other, first)
        if ours and theirs:
            pairs = ((_convert(other.values, old, new), old, new) for old, new in itertools.product(theirs, ours))
            values, old, new = next((each for each in pairs if each[0] is not None), (None, theirs[0], ours[0]))
            if values is None:
                raise ScbfError(
                    f"{quote(first.name)} is in {quote(new)} in {title}, and in {quote(old)} in {other_title}. No "
                    "conversion between these units is known. Convert one of the logs, and label both alike."
                )
            other.values = values
            notes.append(f"{quote(other.name)} of {other_title} was converted from {quote(old)} to {quote(new)}.")
        elif ours and not other.labels:
            finding = f"{quote(first.name)} is in {quote(ours[0])} in {title}, and has no unit in {other_title}"
            small, large = sorted(float(np.nanmean(np.abs(each.values))) for each in (first, other))
            if large > _SAME_SCALE * small > 0:
                raise ScbfError(f"{finding}, where its size differs {large / small:.0f}-fold. Give its unit in both.")
            notes.append(f"{finding}, where it was taken to be the same.")
        other.labels = first.labels


def _differing(column: Column, other: Column) -> list[str]:
    """The labels that the other column lacks. Letter case matters only between milli and mega."""

    def spelling(label: str) -> str:
        return (label[0] if re.match(r"[mM][A-Z]", label) else "") + label.replace(" ", "").casefold()

    return [label for label in column.labels if spelling(label) not in map(spelling, other.labels)]


def _convert(values: Array, old: str, new: str) -> Array | None:
    with contextlib.suppress(AttributeError, TypeError, ValueError):  # pint's errors derive from these
        source, target = _quantity(old), _quantity(new)
        # pint counts radians, counts and percent as pure numbers, and would convert between them.
        if source.to_root_units().units == target.to_root_units().units:
            return np.asarray(_registry().convert(values, source.units, target.units))
    return None


def _quantity(unit: str) -> Any:
    """pint's reading of a unit, once it is spelled as pint needs. Nothing but a product of powers gets there."""
    text = re.sub(r"^(?:°|[Dd]eg(?:rees?)?)? ?([CF])$", r"deg\1", unit)
    text = re.sub(r"(?<=N)-?m\b", "*m", re.sub(r"(?<=[^\W\d])\^?(-?\d)", r"**\1", text.replace("\u2212", "-")))
    if not re.fullmatch(rf"(?:1/)?{_FACTOR}(?:(?: ?[*/.·] ?| ){_FACTOR}){{0,5}}", text):
        raise ValueError(unit)
    text = re.sub(r"[^\W\d]{3,}", lambda word: word[0] if word[0] in _registry() else word[0].lower(), text)
    return _registry().Quantity(1.0, text.replace(".", "*"))


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("@alias turn = rev")
    return registry


def _essence(label: str) -> str:
    return _NO_UNIT.sub("", label.casefold().replace("_", " ")).strip(" ,;:")


def _words(name: str) -> list[str]:
    """Those outside brackets, however they are joined: ``t_ms``, ``TimeUS``, ``timems``."""
    text = _BRACKETS.sub(" ", unicodedata.normalize("NFKC", name))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\bt)(?=[A-Z])|(?i:(?<=time|tamp)(?=[mun]s$|secs?$))", " ", text)
    text = re.sub(r"(?i)(milli|micro|nano)[\W_]+(?=s)", r"\1", text)
    text = re.sub(r"(?i)(?<=of)[\W_](the[\W_])?(day|week)", "", text)
    return re.findall(r"(?:\d+\.(?=\d))?[^\W_]+", text.casefold())


def _look_up(word: str, sizes: Mapping[str, float]) -> float | None:
    return next((size for spelling, size in sizes.items() if re.fullmatch(spelling, word)), None)
