"""Which columns of a log are wanted, and the table that any source gives back."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from scbf.core import ScbfError
from scbf.core._internal import Array, quote, unknown
from .names import locate

_EPISODES = ("episode", "episode_id", "run", "run_id", "trial")


class Table(NamedTuple):
    values: Array
    """The variables, and then any time in seconds. NaN where missing. Shape (rows, columns)."""
    episodes: NDArray[Any] | None


@dataclasses.dataclass(frozen=True)
class Request:
    variables: tuple[str, ...]
    time: str | None
    episode: str | None
    columns: tuple[str, ...] | None
    decimal: str | None
    time_unit: str | None

    @property
    def names(self) -> list[str]:
        return [name for name in (*self.variables, self.time, self.episode) if name is not None]

    def locate(self, columns: Sequence[str]) -> tuple[list[int], int | None]:
        """Where the variables and the time are, and where the episode is: as named, or under a usual name."""
        found: list[int] = []
        for name in self.names:
            if (index := locate(name, columns)) is None:
                raise unknown("column", name, columns)
            if index in found:
                raise ScbfError(f"The column {quote(columns[index])} is asked for twice. Give each role its own.")
            found.append(index)
        if self.episode is not None:
            return found[:-1], found[-1]
        usual = (locate(name, columns) for name in _EPISODES)
        return found, next((index for index in usual if index is not None and index not in found), None)
