import contextlib
import shutil
import sqlite3
import sys
from pathlib import Path

import numpy as np
import pytest

from recordings import BAGS, EPOCH, Bag, nanoseconds, plant
from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import caps
from scbf.identification import read_log

T, X, U = plant(300)
STAMPS = nanoseconds(T)
LATE = nanoseconds(np.random.default_rng(1).uniform(0, 0.015, len(T)), 0)
CUSTOM = {"lab__Wheel": "float64 speed\nfloat32[2] from", "lab__Cart": "std_msgs/Header header\nlab/Wheel[] wheels"}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    return read_log(path, **{"states": ["/vel.twist.linear.x"], "inputs": ["/cmd_vel.linear.x"], **options})


def commands(kind="mcap", **definitions):
    return Bag(kind, **definitions).twists("/cmd_vel", U[::10], STAMPS[::10])


def robot(kind="mcap", **definitions):
    return commands(kind, **definitions).twists("/vel", X, STAMPS + LATE, STAMPS)


def carts(kind):
    bag = robot(kind, **CUSTOM)
    wheels = ([bag.new("lab/Wheel", each, np.float32([0, each])) for each in (0.0, x)] for x in X)
    return bag.add("/cart", STAMPS + LATE, (bag.new("lab/Cart", bag.header(t), next(wheels)) for t in STAMPS))


def assert_is_the_plant(data, slack=1e-9):
    """``slack`` is how far a command may be off, for being timed by its arrival."""
    assert np.allclose(data.x[:, 0], X[-len(data) - 1 : -1]) and len(data) >= len(X) - 1 - (slack > 1e-9)
    assert np.allclose(data.dt, 0.02, rtol=1e-9) and np.abs(data.u[:, 0] - U[-len(data) - 1 : -1]).max() < slack


def execute(database, *statements):
    with contextlib.closing(sqlite3.connect(database)) as connection, connection:
        for statement in statements:
            connection.execute(*statement)


@pytest.mark.parametrize(
    ("kind", "compression"),
    [
        *((kind, None) for kind in BAGS),
        ("ros1", "BZ2"),
        ("ros1", "LZ4"),
        ("sqlite", "FILE"),
        ("sqlite", "MESSAGE"),
        ("mcap", "STORAGE"),
    ],
)
def test_states_follow_their_stamps_and_commands_are_held(kind, compression):
    assert_is_the_plant(data := read(robot(kind).write("bag", compression)))
    assert (data.states, data.inputs) == (("vel_twist_linear_x",), ("cmd_vel_linear_x",))


@pytest.mark.parametrize("kind", ["sqlite", "mcap"])
def test_a_bag_is_found_however_it_is_given(kind):
    folder = robot(kind).write("bag").rename("run #1 100%")
    (file,) = folder.glob("bag.*")
    for path in (folder, folder / "metadata.yaml", file, shutil.copy(file, "no suffix")):
        assert_is_the_plant(read(path))


def test_the_files_of_a_recorder_that_crashed_are_read_in_order():
    Path("bag").mkdir()
    for number, rows in ((9, slice(155)), (10, slice(155, None))):
        part = robot()
        part.messages = [each for each in part.messages if STAMPS[rows][0] <= each[0] < STAMPS[rows][-1] + 2e7]
        next(part.write(f"part{number}").glob("*.mcap")).rename(f"bag/bag_{number}.mcap")
    assert_is_the_plant(read("bag"))
    Path("bag/bag_9.mcap").rename("bag/other.mcap")
    with pytest.raises(ScbfError, match="folder of one"):
        read("bag")


@pytest.mark.parametrize(("origin", "pace"), [(0, 1), (0, 0.4), (EPOCH + 30 * 10**9, 1), (EPOCH - 3 * 10**9, 1)])
@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.filterwarnings("ignore:By their arrivals")
def test_commands_are_moved_onto_the_clock_of_a_simulator_or_another_computer(origin, pace, stamped):
    wall = nanoseconds(T / pace)
    bag = Bag("mcap").twists("/vel", X, wall + LATE, nanoseconds(T, origin))
    bag.twists("/cmd_vel", U[::10], wall[::10], wall[::10] if stamped else None)
    data = read(bag.write("bag"), inputs=["/cmd_vel.twist.linear.x" if stamped else "/cmd_vel.linear.x"])
    assert np.abs(data.u[:, 0] - U[-len(data) - 1 : -1]).mean() < 0.01 and "another clock" in " ".join(data.notes)
    assert_is_the_plant(data, slack=0.5)  # a quarter of a step, where it changes by 2


