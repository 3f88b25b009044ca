"""A learner on disk. Each file is written whole or not at all, and the last one says where things stand.

The header and the arrays of a ``steps-N.npz`` hold:

- ``problem``, ``risk`` and the ``order`` of its names. ``inferred`` says of a problem that came from ``safe`` which
  states are ``provisional``, ``outputs`` and ``settings``, and whether it is ``untimed`` and ``rests``.
- ``saves``: the first save that it holds, which is its ``N``, and the first that it does not.
- ``builds``, the ``N`` of the filter or 0, and the learner's ``state``. Those of the last file count.
- ``rows`` of ``[x, u, d, x_next]``, with any from before the plant changed, and the ``episodes`` of ``history``.
- Those episodes' ``seeds``, and the latest ones' ``starts`` and ``layouts``. Older files have none of these.
"""

import contextlib
import dataclasses
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, check, entry, quote, storage
from scbf.filters import RiskFilter
from ._inferred import Inferred
from ._record import Episode, Record

_MOST_FILES, _MERGED_BYTES = 64, 2**25
"""When there are so many files of steps since the last large one, they become one."""
_LOCK_SECONDS = 60
_STEPS = re.compile(r"steps-[0-9]{9}\.npz")


class _Mark(NamedTuple):
    """How many of each came before a file."""

    saves: int = 0
    rows: int = 0
    episodes: int = 0
    seeds: int = 0
    starts: int = 0


