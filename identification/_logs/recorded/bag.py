"""ROS 1 bags, and ROS 2 bags in SQLite or MCAP, by rosbags."""

import contextlib
import re
import urllib.parse
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import require
from ..log import Log, Request
from .catalogue import Summary, check_distinct, in_order, only, shown, spelling
from .definitions import MessageType
from .messages import Collector, keys_in, numbers, stamp_of, title
from .stamps import on_one_clock
from .topics import merge

_CURES = {"#": "'rosbag reindex'", "\x89": "'mcap recover'", "S": "sqlite3's '.recover'"}
"""What mends a file that a crash left open, by its first byte."""


def parts_of(folder: Path) -> list[Path]:
    """The folder, if it is a ROS 2 bag. A recorder that crashed leaves only the numbered files."""
    if (folder / "metadata.yaml").is_file():
        return [folder]
    names = in_order(file.name for file in folder.iterdir() if file.suffix in (".db3", ".mcap"))
    return [folder / name for name in names] if len({re.sub(r"_\d+\.\w+$", "", name) for name in names}) == 1 else []


def read(path: Path, request: Request) -> Log:
    wanted = request.variables if request.episode is None else (*request.variables, request.episode)
    with _opened(path) as bag:
        collectors = [_collector(name, bag) for name in wanted]
        check_distinct([each.name for each in collectors])
        for topic, arrival, message in bag.messages({each.topic for each in collectors}):
            for each in collectors:
                if each.topic == topic:
                    each.add(message, arrival)
    for each in collectors:
        if each.labels and re.search(r"\[\d+\]", each.name):
            request.notes.append(f"{shown([each.name])} is that of {shown(each.labels.values())} in every message.")
    names = [each.name for each in collectors]
    signals, restarts = on_one_clock([collectors.pop(0).readings() for _ in names], request)
    return merge(names, signals, restarts, request)


def describe(path: Path, time: str | None) -> list[Summary]:
    """In one pass, and in constant memory."""
    tallies: dict[str, list[Any]] = {}
    with _opened(path) as bag:
        types, failures = bag.readable_types()
        for failure in failures:
            warnings.warn(failure, ScbfWarning, stacklevel=2)
        for topic, arrival, message in bag.messages(types):
            stamp = 0 if time == "arrival" else stamp_of(message)
            for name, value in numbers(message, topic):
                if (tally := tallies.get(name)) is None:
                    tally = tallies[name] = [0, np.inf, -np.inf, (stamp, arrival), None]
                if value - value == 0:  # it is finite
                    tally[:] = tally[0] + 1, min(tally[1], value), max(tally[2], value), tally[3], (stamp, arrival)
    found = []
    for name, (count, low, high, first, last) in tallies.items():
        span = next((end - start for start, end in zip(first, last or first, strict=True) if end > start > 0), 0)
        ends = (float(low), float(high)) if count else (np.nan, np.nan)
        found.append(Summary(name, count, (count - 1) * 1e9 / span if span else None, *ends))
    return sorted(found, key=lambda each: each.name.partition(".")[0])


class _Bag:
    def __init__(self, readers: list[Any], folder: Path) -> None:
        self._readers, self._folder, self._types = readers, folder, dict[str, MessageType]()
        self.topics = {each.topic: each for reader in readers for each in reader.connections}

    def type_of(self, topic: str) -> MessageType:
        """Only on demand, so that a topic of an unknown type harms no other."""
        if topic not in self._types:
            self._types[topic] = MessageType(self.topics[topic], self._folder)
        return self._types[topic]

    def readable_types(self) -> tuple[dict[str, MessageType], list[str]]:
        """Those of all topics, and what is wrong with the rest."""
        failures = []
        for topic in self.topics:
            try:
                self.type_of(topic)
            except ScbfError as error:
                failures.append(str(error))
        return self._types, failures

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        from rosbags.serde import SerdeError

        decoders = {topic: self.type_of(topic).decoder() for topic in topics}
        for reader in self._readers:
            chosen = [c for c in reader.connections if c.topic in topics and c.msgtype == self.topics[c.topic].msgtype]
            for connection, arrival, data in reader.messages(chosen) if chosen else ():
                try:
                    yield connection.topic, arrival, decoders[connection.topic](data)
                except SerdeError:
                    raise ScbfError(
                        f"A message of {shown([connection.topic])} does not fit its type, {connection.msgtype}. The "
                        "bag is damaged, or was recorded with another version of that type."
                    ) from None


def _collector(name: str, bag: _Bag) -> Collector:
    topics = [topic for topic in bag.topics if name.startswith(f"{topic}.")]
    topics = topics or [topic for topic in bag.topics if spelling(name).startswith(f"{spelling(topic)}_")]
    found: dict[str, Collector] = {}
    for key in (r"\d+", ".+"):  # an entry by its index, or else by its label
        found = found or {
            title(topic, steps, keys): Collector(topic, steps, keys)
            for topic in topics
            for steps in bag.type_of(topic).numbers
            if (keys := keys_in(name, topic, steps, key)) is not None
        }
    types = {} if found else bag.readable_types()[0]
    known = (title(topic, steps) for topic, each in types.items() for steps in each.numbers)
    return found[only(name, [name] if name in found else list(found), known)]


class _InUri(type(Path())):  # type: ignore[misc]
    """rosbags formats a database's path into a URI, where ``#``, ``?`` and ``%`` would mean something else."""

    def __format__(self, _: str) -> str:
        return urllib.parse.quote(self.as_posix(), safe="/:")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[_Bag]:
    require("rosbags", "ros", "A ROS bag")
    from rosbags import rosbag1, rosbag2
    from rosbags.rosbag2.storage_mcap import McapReader
    from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

    kinds: dict[str, Any] = {"#": rosbag1.Reader, "\x89": McapReader, "S": Sqlite3Reader, "": rosbag2.Reader}
    readers, parts = [], parts_of(path) if path.is_dir() else [path]
    with contextlib.ExitStack() as stack:
        try:
            for part in parts:
                readers.append(kinds[_first_byte(part)](_InUri(part)))
                readers[-1].open()
                stack.callback(readers[-1].close)
            yield _Bag(readers, path if path.is_dir() else path.parent)
        except (rosbag1.ReaderError, rosbag2.ReaderError) as error:
            files = sorted([*path.glob("*.mcap"), *path.glob("*.db3")]) if path.is_dir() else [path]
            raise _refusal(str(error), files) from None


def _first_byte(path: Path) -> str:
    if path.is_dir():
        return ""
    with path.open("rb") as stream:
        return stream.read(1).decode("latin-1") or "an empty file"


def _refusal(reason: str, files: list[Path]) -> ScbfError:
    if re.search("Profile is not|Serialization format", reason):
        return ScbfError("It is a bag, but its messages are not in ROS 2's own encoding. Export it as CSV.")
    if "missing tables" in reason and files[0].suffix != ".db3":
        return ScbfError("It is an SQLite database, and no ROS bag. Export it as CSV.")
    if "files are missing" in reason:
        return ScbfError("It is a ROS bag whose metadata.yaml lists files that are missing. Give the others by name.")
    cure = _CURES.get(_first_byte(files[-1]), "'ros2 bag reindex'") if files else "'ros2 bag reindex'"
    cure = "'ros2 bag reindex'" if re.search("YAML|metadata", reason) else cure
    return ScbfError(f"It is a ROS bag, but cut short, damaged or of a kind that is not read. {cure} may mend it.")