def test_stamps_that_arrive_late_are_trusted_if_they_span_the_same_time_or_on_request():
    for name, rows in (("whole", slice(0, None, 10)), ("part", slice(100, None, 10))):
        bag = Bag("mcap").twists("/vel", X, STAMPS, STAMPS)
        bag.twists("/cmd_vel", U[rows], STAMPS[rows] + 2 * 10**9, STAMPS[rows]).write(name)
    inputs = ["/cmd_vel.twist.linear.x"]
    assert_is_the_plant(read("whole", inputs=inputs))
    with pytest.warns(ScbfWarning, match="2 s behind.*time='header'"):
        read("part", inputs=inputs)
    assert np.allclose(read("part", inputs=inputs, time="header").u[:, 0], U[100:-1])


def test_a_steady_latency_does_not_move_the_commands():
    assert_is_the_plant(read(commands().twists("/vel", X, STAMPS + LATE + 80_000_000, STAMPS).write("bag")))


@pytest.mark.parametrize("stamp", [0, EPOCH], ids=["unset", "set once"])
def test_stamps_that_a_publisher_does_not_keep_give_way_to_arrivals(stamp):
    data = read(commands().twists("/vel", X, STAMPS, np.full(len(X), stamp)).write("bag"))
    assert_is_the_plant(data)
    assert "Timed by arrival, and not by a header's stamp: '/vel" in data.notes[1]


def test_arrivals_can_be_asked_for():
    assert np.allclose(read(robot().write("bag"), time="arrival").dt.std(), 0.006, rtol=0.2)


def test_messages_that_overtake_or_repeat_each_other_are_put_in_order():
    bag = commands().twists("/vel", X, STAMPS + 4 * LATE, STAMPS).twists("/vel", X[::3], STAMPS[::3] + 1, STAMPS[::3])
    assert_is_the_plant(read(bag.write("bag")))


def test_a_simulators_resets_split_the_runs():
    stamps = nanoseconds(T[np.arange(300) % 100], 0)
    data = read(commands().twists("/vel", X, STAMPS, stamps).write("bag"))
    rows = np.flatnonzero(np.isin(X, data.x))
    assert len(data) >= 295 and not {99, 199} & set(rows)
    assert np.allclose(data.x_next[:, 0], X[rows + 1]) and np.allclose(data.u[:, 0], U[rows])


def test_commands_at_no_rate_are_held_though_they_come_often_or_repeat():
    rng = np.random.default_rng(0)
    sent = np.unique(np.r_[0, np.cumsum(rng.choice([1, 1, 1, 3, 3, 9, 40], 40))] % 300)
    values = rng.choice([0.0, 0.0, 0.0, 1.0], len(sent))
    data = read(Bag("mcap").twists("/vel", X, STAMPS, STAMPS).twists("/cmd_vel", values, STAMPS[sent]).write("bag"))
    assert np.allclose(data.u[:, 0], np.repeat(values, np.diff(sent, append=300))[:-1])
    assert "held until the next message" in " ".join(data.notes)


@pytest.mark.parametrize("kind", BAGS)
def test_types_that_the_bag_defines_and_their_arrays(kind):
    data = read(carts(kind).write("bag"), states=["/cart.wheels[1].speed", "cart/wheels/1/from/1"])
    assert_is_the_plant(data)
    assert np.allclose(data.x[:, 1], data.x[:, 0], atol=1e-6)
    with pytest.raises(ScbfError, match=r"wheels\[2\].speed' holds no value"):
        read("bag", states=["/cart.wheels[2].speed"])


def test_a_bag_from_before_definitions_were_kept_takes_them_from_ros_or_its_folder():
    execute(carts("sqlite").write("bag") / "bag.db3", ["DELETE FROM message_definitions"])
    assert_is_the_plant(read("bag"))
    with pytest.raises(ScbfError, match=r"as lab/msg/Cart\.msg"):
        read("bag", states=["/cart.wheels[1].speed"])
    Path("bag/lab/msg").mkdir(parents=True)
    for name, text in CUSTOM.items():
        Path(f"bag/lab/msg/{name[5:]}.msg").write_bytes(
            f"# by hand\n{text}\n".replace("\n", "\r\n").encode("utf-8-sig")
        )
    assert_is_the_plant(read("bag", states=["/cart.wheels[1].speed"]))


def test_a_type_that_is_named_as_in_ros_1():
    renamings = (
        f"UPDATE {t} SET {c}=replace({c}, '/msg/', '/')"
        for t, c in (("topics", "type"), ("message_definitions", "topic_type"))
    )
    execute(file := robot("sqlite").write("bag") / "bag.db3", *([each] for each in renamings))
    assert_is_the_plant(read(file))


def test_a_type_in_idl():
    idl = "module lab { module msg { struct Speed { double x; }; }; };"
    bag = commands("sqlite", lab__Speed="float64 x")
    bag.add("/speed", STAMPS, (bag.new("lab/Speed", x) for x in X)).write("bag")
    change = (
        "UPDATE message_definitions SET encoding='ros2idl', encoded_message_definition=? WHERE topic_type LIKE 'lab%'"
    )
    execute("bag/bag.db3", [change, [f"{'=' * 80}\nIDL: lab/msg/Speed\n{idl}"]])
    assert_is_the_plant(read("bag", states=["/speed.x"]))