class Folder:
    """Holds ``steps-N.npz`` for the rows and episodes from the N-th save on, and ``filter-N.npz``.

    Any number of learners may read it. One may save only while nobody else has since it last looked.

    Attributes:
        marks: One before each file that may still be merged, and one after the last.
        seen: The size of each file of steps, when this learner last looked.
        stale: Files that are no longer needed. Windows removes none that a program has open, so they wait their turn.
    """

    def __init__(self, path: storage.PathLike, problem: Problem, risk: float) -> None:
        self.path = _absolute(path)
        self.task = json.loads(json.dumps({"problem": dataclasses.asdict(problem), "risk": risk}))
        self.order = [*problem.states, *problem.inputs, *problem.disturbances]
        self.builds, self.marks = 0, [_Mark()]
        self.seen: dict[str, int] = {}
        self.stale: list[Path] = []

    def save(self, record: Record, state: dict[str, Any], builds: int, shield: RiskFilter | None) -> None:
        self.marks = [mark for mark in self.marks[:-1] if mark.rows >= record.complete] + self.marks[-1:]
        with self._alone():
            if shield and builds != self.builds:
                shield.save(self._filter(builds))
            content = {**self.task, "order": self.order, "inferred": record.inferred.stored()}
            content |= {"builds": builds, "state": state}
            if not (len(self.marks) > _MOST_FILES and self._merge(record, content)):
                self._advance(record, self._write(self.marks[-1], record, content), self.marks[-1].saves + 1)
            if builds != self.builds:
                self.stale.append(self._filter(self.builds))
            self.builds, self.stale = builds, [path for path in self.stale if not _remove(path)]

    def load(self, record: Record) -> tuple[dict[str, Any], RiskFilter | None] | None:
        """Fill the record. Gives the last state and filter, unless the folder is new."""
        state, self.seen = None, _sizes(self.path)
        for path in (self.path / name for name in sorted(self.seen)):
            if path.name < self._steps(self.marks[-1].saves).name:  # a merge was cut short
                self.stale.append(path)
                continue
            with storage.decoding(path, "learning"):
                content, arrays = storage.read_npz(path, "learning")
                self._check(content)
                rows = check.finite(check.floats(arrays["rows"], "Its rows"), "Its rows")
                record.extend(rows.reshape(len(rows), record.width))
                record.episodes += [
                    Episode(int(n), r, bool(f), bool(c), *rest) for n, r, f, c, *rest in arrays["episodes"].tolist()
                ]
                record.seeds.extend([int(seed) for seed in arrays.get("seeds", ())])
                if "starts" in arrays:
                    x, layouts = (check.floats(arrays[name], "Its starts") for name in ("starts", "layouts"))
                    size = len(record.problem.parameters)
                    record.begin(x.reshape(len(x), record.cuts[0]), layouts.reshape(*layouts.shape[:2], size))
                state, self.builds = dict(content["state"]), int(content["builds"])
                self._advance(record, rows, int(content["saves"][1]))
        if state is None:
            return None
        return state, RiskFilter.load(self._filter(self.builds)) if self.builds else None

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        """Holds the folder's lock, so that no other learner saves between the check and the write."""
        from filelock import FileLock, Timeout

        taken = ScbfError(f"Another learner is saving to {self.path}. Give each its own folder.")
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                with contextlib.suppress(NotImplementedError):  # a file system without locks leaves only the check
                    stack.enter_context(FileLock(self.path / ".lock", timeout=_LOCK_SECONDS))
            except Timeout:
                raise taken from None
            except OSError as error:
                raise ScbfError(f"Cannot write {self.path}: {error.strerror or error}. Choose another path.") from error
            if not _sizes(self.path).items() <= self.seen.items():
                raise taken
            try:
                yield
            finally:  # also what an interrupted save has written is this learner's own
                self.seen = _sizes(self.path)

    def _merge(self, record: Record, content: dict[str, Any]) -> bool:
        """Whether it could. Windows replaces no file that a program has open, and then it is left for the next save."""
        try:
            rows = self._write(self.marks[0], record, content)
        except ScbfError:
            return False
        self.stale += [self._steps(mark.saves) for mark in self.marks[1:]]
        saves, self.marks = self.marks[-1].saves, self.marks[:1]
        self._advance(record, rows, saves + 1)
        return True

    def _write(self, since: _Mark, record: Record, content: dict[str, Any]) -> Array:
        rows = record.rows_from(since.rows)
        arrays = {
            "rows": rows,
            "episodes": np.array(record.episodes[since.episodes :], dtype=np.float64).reshape(-1, len(Episode._fields)),
            "seeds": np.array(record.seeds.spent[since.seeds :], dtype=np.int64),
        }
        if starts := record.starts[max(len(record.starts) - (record.started - since.starts), 0) :]:
            arrays["starts"] = np.array([x for x, _ in starts])
            arrays["layouts"] = entry.stacked([layout[None] for _, layout in starts])
        saves = [since.saves, self.marks[-1].saves + 1]
        storage.write_npz(self._steps(since.saves), "learning", {**content, "saves": saves}, arrays)
        return rows

    def _advance(self, record: Record, rows: Array, saves: int) -> None:
        """Past a file that holds ``rows``. A large one is never merged again."""
        mark = _Mark(saves, record.rows, len(record.episodes), len(record.seeds.spent), record.started)
        self.marks = [*self.marks, mark] if rows.nbytes < _MERGED_BYTES else [mark]

    def _check(self, content: dict[str, Any]) -> None:
        if content["saves"][0] != (saves := self.marks[-1].saves):
            raise ScbfError(f"{self._steps(saves).name}, which comes before it, is missing. Put that back.")
        theirs, ours = ({**task["problem"], "risk": task["risk"]} for task in (content, self.task))
        theirs = {"choices": [], "parameters": {}} | theirs  # earlier releases have neither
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


def stored_problem(path: storage.PathLike) -> tuple[Problem, Inferred] | None:
    """That of the run in a folder, if there is one."""
    folder = _absolute(path)
    if not (names := _sizes(folder)):
        return None
    with storage.decoding(file := folder / max(names), "learning"):
        content = storage.read_npz(file, "learning")[0]
        problem, inferred = Problem(**content["problem"]), content.get("inferred")
        states = len(problem.states)
        return problem, Inferred.restored(inferred, states) if inferred else Inferred.nothing(states)


def _absolute(path: storage.PathLike) -> Path:
    """A relative path would follow the process to another working directory."""
    try:
        return Path(path).absolute()
    except TypeError:
        raise ScbfError(f"folder must be a path, got {quote(path)}.") from None


def _sizes(folder: Path) -> dict[str, int]:
    try:
        with os.scandir(folder) as entries:
            return {entry.name: entry.stat().st_size for entry in entries if _STEPS.fullmatch(entry.name)}
    except OSError as error:
        if not folder.is_dir():
            return {}
        raise ScbfError(f"Cannot read {folder}: {error.strerror or error}. Check the path.") from error


def _remove(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
