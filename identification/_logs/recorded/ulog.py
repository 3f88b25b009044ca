"""PX4's ULog, by pyulog."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, require
from ..log import Log, Request
from .catalogue import Summary, candidates, choose, shown, spelling, summarise
from .topics import merge, sound_stamps

_TICKS, _NEVER = 1e6, 10**16
"""Stamps count microseconds. One that lies three centuries after the boot is damage."""
_Fields = dict[str, tuple[str, list[Any]]]
"""Under each signal's name, its field, and the parts of its topic's instance. Appended data make several."""


def read(file: Path, request: Request) -> Log:
    wanted = request.variables if request.episode is None else (*request.variables, request.episode)
    topics = _load(file, parse_header_only=True)[0].message_formats
    asked = [topic for topic in topics if any(spelling(name).startswith(spelling(topic)) for name in wanted)]
    log, unread = _load(file, message_name_filter_list=asked)
    known = _names(fields := _fields(log))
    if not all(candidates(name, known) for name in wanted):  # the nearest names may be in any topic
        logged = {part.name for part in log.data_list}
        if silent := [topic for topic in asked if topic not in logged and f" {topic}." in f" {' '.join(wanted)}"]:
            raise ScbfError(
                f"It defines {shown(silent)}, but has no message of it: the topic was not logged, or the file was cut "
                "short before it. 'scbf signals LOG' lists what is there."
            )
        known = _names(fields := _fields(_load(file)[0]))
    signals = []
    for name in (names := choose(wanted, known)):
        field, parts = fields[name]
        stamps = _stamps(parts, request.time)
        sound, values = sound_stamps(stamps, _column(parts, field))
        if not sound.any() or (sound.sum() > 1 and not np.ptp(stamps[sound])):
            raise ScbfError(f"The stamps of {shown([name])} stand still, so it cannot be timed. Choose another topic.")
        signals.append((stamps[sound] / _TICKS, values[sound]))
        if not parts[0].multi_id and (other := f"{parts[0].name}[1].{field}") in fields:
            request.notes.append(f"{shown([name])} is of the first of several instances. The next is {shown([other])}.")
    if log.dropouts:
        lost = sum(dropout.duration for dropout in log.dropouts) / 1000
        request.notes.append(f"The logger marks {len(log.dropouts):,} dropout(s), of {lost:.3g} s. No step spans one.")
    if log.file_corruption or unread:
        skipped = f"were skipped, as was its last {unread:.0%}" if unread else "were skipped"
        request.doubts.append(
            f"{file.name} is damaged in places, which {skipped}. A ULog has no checksums, so values near them may be "
            "wrong: check their ranges with 'scbf signals'."
        )
    return merge(names, signals, [(dropout.timestamp + 0.5) / _TICKS for dropout in log.dropouts], request)


def describe(file: Path, time: str | None) -> list[Summary]:
    found = []
    for name, (field, parts) in _fields(_load(file)[0]).items():
        stamps = _stamps(parts, time)
        found.append(summarise(name, _column(parts, field), np.where(stamps, stamps / _TICKS, np.nan)))
    return found


class _Stream(io.BufferedReader):
    """Remembers how far pyulog got, and stops it where damage near the end would send it round in circles."""

    reached = 0

    def seek(self, offset: int, whence: int = 0, /) -> int:
        if whence == io.SEEK_CUR and offset < 0 and not self.peek(1):
            self.returns = getattr(self, "returns", set[int]())
            if offset in self.returns:
                return self.tell()
            self.returns.add(offset)
        return super().seek(offset, whence)

    def close(self) -> None:
        self.reached = self.reached if self.closed else self.tell()
        super().close()


def _load(file: Path, **options: Any) -> tuple[Any, float]:
    """The log, and the share of the file at its end that pyulog gave up on."""
    pyulog = require("pyulog", "ulog", "A ULog")
    with _Stream(io.FileIO(file)) as stream, contextlib.redirect_stdout(io.StringIO()):  # it prints its complaints
        log = pyulog.ULog(stream, **options)
    return log, 1 - stream.reached / file.stat().st_size


def _fields(log: Any) -> _Fields:
    fields: _Fields = {}
    for part in log.data_list:
        topic = f"{part.name}[{part.multi_id}]" if part.multi_id else part.name
        for field in part.field_data if "timestamp" in part.data else ():
            if field.type_str != "char" and "_padding" not in field.field_name:
                fields.setdefault(f"{topic}.{field.field_name}", (field.field_name, []))[1].append(part)
    return fields


def _names(fields: _Fields) -> dict[str, list[str]]:
    """An instance may also be numbered as in ``sensor_gyro[0].x``, or PlotJuggler's ``sensor_gyro.00/x``."""
    return {
        name: [f"{part.name}.{part.multi_id:0{digits}}.{field}" for digits in (1, 2)]
        for name, (field, (part, *_)) in fields.items()
    }


def _column(parts: list[Any], field: str) -> Array:
    return np.concatenate([part.data[field] for part in parts], dtype=float)


def _stamps(parts: list[Any], time: str | None) -> Array:
    stamps = _column(parts, time if time == "timestamp_sample" and time in parts[0].data else "timestamp")
    return np.where(stamps < _NEVER, stamps, 0)
