"""The numbers within ROS messages, by names such as ``/odom.twist.twist.linear.x`` and ``/joints.position[0]``."""

import array
import keyword
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from scbf.core import ScbfError
from .catalogue import shown, spelling
from .definitions import Steps
from .stamps import Readings

_LISTED = 64
"""Of a longer array, such as a scan or an image, only the ends are listed."""


def title(topic: str, steps: Steps, keys: Sequence[object] = ()) -> str:
    entries = iter(keys)
    return ".".join([topic, *(f"{field}[{next(entries, 0)}]" if is_array else field for field, is_array in steps)])


def keys_in(name: str, topic: str, steps: Steps, key: str) -> tuple[str, ...] | None:
    """The entries of arrays that a name picks, if it is of this field and they fit the pattern ``key``."""
    words = [spelling(topic), *(spelling(field) + f"_({key})" * is_array for field, is_array in steps)]
    found = re.fullmatch("_".join(words), spelling(name))
    return found.groups() if found else None


class Collector:
    """Gathers one number from a topic's messages.

    Joints and transforms come in any order, and from several publishers. So an entry that has a label is followed by
    that label, and an index means the label that first stands there.
    """

    def __init__(self, topic: str, steps: Steps, keys: Sequence[str]) -> None:
        self.topic, self.name, entries = topic, title(topic, steps, keys), iter(keys)
        self._steps = [(_attribute(field), next(entries) if is_array else None) for field, is_array in steps]
        self.labels: dict[int, str] = {}
        self._seen: dict[str, None] = {}
        self._values, self._stamps, self._arrivals = array.array("d"), array.array("q"), array.array("q")

    def add(self, node: Any, arrival: int) -> None:
        stamp = 0
        for depth, (field, key) in enumerate(self._steps):
            stamp = stamp_of(node) or stamp
            parent, node = node, getattr(node, field)
            if key is not None:
                if (index := self._index(depth, key, _labels(parent, node))) is None:
                    return
                if index >= len(node):
                    node = np.nan
                    break
                node = node[index]
        self._values.append(node)
        self._stamps.append(stamp)
        self._arrivals.append(arrival)

    def readings(self) -> Readings:
        if not self._values:
            why = f"Its entries are {shown(list(self._seen)[:_LISTED])}." if self._seen else "Choose another."
            raise ScbfError(f"No message has {shown([self.name])}. {why}")
        return Readings(self.name, *map(np.asarray, (self._values, self._stamps, self._arrivals)))

    def _index(self, depth: int, key: str, labels: list[str]) -> int | None:
        if depth not in self.labels:
            if key.isdecimal() and int(key) >= len(labels):
                return int(key)
            self._seen.update(dict.fromkeys(labels))
            if not (fits := [labels[int(key)]] if key.isdecimal() else [n for n in labels if spelling(n) == key]):
                return None
            self.labels[depth] = fits[0]
        label = self.labels[depth]
        if key.isdecimal() and (not labels or labels[int(key) : int(key) + 1] == [label]):
            return int(key)
        return labels.index(label) if label in labels else None


def stamp_of(message: Any) -> int:
    """In nanoseconds, or 0. PX4's messages have no header, and count microseconds."""
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    if hasattr(stamp, "nanosec"):
        return int(stamp.sec * 10**9 + stamp.nanosec)  # type: ignore[union-attr]
    return 1000 * getattr(message, "timestamp", 0) if message.__msgtype__.startswith("px4_msgs/") else 0


def numbers(message: Any, name: str) -> Iterator[tuple[str, float]]:
    """All that a message holds beside its header, by name."""
    for field, value in vars(message).items():
        if isinstance(value, int | float):
            yield f"{name}.{field}", value
        elif isinstance(value, list | np.ndarray):
            labels = _labels(message, value)
            for i in range(len(value)) if len(value) <= _LISTED else (0, len(value) - 1):
                entry = f"{name}.{field}[{labels[i] if i < len(labels) and labels[i] else i}]"
                if isinstance(value, np.ndarray):
                    yield entry, float(value[i])
                elif not isinstance(value[i], str):
                    yield from numbers(value[i], entry)
        elif not isinstance(value, str) and field != "header":
            yield from numbers(value, f"{name}.{field}")


def _labels(parent: Any, entries: Any) -> list[str]:
    """The names of joints or models, or the frames of transforms."""
    if len(entries) and hasattr(entries[0], "child_frame_id"):
        return [entry.child_frame_id for entry in entries]
    names = getattr(parent, "name", None)
    return names if isinstance(names, list) and names and isinstance(names[0], str) else []


def _attribute(field: str) -> str:
    return f"{field}_" if keyword.iskeyword(field) else field
