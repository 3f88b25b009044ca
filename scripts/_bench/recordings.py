"""Logs of robots and RL tools to time the reader on. Each has two states and an input, among much else."""

import importlib
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core._internal import Array

_WIDTH, _EVERY, _EPISODE = 17, 5, 1000
"""The numbers in a row, the rows for each command, and the rows in an episode."""
_STEP = 10_000
"""In microseconds."""
Writer = Callable[[Path, Array], dict[str, Any]]
"""Writes the rows to a path, and gives the arguments that read them."""


def rows(count: int, seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal((count, _WIDTH))


def _ulog(path: Path, values: Array) -> dict[str, Any]:
    topics = {"state": 1, "command": _EVERY, "other": 1}
    with path.open("wb") as file:
        file.write(b"ULog\x01\x12\x35\x01" + bytes(8))
        formats = [b"F" + f"{name}:uint64_t timestamp;float[{_WIDTH}] x;".encode() for name in topics]
        subscriptions = [b"A" + struct.pack("<BH", 0, i) + name.encode() for i, name in enumerate(topics)]
        file.writelines(struct.pack("<H", len(each) - 1) + each for each in formats + subscriptions)
        for k, row in enumerate(values.astype("<f4")):
            for i in (i for i, every in enumerate(topics.values()) if not k % every):
                file.write(struct.pack("<HcHQ", 10 + row.nbytes, b"D", i, (k + 1) * _STEP) + row.tobytes())
    return {"states": ["state.x[0]", "state.x[1]"], "inputs": ["command.x[2]"]}


def _bag(storage: str | None) -> Writer:
    def write(path: Path, values: Array) -> dict[str, Any]:
        ros1, ros2, typesys = (importlib.import_module(f"rosbags.{each}") for each in ("rosbag1", "rosbag2", "typesys"))
        store, name = typesys.get_typestore(typesys.Stores.EMPTY), "bench/msg/Row"
        store.register(typesys.get_types_from_msg(f"builtin_interfaces/Time stamp\nfloat64[{_WIDTH}] x", name))
        serialize = store.serialize_cdr if storage else store.serialize_ros1
        bag = ros2.Writer(path, version=9, storage_plugin=ros2.StoragePlugin[storage]) if storage else ros1.Writer(path)
        with bag:
            state, command, other = (
                bag.add_connection(t, name, typestore=store) for t in ("/state", "/command", "/other")
            )
            for k, row in enumerate(values):
                stamp = store.types["builtin_interfaces/msg/Time"](*divmod(time := (k + 1) * _STEP * 1000, 10**9))
                data = serialize(store.types[name](stamp, row), name)
                for connection in (state, other) if k % _EVERY else (state, command, other):
                    bag.write(connection, time, data)
        return {"states": ["/state.x[0]", "/state.x[1]"], "inputs": ["/command.x[2]"]}

    return write


def _minari(path: Path, values: Array) -> dict[str, Any]:
    path.mkdir()
    with importlib.import_module("h5py").File(path / "main_data.hdf5", "w") as file:
        for k, part in enumerate(np.split(values, len(values) // _EPISODE)):
            ends = np.arange(1, len(part)) == len(part) - 1
            arrays = {"observations": part, "actions": part[1:, :6], "terminations": ends, "truncations": ends}
            file.create_group(f"episode_{k}").update(arrays)
    return {"states": ["obs[0]", "obs[1]"], "inputs": ["action[2]"], "dt": _STEP / 1e6}


def _hdf5(path: Path, values: Array) -> dict[str, Any]:
    with importlib.import_module("h5py").File(path, "w") as file:
        file.update(time=np.arange(len(values)) * _STEP / 1e6, x=values, other=values)
    return {"states": ["x[0]", "x[1]"], "inputs": ["x[2]"], "time": "time"}


WRITERS: dict[str, tuple[str, Writer]] = {
    "ULog": ("pyulog", _ulog),
    "ROS 1": ("rosbags", _bag(None)),
    "ROS 2, SQLite": ("rosbags", _bag("SQLITE3")),
    "ROS 2, MCAP": ("rosbags", _bag("MCAP")),
    "Minari": ("h5py", _minari),
    "HDF5": ("h5py", _hdf5),
}
"""Each with the module that reading it needs."""
