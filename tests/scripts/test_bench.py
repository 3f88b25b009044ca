import importlib.util
import json
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("part", "needs", "rows"),
    [("scaling", "numpy", 10), ("training", "stable_baselines3", 2), ("reading", "numpy", 3), ("loops", "numpy", 2)],
)
def test_the_quick_benchmark_runs(part, needs, rows, scbf):
    pytest.importorskip(needs)
    assert len(scbf.json("bench", "--quick", "--part", part)[part]) == rows


def test_each_recording_of_the_benchmark_is_read_whole(scbf):
    assert [row["transitions"] for row in scbf.json("bench", "--quick", "--part", "recordings")["recordings"]] == [
        999
    ] * 6


def test_the_benchmark_agrees_with_cbfpy_before_it_times_it():
    if not importlib.util.find_spec("cbfpy"):
        pytest.skip("needs the bench extra")
    parts = "peers,obstacles,starting,export"
    command = [sys.executable, "-m", "scbf.scripts", "bench", "--quick", "--part", parts, "--json"]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert len(found["peers"]) == 9 and found["peers"][0]["difference"] < 1e-6
    assert found["obstacles"][0]["difference"] < 1e-6
    assert {row["obstacles"] for row in found["obstacles"] if row["calls"] == "intervenes"} == {10, 100, 1000}
    assert len(found["export"]) == 2 and found["export"][0]["difference"] < 1e-4
    (stored,) = found["starting"]
    assert stored["measure"] == "acc" and stored["ratio"] == pytest.approx(stored["cbfpy"] / stored["scbf"])
