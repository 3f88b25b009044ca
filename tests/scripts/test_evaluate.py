import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import systems
from scbf.core import ScbfError
from scbf.envs import SDEEnv
from scbf.filters import SafetyWrapper, ZeroingFilter
from scbf.scripts import _spread, evaluate

ACC = "scbf.envs:scbf/ACC-v0"


def test_the_failure_rate_and_its_interval_match_a_closed_form():
    env = gym.make(ACC, horizon=1, start=(13.89, 10.1))
    result = evaluate(env, episodes=20_500)
    assert result.episodes == 20_500
    assert result.failure_rate == pytest.approx(stats.norm.cdf(-0.1, scale=0.5 * 0.1**0.5), abs=4 * 0.5 / 20_500**0.5)
    assert result.interval == pytest.approx(tuple(stats.binomtest(result.failures, 20_500).proportion_ci()))


@pytest.mark.parametrize(("platform", "size"), [("win32", 61), ("linux", 200)])
def test_a_pool_is_never_larger_than_windows_allows(platform, size, monkeypatch):
    class Pool(ThreadPoolExecutor):
        def __init__(self, workers, context, **options):
            sizes.append(workers)
            super().__init__(1)

    sizes = []
    monkeypatch.setattr(_spread, "ProcessPoolExecutor", Pool)
    monkeypatch.setattr(_spread, "sys", SimpleNamespace(platform=platform))
    assert not list(_spread.on_processes(SimpleNamespace(chunks=0), 200)) and sizes == [size]


def test_it_agrees_with_stepping_the_wrapped_environment():
    env = gym.make(ACC, noise=0)
    shield = ZeroingFilter(env.unwrapped.model, env.unwrapped.problem)
    result, wrapped = evaluate(env, shield, episodes=3), SafetyWrapper(env, shield)
    wrapped.reset(seed=0)
    steps = [wrapped.step(np.float32([1])) for _ in range(300)]
    assert result.mean_return == pytest.approx(sum(step[1] for step in steps), rel=1e-5)
    assert result.intervened == pytest.approx(np.mean([step[4]["intervened"] for step in steps]))
    with pytest.raises(ScbfError, match="Pass it as shield"):
        evaluate(wrapped)


def test_one_seed_gives_one_result_on_any_number_of_processes(acc_filter):
    alone, shared, other = (
        evaluate(gym.make(ACC), acc_filter, "random", episodes=2500, seed=seed, jobs=jobs)
        for seed, jobs in ((5, 1), (5, 2), (6, 1))
    )
    assert alone == shared != other


def test_a_killed_worker_loses_no_episode_and_counts_none_twice(tmp_path):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    env = SDEEnv(*systems.scalar(noise=0.8))

    def policy(x):
        return -x

    def marked(x):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.002)
        return -x

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(2, threads_per_worker=1, **options) as cluster:
        ours, killed = {worker.pid for worker in cluster.workers.values()}, []

        listeners = [
            c for pid in {*ours, os.getpid()} for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"
        ]
        assert {listener.laddr.ip for listener in listeners} == {"127.0.0.1"}

        def kill_a_busy_worker():
            deadline = time.monotonic() + 60
            while not (busy := ours & {int(path.name) for path in tmp_path.iterdir()}) and time.monotonic() < deadline:
                time.sleep(0.05)
            time.sleep(0.5)
            killed.append(busy.pop())
            os.kill(killed[0], signal.SIGKILL)

        (killer := threading.Thread(target=kill_a_busy_worker)).start()
        spread = evaluate(env, None, marked, episodes=20_000, cluster=cluster.scheduler_address)
        assert killed
        killer.join()
    assert spread == evaluate(env, None, policy, episodes=20_000)
    assert spread.episodes == 20_000 > spread.failures > 0


@pytest.mark.parametrize("listening", [False, True])
def test_an_address_that_does_not_answer_gets_a_clear_error(listening, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_spread, "_PATIENCE", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        with pytest.raises(ScbfError, match="No Dask scheduler answers"):
            evaluate(gym.make(ACC), cluster=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
