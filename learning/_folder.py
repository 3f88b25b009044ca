"""A learner on disk. Each file is written whole or not at all, and the last one says where things stand."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core import Problem, ScbfError
from scbf.core._internal import check, quote, storage
from scbf.filters import RiskFilter
from ._record import Episode, Record

_MOST_FILES, _MERGED_BYTES = 64, 2**27
"""When there are so many files of steps since the last large one, they become one."""


class Folder:
    """Holds ``steps-N.npz`` for the rows and episodes from the N-th save on, and ``filter-N.npz``."""

    def __init__(self, path: storage.PathLike, problem: Problem, risk: float) -> None:
        try:
            self.path = Path(path)
        except TypeError:
            raise ScbfError(f"folder must be a path, got {quote(path)}.") from None
        self.task = json.loads(json.dumps({"problem": dataclasses.asdict(problem), "risk": risk}))
        self.order = [*problem.states, *problem.inputs, *problem.disturbances]
        self.saves, self.builds, self.begun = 0, 0, -1
        self.marks = [(0, 0, 0)]
        """The saves, rows and episodes before each file that may still be merged, and after the last."""

    def save(self, record: Record, state: dict[str, Any], builds: int, shield: RiskFilter | None) -> None:
        if self.begun != self.saves and self._steps(self.saves).exists():  # our own save may have been interrupted
            raise ScbfError(f"Another learner is saving to {self.path}. Give each its own folder.")
        self.begun = self.saves
        if shield and builds != self.builds:
            shield.save(self._filter(builds))
        merges = len(self.marks) > _MOST_FILES
        first, rows, episodes = self.marks[0 if merges else -1]
        table = record.table()[rows:] if merges or record.rows - rows != len(record.blocks[-1]) else record.blocks[-1]
        content = {**self.task, "order": self.order, "saves": [first, self.saves + 1], "builds": builds, "state": state}
        outcomes = np.array(record.episodes[episodes:], dtype=np.float64).reshape(-1, len(Episode._fields))
        storage.write_npz(self._steps(first), "learning", content, {"rows": table, "episodes": outcomes})
        stale = [self._steps(mark[0]) for mark in self.marks[1:-1] if merges]
        for path in stale + [self._filter(self.builds)] * (builds != self.builds):
            path.unlink(missing_ok=True)
        self.saves, self.builds = self.saves + 1, builds
        self.marks = self.marks[: 1 if merges else None] if table.nbytes < _MERGED_BYTES else []
        self.marks.append((self.saves, record.rows, len(record.episodes)))

    def load(self, record: Record) -> tuple[dict[str, Any], RiskFilter | None] | None:
        """Fill the record. Gives the last state and filter, unless the folder is new."""
        state, paths = None, sorted(self.path.glob("steps-" + "[0-9]" * 9 + ".npz"))
        for path in paths:
            if path.name < self._steps(self.saves).name:  # a merge was cut short
                continue
            with storage.decoding(path, "learning"):
                content, arrays = storage.read_npz(path, "learning")
                self._check(content)
                rows = check.finite(check.floats(arrays["rows"], "Its rows"), "Its rows")
                record.extend(rows.reshape(len(rows), record.blocks[0].shape[1]))
                record.episodes += [
                    Episode(int(n), r, bool(f), bool(c), *rest) for n, r, f, c, *rest in arrays["episodes"].tolist()
                ]
                state, self.builds, self.saves = (
                    dict(content["state"]),
                    int(content["builds"]),
                    int(content["saves"][1]),
                )
            self.marks = self.marks if rows.nbytes < _MERGED_BYTES else []
            self.marks.append((self.saves, record.rows, len(record.episodes)))
        if state is None:
            return None
        return state, RiskFilter.load(self._filter(self.builds)) if self.builds else None

    def _check(self, content: dict[str, Any]) -> None:
        if content["saves"][0] != self.saves:
            raise ScbfError(f"{self._steps(self.saves).name}, which comes before it, is missing. Put that back.")
        theirs, ours = ({**task["problem"], "risk": task["risk"]} for task in (content, self.task))
        changes = [key for key in ours if theirs.get(key) != ours[key]] + ["order"] * (content["order"] != self.order)
        if changes:
            raise ScbfError(
                f"It was saved for another task, which differs in {', '.join(changes)}. Choose a new folder. To keep "
                "its steps, open it with its own task, and pass that wrapper's data to the new one."
            )

    def _steps(self, first: int) -> Path:
        return self.path / f"steps-{first:09d}.npz"

    def _filter(self, builds: int) -> Path:
        return self.path / f"filter-{builds}.npz"
