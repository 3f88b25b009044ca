"""``scbf signals``, and ``scbf identify`` on the logs of robots."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from recordings import Bag, nanoseconds, plant, write_ulog
from scbf.core import Model

T, X, U = plant(1500)
TABLE = pd.DataFrame({"t_ms": 1000 * T, "note": "ok", "x": X, "u": np.where(T < 1, np.nan, U)})


def listed(scbf, *arguments):
    return {row.pop("name"): list(row.values()) for row in scbf.json("signals", *arguments)["signals"]}


def bag():
    stamps = nanoseconds(T)
    return Bag("mcap").twists("/vel", X, stamps + 10**6, stamps).twists("/cmd_vel", U[::10], stamps[::10]).write("bag")


def test_the_signals_of_a_ulog_and_a_bag(scbf):
    write_ulog("a.ulg", {("rate", 1): (1 + T, X), ("motor", 0): (1 + T[::10], U[::10])})
    Path("a.gz").write_bytes(gzip.compress(Path("a.ulg").read_bytes()))
    for log, state, command in (("a.gz", "rate[1].x", "motor.x"), (bag(), "/vel.twist.linear.x", "/cmd_vel.linear.x")):
        found = listed(scbf, log)
        assert found[state] == pytest.approx([1500, 50, X.min(), X.max()])
        assert found[command] == pytest.approx([150, 5, U.min(), U.max()])
    assert len(listed(scbf, "bag", "--match", "CMD")) == 6
    assert "rate (Hz)" in scbf("signals", "bag")[1]


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet"])
def test_the_signals_of_a_table(name, scbf):
    getattr(TABLE[:200], {"a.csv": "to_csv", "a.xlsx": "to_excel", "a.parquet": "to_parquet"}[name])(name, index=False)
    found = listed(scbf, name)
    assert found["x"] == pytest.approx([200, 50, X[:200].min(), X[:200].max()])
    assert found["u"][0] == 150 and found["note"][0] == 0


def test_a_row_of_units_is_no_header_and_a_bad_clock_is_told(scbf):
    Path("a.csv").write_text("time,x\nms,m\n0,1\n10,2\n20,3\n")
    assert listed(scbf, "a.csv")["x"] == pytest.approx([3, 100, 1, 3])
    Path("a.csv").write_text("time,x\n0,1\n1O,2\n20,3\n")
    status, _, errors = scbf("signals", "a.csv")
    assert status == 0 and "rates are not known. Line 3" in errors


def test_each_group_of_an_hdf5_file_has_its_own_rate(scbf):
    with h5py.File("a.h5", "w") as file:
        file.update({"imu/time_ms": 1000 * T, "imu/x": X, "motor/t": T[::10], "motor/u": U[::10], "gain": [1, 2]})
    assert [listed(scbf, "a.h5")[name][1] for name in ("imu.x", "motor.u", "gain")] == pytest.approx([50, 5, None])


def test_the_signals_of_a_long_log_and_of_episodes(scbf):
    TABLE.melt("t_ms", ["x", "u"], "sensor").to_csv("long.csv", index=False)
    assert listed(scbf, "long.csv", "--time", "t_ms")["x"] == pytest.approx([1500, 50, X.min(), X.max()])
    with h5py.File("a.h5", "w") as file:
        for k in range(2):
            file[f"episode_{k}/observations"], file[f"episode_{k}/actions"] = np.c_[U, X + k], U[1:]
    found = listed(scbf, "a.h5")
    assert found["obs[1]"] == [3000, None, X.min(), X.max() + 1] and found["action"][0] == 2998


@pytest.mark.parametrize(
    "arguments", [["missing"], ["."], ["empty"], ["a.csv", "--match", "y"], ["a.csv", "--time", "y"]]
)
def test_bad_input_gets_one_line(arguments, scbf):
    TABLE.to_csv("a.csv")
    Path("empty").touch()
    status, output, errors = scbf("signals", *arguments)
    assert (status, output, errors.count("\n")) == (2, "", 1)


def test_a_bag_is_identified_under_the_names_that_are_given(scbf):
    scbf.json(
        "identify", "--states", "v=/vel.twist.linear.x", "--inputs", "u=/cmd_vel.linear.x", bag(), "--basis", "1,v",
        "--out", "model.json",
    )  # fmt: skip
    found = Model.load("model.json").coefficients["v"]
    assert [found["v"][0], found["u"][0]] == pytest.approx([-1, 3], abs=0.15)  # three standard errors
