"""Turn a column of text into numbers, whichever way its decimals were written."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, quote

MISSING = frozenset({
    "", "-", "--", "\u2013", "\u2014", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil",
    "missing", "<na>", "\\n", "#n/a", "#nv", "#na", "#value!", "#div/0!", "#num!", "#ref!", "#name?", "#null!",
    "#n/a n/a", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan", "1.#inf", "-1.#inf", "nan(ind)", "-nan(ind)",
})  # fmt: skip
BINARY = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_TIDY = str.maketrans({"\u2212": "-", "\u200b": None, "\ufeff": None, "\u200e": None, "\u200f": None, '"': None})
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+" for mark in ".,"}
_OTHER = {".": ",", ",": "."}
# A mark is surely the decimal one where it is a number's last, and could not be grouping its thousands.
_DECIMAL = {
    mark: re.compile(
        rf"^(?!{_GROUPED[mark]}$).*\{mark}\d+(?:[eE][-+]?\d+)?$|^{_GROUPED[other]}\{other}\d{{3}}$", re.MULTILINE
    )
    for mark, other in _OTHER.items()
}


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark, if the cells show which it is."""
    text = "\n".join(map(str.strip, cells))
    return next((mark for mark in ".," if _DECIMAL[mark].search(text)), None)


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def is_number(cell: str) -> bool:
    return any(_number(cell, mark) is not None for mark in ".,") and not is_missing(cell)


def refusal(line: int, cell: str, name: str, why: str) -> ScbfError:
    return ScbfError(f"Line {line}: {'binary data' if BINARY.search(cell) else quote(cell)} in {quote(name)} {why}")


def to_numbers(cells: Sequence[str], lines: Sequence[int], name: str, mark: str | None) -> Array:
    """NaN where a value is missing. With no ``mark``, a cell that needs one is ambiguous."""
    if not re.search(f"[_{_OTHER.get(mark or '', '.,')}]", "".join(cells)):
        with contextlib.suppress(ValueError):
            return np.array([cell.replace(",", ".") or "nan" for cell in cells], dtype=np.float64)
    values = [_number(cell, mark or ".") for cell in cells]
    for line, cell, value in zip(lines, cells, values, strict=True):
        if mark is None and ("," in cell or "." in cell) and is_number(cell):
            cure = "Say which with decimal='.' or decimal=',' (--decimal)."
            raise refusal(line, cell, name, f"could be a decimal or a number of thousands. {cure}")
        if value is None:
            cure = "Correct it, or leave the cell empty."
            raise refusal(line, cell, name, f"is not a number with the decimal mark '{mark or '.'}'. {cure}")
    return np.array(values, dtype=np.float64)


def to_flags(cells: Iterable[str]) -> list[float]:
    """1 for any cell but those that say no, such as ``0``, ``False``, ``[False]`` or nothing."""
    cells = list(cells)
    no = r"\W*(tensor|array)?\W*(0([.,]0*)?(e.0+)?|f|false|falsch|faux|n|no|off)\W*"
    flags = {cell: float(not (is_missing(cell) or re.fullmatch(no, cell[:50], re.IGNORECASE))) for cell in set(cells)}
    return [flags[cell] for cell in cells]


def _number(cell: str, mark: str) -> float | None:
    text = cell.translate(_TIDY).strip().lstrip("='")
    if (word := text.casefold()) in MISSING or word in ("true", "false"):
        return {"true": 1.0, "false": 0.0}.get(word, np.nan)
    text = _SPACED.sub("", text)
    if "_" in text or (_OTHER[mark] in text and not re.fullmatch(rf"{_GROUPED[_OTHER[mark]]}(?:\{mark}\d*)?", text)):
        return None
    try:
        return float(text.replace(_OTHER[mark], "").replace(",", "."))
    except ValueError:
        return None
