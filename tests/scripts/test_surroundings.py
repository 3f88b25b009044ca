"""The command and ``evaluate`` among a user's settings, signals and clusters."""

import pickle
import signal
import subprocess
import sys

import cloudpickle
import gymnasium as gym
import matplotlib
import numpy as np
import pytest

import systems
from scbf.core import ScbfError
from scbf.envs import SDEEnv
from scbf.scripts import _remote, _spread, evaluate
from scbf.scripts._plots.canvas import panels

CTRL_C = """
import signal, sys

class Press:
    def find_spec(self, name, *_):
        if name == {!r}:
            sys.meta_path.remove(self)
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("as an extension does") from None

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Press())
from scbf.scripts._cli import main
main(["run", "acc"])
"""


@pytest.mark.parametrize("module", ["numpy", "matplotlib"])
def test_ctrl_c_during_an_import_is_quiet(module, tmp_path):
    done = subprocess.run([sys.executable, "-c", CTRL_C.format(module)], cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode in (130, -signal.SIGINT) and not done.stderr


def test_pictures_do_not_depend_on_the_users_settings_or_change_them(tmp_path):
    def pictures():
        with panels(tmp_path / "a.png", 1, 1) as axes:
            axes[0, 0].plot([0, 1e-7], label="$5 or $6")
        env = gym.make("scbf.envs:scbf/ACC-v0", render_mode="rgb_array")
        env.reset(seed=0)
        return (tmp_path / "a.png").read_bytes(), env.render().tobytes()

    usual = pictures()
    odd = {"text.usetex": True, "axes.formatter.use_mathtext": True, "savefig.bbox": "tight", "text.color": "white"}
    with matplotlib.rc_context(odd):
        assert pictures() == usual
        assert matplotlib.rcParams["text.usetex"]


def test_a_task_unpickles_without_scbf_and_says_that_it_is_missing(monkeypatch):
    sent = cloudpickle.dumps(_remote.portable_task())
    for name in [name for name in sys.modules if name.partition(".")[0] == "scbf"]:
        monkeypatch.setitem(sys.modules, name, None)
    assert "has no scbf" in pickle.loads(sent)("any")


def test_an_adaptive_cluster_starts_a_worker_and_one_of_another_version_is_refused(monkeypatch):
    distributed, env = pytest.importorskip("distributed"), SDEEnv(*systems.scalar(noise=0.8))
    monkeypatch.setattr(_spread, "_PIECE", 1000)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(0, threads_per_worker=1, scheduler_kwargs=scheduler, **local) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=600)
        assert evaluate(env, None, np.negative, cluster=cluster) == evaluate(env, None, np.negative)
        monkeypatch.setitem(_remote.VERSIONS, "scbf", "older")
        with pytest.raises(ScbfError, match=r"other versions .* than this process \(scbf older"):
            evaluate(env, cluster=cluster)
