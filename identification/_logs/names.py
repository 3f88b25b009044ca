"""Match the names that a user gives to the columns of a log."""

import keyword
import re
import unicodedata
from collections.abc import Callable, Sequence

from scbf.core import ScbfError
from scbf.core._internal import quote

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")


def _plain(name: str) -> str:
    return "".join(
        c for c in unicodedata.normalize("NFKC", name) if unicodedata.category(c) not in ("Cf", "Cc")
    ).strip()


def _loose(name: str) -> str:
    return re.sub(r"[\s_'\"]+", "", _plain(name).casefold())


_READINGS: tuple[Callable[[str], str], ...] = (_plain, _loose, lambda name: _loose(_UNIT.sub("", name)))


def matches(name: str, columns: Sequence[str]) -> list[int]:
    """The columns that fit best: to the letter, or but for case and spaces, or but for a unit in brackets."""
    for reading, wanted in zip(_READINGS, (_plain(name), _loose(name), _loose(name)), strict=True):
        if wanted and (
            found := [i for i, column in enumerate(columns) if len(column) < 500 and reading(column) == wanted]
        ):
            return found
    return []


def locate(name: str, columns: Sequence[str]) -> int | None:
    found = matches(name, columns)
    if len(found) > 1:
        both = " and ".join(f"{i + 1} ({quote(columns[i])})" for i in found[:2])
        raise ScbfError(f"The name {quote(name)} fits columns {both}. Rename one of them.")
    return found[0] if found else None


def identifier(name: str) -> str:
    """The name by which formulas know a column: ``"Speed 1 (m/s)"`` is ``Speed_1``."""
    text = re.sub(r"\W+", "_", _UNIT.sub("", _plain(name)) or name).strip("_") if not name.isidentifier() else name
    return f"_{text}" if text[:1].isdigit() else f"{text}_" if keyword.iskeyword(text) else text
