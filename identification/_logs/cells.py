"""Turn a column of text into numbers, whichever way its decimals were written."""

import re
from collections.abc import Sequence

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Indices, quote

MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "\u2013",
        "\u2014",
        "?",
        ".",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "-nan",
        "nat",
        "null",
        "none",
        "nil",
        "missing",
        "<na>",
        "\\n",
    }
    | {"#n/a", "#nv", "#na", "#value!", "#div/0!", "#num!", "#ref!", "#name?", "#null!"}
)
_TIDY = str.maketrans({"\u2212": "-", "\u200b": None, "\ufeff": None, "\u200e": None, "\u200f": None, '"': None})
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+" for mark in ".,"}
_OTHER = {".": ",", ",": "."}
# A mark is surely the decimal one where it is a number's last, and could not be grouping its thousands.
_DECIMAL = {m: re.compile(rf"^(?!\s*{_GROUPED[m]}\s*$)[^\n]*\{m}\d+(?:[eE][-+]?\d+)?\s*$", re.MULTILINE) for m in ".,"}
_GROUPS = {m: re.compile(rf"^\s*{_GROUPED[m]}\{m}\d{{3}}\s*$", re.MULTILINE) for m in ".,"}


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark, if the cells show which it is."""
    text = "\n".join(cells)
    for mark in ".,":
        if (mark in text and _DECIMAL[mark].search(text)) or (
            _OTHER[mark] in text and _GROUPS[_OTHER[mark]].search(text)
        ):
            return mark
    return None


def is_number(cell: str) -> bool:
    return any(_number(cell, mark) is not None for mark in ".,") and cell.strip().casefold() not in MISSING


def to_numbers(cells: Sequence[str], lines: Indices, name: str, mark: str | None) -> Array:
    """NaN where a value is missing. With no ``mark``, a cell that needs one is ambiguous."""
    text = "\n".join(cells)
    if mark is None and ("," in text or "." in text):
        for cell, line in zip(cells, lines, strict=True):
            if is_number(cell) and ("," in cell or "." in cell):
                raise ScbfError(
                    f"Line {line}: {quote(cell)} in {quote(name)} could be a decimal or a number of thousands. "
                    "Say which with decimal='.' or decimal=',' (--decimal)."
                )
    mark = mark or "."
    if _OTHER[mark] not in text and "_" not in text:
        try:
            return np.array(cells if mark == "." else [cell.replace(",", ".") for cell in cells], dtype=np.float64)
        except ValueError:
            pass
    values = [_number(cell, mark) for cell in cells]
    if None in values:
        row = values.index(None)
        raise ScbfError(
            f"Line {lines[row]}: {quote(cells[row])} in {quote(name)} is not a number with the decimal mark '{mark}'. "
            "Correct it, or leave the cell empty."
        )
    return np.array(values, dtype=np.float64)


def _number(cell: str, mark: str) -> float | None:
    text = cell.translate(_TIDY).strip().lstrip("='")
    if (word := text.casefold()) in MISSING:
        return np.nan
    if word in ("true", "false"):
        return float(word == "true")
    text = _SPACED.sub("", text)
    if _OTHER[mark] in text:
        if not re.fullmatch(rf"{_GROUPED[_OTHER[mark]]}(?:\{mark}\d*)?", text):
            return None
        text = text.replace(_OTHER[mark], "")
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None
