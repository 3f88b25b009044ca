"""A plant's signals, and writers of the files that robots keep them in."""

import struct
from pathlib import Path

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.signal import lfilter

EPOCH = 1_700_000_000 * 10**9
BAGS = ["ros1", "sqlite", "mcap"]


def plant(rows, dt=0.02, hold=10, sigma=0.1):
    """Times, states and inputs of dx/dt = 3 u - x."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows]
    x = lfilter([0, 1], [1, dt - 1], 3 * dt * u + sigma * dt**0.5 * rng.standard_normal(rows))
    return dt * np.arange(rows), x, u


def write_ulog(path, topics, dropouts=()):
    """``topics`` maps (name, instance) to (seconds, values). Each has ``x``, ``v[1] = -x``, and padding.

    pyulog writes only what it has read, so this follows PX4's specification. A dropout is (start, end) in seconds.
    """

    def record(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    head = b"ULog\x01\x12\x35\x01" + bytes(8) + record("B", bytes(40))
    for name in dict.fromkeys(name for name, _ in topics):
        head += record("F", f"{name}:uint64_t timestamp;double x;float[2] v;char[2] tag;uint8_t[6] _padding0;".encode())
    body = [(start, record("O", struct.pack("<H", round(1000 * (end - start))))) for start, end in dropouts]
    for number, ((name, instance), (times, values)) in enumerate(topics.items()):
        head += record("A", struct.pack("<BH", instance, number) + name.encode())
        for t, written, x in zip(times, np.maximum.accumulate(np.minimum(times, times[-1])), values, strict=True):
            if not any(start <= t < end for start, end in dropouts):
                body.append((written, record("D", struct.pack("<HQdff2s", number, round(1e6 * t), x, 0, -x, b"ab"))))
    Path(path).write_bytes(head + b"".join(data for _, data in sorted(body, key=lambda each: each[0])))
    return path


class Bag:
    """Messages are added in any order, and written by their arrival."""

    def __init__(self, kind, **definitions):
        self.kind, self.messages = kind, []
        self.store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
        for name, text in definitions.items():
            self.store.register(get_types_from_msg(text, name.replace("__", "/msg/")))

    def new(self, type_name, /, *args, **fields):
        return self.store.types[type_name.replace("/", "/msg/")](*args, **fields)

    def header(self, nanoseconds):
        stamp = self.new("builtin_interfaces/Time", *divmod(int(nanoseconds), 10**9))
        return self.new("std_msgs/Header", *([0] if self.kind == "ros1" else []), stamp, "")

    def twist(self, x):
        return self.new(
            "geometry_msgs/Twist", *(self.new("geometry_msgs/Vector3", each, 0.0, 0.0) for each in (x, 0.0))
        )

    def add(self, topic, arrivals, messages):
        self.messages += [(int(t), topic, message) for t, message in zip(arrivals, messages, strict=True)]
        return self

    def twists(self, topic, values, arrivals, stamps=None):
        """``linear.x``, or with stamps ``twist.linear.x``."""
        messages = map(self.twist, values)
        if stamps is not None:
            pairs = zip(map(self.header, stamps), messages, strict=True)
            messages = (self.new("geometry_msgs/TwistStamped", *pair) for pair in pairs)
        return self.add(topic, arrivals, messages)

    def write(self, path, compression=None):
        if self.kind == "ros1":
            writer, serialize = rosbag1.Writer(Path(path)), self.store.serialize_ros1
            if compression:
                writer.set_compression(writer.CompressionFormat[compression])
        else:
            storage = rosbag2.StoragePlugin.MCAP if self.kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
            writer, serialize = rosbag2.Writer(Path(path), version=9, storage_plugin=storage), self.store.serialize_cdr
            if compression:
                writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
        with writer:
            connections = {}
            for arrival, topic, message in sorted(self.messages, key=lambda each: each[0]):
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=self.store)
                writer.write(connections[topic], arrival, serialize(message, message.__msgtype__))
        return Path(path)


def nanoseconds(seconds, origin=EPOCH):
    return origin + np.rint(1e9 * np.asarray(seconds)).astype(np.int64)
