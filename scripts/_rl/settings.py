"""What a run is given, and what it gives. A finished run is a JSON file, from which a comparison resumes."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scbf.core import ScbfError
from scbf.core._internal import quote, storage
from scbf.filters._internal import Penalty

EPISODE = np.dtype([(name, np.float64) for name in ("step", "length", "return", "cost", "changed", "ended_early")])
"""``step`` is how many all environments had taken at its end. ``cost`` and ``changed`` count its steps."""
Episodes = NDArray[np.void]


@dataclasses.dataclass(frozen=True)
class Settings:
    """Of one run. Those that its mode does not use are ``None``, so that a change in them does not void it.

    Attributes:
        system: Its name, any further constraints, and a digest of its problem file.
        mode: ``"online"``, ``"filtered"``, ``"unfiltered"`` or ``"lagrangian"``.
        minibatch: With ``None``, the algorithm's own.
    """

    system: str
    algo: str
    steps: int
    envs: int
    test_episodes: int
    mode: str
    seed: int
    risk: float | None = None
    penalty: Penalty | None = None
    transitions: int | None = None
    rate: float | None = None
    cost_limit: float | None = None
    minibatch: int | None = None

    @property
    def method(self) -> str:
        """What the runs of all seeds share."""
        return self.mode if self.rate is None else f"{self.mode}-{self.rate:g}"

    def path(self, folder: Path, ending: str) -> Path:
        return folder / f"{self.algo}-{self.method}-{self.seed}{ending}"


class Result(NamedTuple):
    """``findings`` go to the command's JSON as they are. ``history`` is a learning wrapper's."""

    settings: Settings
    episodes: Episodes
    findings: dict[str, Any]
    history: list[list[float]]
    endings: list[str]
    """Of the run's other files."""

    def save(self, folder: Path) -> None:
        episodes = {name: _numbers(self.episodes[name]) for name in EPISODE.names or ()}
        content = {"settings": vars(self.settings), "episodes": episodes, "history": _numbers(self.history)}
        storage.write_json(self.settings.path(folder, ".json"), "run", self._asdict() | content)


def finished(settings: Settings, folder: Path) -> Result | None:
    """The run as it was saved, if it was, with all its files."""
    if not (path := settings.path(folder, ".json")).exists():
        return None
    with storage.decoding(path, "run"):
        stored = storage.read_json(path, "run")
        for name, asked in vars(settings).items():
            if (saved := stored["settings"][name]) != asked:
                raise ScbfError(
                    f"It was run with {name} {quote(saved)}, and this is {quote(asked)}. Give the same, choose "
                    "another --out, or leave --resume out to replace it."
                )
        episodes = np.zeros(len(stored["episodes"]["step"]), EPISODE)
        for name in EPISODE.names or ():
            episodes[name] = np.array(stored["episodes"][name], dtype=np.float64)
        history = np.array(stored["history"], dtype=np.float64).tolist()
        result = Result(settings, episodes, dict(stored["findings"]), history, stored["endings"])
        return result if all(settings.path(folder, ending).is_file() for ending in result.endings) else None


def totals(episodes: Episodes) -> dict[str, Any]:
    """Counts, and the means of an episode. A mean that is no number is ``None``."""
    sums = np.array([episodes[name].sum() for name in ("return", "length", "cost", "changed")])
    with np.errstate(all="ignore"):
        means = _numbers([*sums[:3] / len(episodes), sums[3] / sums[1]])
    return {
        "episodes": len(episodes),
        "failures": int(np.count_nonzero(episodes["cost"])),
        **dict(zip(("mean_return", "mean_length", "mean_cost", "intervened"), means, strict=True)),
    }


def _numbers(values: Any) -> Any:
    """As strict JSON holds them."""
    array = np.asarray(values, dtype=np.float64)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
