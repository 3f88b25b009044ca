"""Other people's measurements, which are not part of this project. docs/logs.md says where they come from."""

import os
from pathlib import Path

import pytest
from conftest import ROOT

from scbf.identification import identify, read_log

DATA = Path(os.environ.get("SCBF_LOGS", ROOT.parent / "shared" / "data"))
pytestmark = pytest.mark.skipif(not (DATA / "emps.csv").exists(), reason="set SCBF_LOGS to a folder of the real logs")


def values(model, state):
    return {term: value for term, (value, _) in model.coefficients[state].items()}


def test_the_stage_has_its_published_mass_and_frictions():
    data = read_log(DATA / "emps.csv", states=["v_est"], inputs=["u_in"], time="time_exp")
    found = values(identify(data, basis=["1", "v_est", "sign(v_est)"]), "v_est")
    mass = 35.15065 / (0.125 * found["u_in"])
    assert mass == pytest.approx(95.11, rel=0.03)
    assert [-mass * found["v_est"], -0.125 * mass * found["sign(v_est)"]] == pytest.approx([203.5, 20.39], rel=0.12)


def test_the_pendulum_has_a_positive_gain_and_its_gravity():
    data = read_log(
        sorted(DATA.glob("pendulum-*.csv")), states=["position", "velocity"], inputs=["torque"], time="time"
    )
    model = identify(data, basis=["1", "velocity", "sin(position)"], known={"position": "velocity"})
    assert values(model, "velocity")["torque"] > 2
    assert values(model, "velocity")["sin(position)"] == pytest.approx(-20, rel=0.15)


def test_the_platoons_gap_grows_by_the_difference_of_speeds():
    data = read_log(DATA / "openacc-platoon.csv", states=["Speed2", "IVS1"], inputs=["Speed1"], time="Time")
    found = values(identify(data, basis=["1", "Speed2", "IVS1"]), "IVS1")
    assert [found["Speed1"], found["Speed2"]] == pytest.approx([1, -1], rel=0.15)


def test_the_autopilots_log_keeps_every_step_but_those_at_its_dropouts():
    from pyulog import ULog

    file = DATA / "px4-sample.ulg"
    data = read_log(file, states=["vehicle_attitude.rollspeed"], inputs=["actuator_controls_0.control[0]"])
    raw = ULog(str(file), ["vehicle_attitude"]).get_dataset("vehicle_attitude").data
    assert 0.99 * len(raw["timestamp"]) < len(data) < len(raw["timestamp"]) and data.dt.max() < 0.021
    assert set(data.x[:, 0]) <= set(raw["rollspeed"].tolist()) and "4 dropout(s)" in " ".join(data.notes)
