"""Match the names that a user gives to the columns of a log."""

import functools
import keyword
import re
import unicodedata
from collections.abc import Sequence

from scbf.core import ScbfError
from scbf.core._internal import quote

_EPISODE = re.compile(r"(episode|run|trial|rollout)(id|idx|index|no|num|number)?|(ep|env|traj(ectory)?)(id|idx|index)")
_ENDS = re.compile(
    r"(is|was|ep|episode|env)?(done|terminal|terminated|termination|truncated|truncation|timeout)(s|flag)?"
    r"|islast|(ep|episode)(end|ended|over)s?|endofepisode"
)
_TIME = re.compile(r"(?i)%?(t|tout|time|time_?stamps?|zeit|date_?time)([ _/]\w+|[mun]s)?")
_STARTS = re.compile(r"(is|was|env)?resets?|isfirst|(ep|episode)starts?|newepisode")


def is_episode(name: str) -> bool:
    """Whether a column's name is a usual one for the number of the episode."""
    return bool(_EPISODE.fullmatch(_role(name)))


def is_time(name: str) -> bool:
    """Whether a column's name is a usual one for a clock."""
    return bool(_TIME.fullmatch(_bare(name[:500]).rpartition(".")[2]))


def is_flag(name: str) -> bool:
    """Whether a column's name is a usual one for flags at the ends or the starts of episodes."""
    return bool(_ENDS.fullmatch(_role(name))) or starts_episode(name)


def starts_episode(name: str) -> bool:
    return bool(_STARTS.fullmatch(_role(name)))


def locate(name: str, columns: Sequence[str]) -> int | None:
    if len(found := matches(name, columns)) > 1:
        both = " and ".join(f"{i + 1} ({quote(columns[i])})" for i in found[:2])
        raise ScbfError(f"The name {quote(name)} fits columns {both}. Give it in full, or rename one of them.")
    return found[0] if found else None


def matches(name: str, columns: Sequence[str]) -> list[int]:
    """The columns that fit best: to the letter, but for case and spaces, but for a unit, or as formulas know them."""
    for reading, wanted in (
        (_plain, _plain(name)),
        (_loose, _loose(name)),
        (lambda column: _loose(_bare(column)), _loose(name)),
        (_typed, name if "_" in name else ""),
        (lambda column: _typed(_bare(column)), name if "_" in name else ""),
    ):
        if wanted and (found := [i for i, each in enumerate(columns) if len(each) < 500 and reading(each) == wanted]):
            return found
    return []


def identifiers(names: Sequence[str]) -> list[str]:
    """``Speed 1 (m/s)`` is ``Speed_1`` in formulas. Brackets that tell names apart stay: ``x[0]`` is then ``x_0``."""
    short = [name if name.isidentifier() else _typed(_bare(name) or name) for name in names]
    full = [each if short.count(each) == 1 else _typed(name) for name, each in zip(names, short, strict=True)]
    return [each if full.count(each) == 1 else f"{each}_{full[: i + 1].count(each)}" for i, each in enumerate(full)]


@functools.lru_cache(maxsize=4096)
def _plain(name: str) -> str:
    text = unicodedata.normalize("NFKC", name)
    return "".join(c for c in text if unicodedata.category(c) not in ("Cf", "Cc")).strip()


@functools.lru_cache(maxsize=4096)
def _bare(name: str) -> str:
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", _plain(name))


def _role(name: str) -> str:
    """``info/TimeLimit.truncated`` is ``truncated``."""
    return re.sub(r".*[./](?=.)|\W", "", _loose(_bare(name[:500])))


def _loose(name: str) -> str:
    return re.sub(r"[\s_'\"]+", "", _plain(name).casefold())


def _typed(name: str) -> str:
    text = re.sub(r"\W+", "_", _plain(name)).strip("_")
    return f"_{text}" if text[:1].isdigit() else f"{text}_" if keyword.iskeyword(text) else text