@pytest.mark.parametrize("name", ["position[1]", "position[elbow]"])
def test_a_joint_is_followed_by_its_name_among_other_publishers(name):
    bag, none = commands(), np.empty(0)
    for k, (stamp, x) in enumerate(zip(STAMPS, X, strict=True)):
        order = slice(None, None, -1 if k % 3 == 2 else 1)
        arm = ["shoulder", "elbow"][order], np.array([9.0, x][order]), none, none
        hand = ["left", "right"], np.array([5.0, 5.0]), none, none
        for late, joints in enumerate((arm, hand)):
            bag.add("/joints", [stamp + late], [bag.new("sensor_msgs/JointState", bag.header(stamp + late), *joints)])
    assert_is_the_plant(read(bag.write("bag"), states=[f"/joints.{name}"]))
    with pytest.raises(ScbfError, match="entries are 'shoulder', 'elbow', 'left'"):
        read("bag", states=["/joints.position[knee]"])


def test_a_transform_is_followed_by_its_frame_and_has_its_own_stamp():
    bag = commands()
    for frame, values in (("camera", 0 * X), ("robot/base", X)):
        for stamp, late, x in zip(STAMPS, LATE, values, strict=True):
            pose = bag.new(
                "geometry_msgs/Transform", bag.twist(x).linear, bag.new("geometry_msgs/Quaternion", 0, 0, 0, 1)
            )
            moved = bag.new("geometry_msgs/TransformStamped", bag.header(stamp), frame, pose)
            bag.add("/tf", [stamp + late], [bag.new("tf2_msgs/TFMessage", [moved])])
    assert_is_the_plant(read(bag.write("bag"), states=["/tf.transforms[robot/base].transform.translation.x"]))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("/vel.linear.x", "nearest are '/vel.twist.linear.x'"),
        ("/velo.twist.linear.x", "nearest are '/vel.twist.linear.x'"),
        ("/vel.twist.linear", "nearest are '/vel.twist.linear."),
        ("/vel.__class__", "Unknown signal"),
        ("cmd_vel/linear/x", "twice"),
    ],
)
def test_a_wrong_name_gets_the_nearest(name, message):
    with pytest.raises(ScbfError, match=message):
        read(robot().write("bag"), states=[name])


@pytest.mark.parametrize(
    "definition",
    [
        'float64 x\nstring A="""+str(open("ran","w"))+"""',
        "float64 x=open('ran','w')",
        "string[999999999] x",
        "lab/Speed x",
    ],
)
def test_a_definition_is_never_run_and_harms_no_other_topic(definition):
    bag = robot("sqlite", lab__Speed="float64 x")
    bag.add("/speed", STAMPS, (bag.new("lab/Speed", x) for x in X)).write("bag")
    change = "UPDATE message_definitions SET encoded_message_definition=? WHERE topic_type LIKE 'lab%'"
    execute("bag/bag.db3", [change, [definition]])
    with contextlib.suppress(ScbfError):
        read("bag", states=["/speed.x"])
    assert_is_the_plant(read("bag"))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("kind", "cure"), [("ros1", "rosbag reindex"), ("sqlite", ".recover"), ("mcap", "mcap recover")]
)
def test_a_file_that_is_cut_or_damaged_gets_one_line(kind, cure):
    path, rng = robot(kind).write("run1"), np.random.default_rng(0)
    whole = (file := path if kind == "ros1" else next(path.glob("run1.*"))).read_bytes()
    file.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ScbfError, match=f"cut short.*{cure}"):
        read(path)
    for content in (b"", whole[:20], whole[:40] + rng.bytes(len(whole))):
        file.write_bytes(content)
        with pytest.raises(ScbfError, match=r"^run1: [ -\[\]-~]+$"):
            read(path)


def test_another_database_is_no_bag():
    execute("log.db", ["CREATE TABLE log (x, u)"])
    with pytest.raises(ScbfError, match="SQLite database, and no ROS bag"):
        read("log.db")


def test_the_size_limit_is_on_what_is_read(monkeypatch):
    path = robot("ros1").write("bag")
    monkeypatch.setattr(caps, "DATA_FILE_BYTES", path.stat().st_size // 3)
    assert_is_the_plant(read(path))
    monkeypatch.setattr(caps, "DATA_FILE_BYTES", 1000)
    with pytest.raises(ScbfError, match="limit"):
        read(path)


def test_a_missing_extra_is_named(monkeypatch):
    path = robot().write("bag")
    monkeypatch.setitem(sys.modules, "rosbags", None)
    with pytest.raises(ScbfError, match=r"pip install.*\[ros\]"):
        read(path)
