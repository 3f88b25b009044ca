import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import ROOT

import systems
from episodes import play
from scbf.core import ScbfError
from scbf.envs import SDEEnv
from scbf.learning import LearningWrapper, _folder

MODEL, PROBLEM = systems.scalar()
KILLED = """
import os, sys
import systems
from episodes import play
from scbf.envs import SDEEnv
from scbf.learning import LearningWrapper

env = LearningWrapper(SDEEnv(*systems.scalar()), systems.scalar()[1], seed=0, folder=sys.argv[1])
play(env, 12)
env.reset()
for _ in range(30):
    env.step([1.0])
os._exit(9)
"""


def opened(folder, **options):
    return LearningWrapper(SDEEnv(MODEL, PROBLEM), PROBLEM, folder=folder, **{"seed": 0, **options})


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    env = opened(folder := tmp_path_factory.mktemp("run"))
    play(env, 12)
    return env, folder


@pytest.fixture
def copy(saved, tmp_path):
    return shutil.copytree(saved[1], tmp_path / "copy")


def test_a_process_that_dies_loses_only_its_open_episode(saved, tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=ROOT / "tests").returncode == 9
    env, whole = opened(tmp_path), saved[0]
    assert env.history == whole.history and np.array_equal(env.data.x_next, whole.data.x_next)
    x = np.linspace(-1, 1, 41)[:, None]
    assert np.array_equal(env.shield(x, [1.0]).action, whole.shield(x, [1.0]).action)
    assert play(env, 1)[0].column("certified").all() and len(opened(tmp_path).history) == 13


def test_a_resumed_run_does_not_repeat_its_noise_or_its_head_start(tmp_path):
    data = systems.transitions((MODEL, PROBLEM), 150)
    first, second = (play(opened(tmp_path, data=data), 1)[0] for _ in range(2))
    assert first.x[0] != second.x[0] and len(opened(tmp_path).data) <= len(data) + 200


def test_closing_keeps_the_open_episode(tmp_path):
    with opened(tmp_path) as env:
        env.reset()
        for _ in range(7):
            env.step([0.0])
    assert len(opened(tmp_path).data) == 7


def test_files_are_merged_and_a_merge_that_is_cut_short_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(_folder, "_MOST_FILES", 3)
    env = opened(tmp_path / "a")
    play(env, 5)
    assert len(list((tmp_path / "a").glob("*.npz"))) <= 3
    monkeypatch.setattr("pathlib.Path.unlink", lambda *_, **__: None)
    play(opened(tmp_path / "b"), 5)
    for name in "ab":
        assert np.array_equal(opened(tmp_path / name).data.x, env.data.x)
    play(opened(tmp_path / "b"), 2)
    assert len(opened(tmp_path / "b").history) == 7


def test_a_folder_of_another_task_is_refused_and_left_alone(copy):
    before = {path: path.read_bytes() for path in copy.iterdir()}
    with pytest.raises(ScbfError, match="differs in risk"):
        opened(copy, risk=0.05)
    with pytest.raises(ScbfError, match="differs in start"):
        LearningWrapper(SDEEnv(*systems.scalar(start=0.1)), systems.scalar(start=0.1)[1], folder=copy)
    assert {path: path.read_bytes() for path in copy.iterdir()} == before


def test_a_missing_or_damaged_file_is_named(copy):
    (path := copy / "steps-000000004.npz").write_bytes(path.read_bytes()[:200])
    with pytest.raises(ScbfError, match=path.name):
        opened(copy)
    path.unlink()
    with pytest.raises(ScbfError, match=f"{path.name}, which comes before it, is missing"):
        opened(copy)


def test_files_that_a_file_manager_adds_are_passed_over(copy, saved):
    for name in (".DS_Store", "._steps-000000001.npz", "steps-000000001 (copy).npz", "notes.txt"):
        (copy / name).write_text("x")
    assert opened(str(copy)).history == saved[0].history


def test_two_learners_cannot_share_a_folder(tmp_path):
    first, second = opened(tmp_path), opened(tmp_path)
    play(first, 1)
    with pytest.raises(ScbfError, match="Another learner"):
        play(second, 1)
    assert opened(tmp_path).history == first.history


def test_a_file_in_place_of_the_folder_is_named_at_once(tmp_path):
    (tmp_path / "run").write_text("mine")
    with pytest.raises(ScbfError, match="run"):
        opened(tmp_path / "run")


def test_a_second_learner_is_refused_after_a_merge_and_in_a_race(tmp_path, monkeypatch):
    monkeypatch.setattr(_folder, "_MOST_FILES", 3)
    play(first := opened(tmp_path / "merged"), 1)
    second = opened(tmp_path / "merged")
    play(first, 4)
    with pytest.raises(ScbfError, match="Another learner"):
        play(second, 1)
    assert opened(tmp_path / "merged").history == first.history

    rivals, write = [opened(tmp_path / "raced") for _ in range(2)], _folder.storage.write_npz
    monkeypatch.setattr(_folder.storage, "write_npz", lambda *parts: (time.sleep(0.3), write(*parts)))
    for env in rivals:
        env.reset(), env.step([0.0])
    with ThreadPoolExecutor(2) as pool:
        errors = [future.exception() for future in [pool.submit(env.close) for env in rivals]]
    assert sorted(type(error).__name__ for error in errors) == ["NoneType", "ScbfError"]
    assert opened(tmp_path / "raced").history == rivals[errors.index(None)].history


def test_a_relative_folder_does_not_follow_the_process(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    env = opened("run")
    monkeypatch.chdir(tmp_path / "elsewhere")
    play(env, 1)
    assert opened(tmp_path / "run").history == env.history and not any((tmp_path / "elsewhere").iterdir())


@pytest.mark.parametrize("held", ["steps-000000000.npz", "steps-000000001.npz"])
def test_a_file_that_windows_holds_open_loses_nothing_and_is_tidied_later(held, tmp_path, monkeypatch):
    def refusing(act):
        def refuse(*paths, **options):
            if str(paths[-1]).endswith(held) and os.path.lexists(paths[-1]):
                raise PermissionError(13, "It is being used by another process")
            return act(*paths, **options)

        return refuse

    monkeypatch.setattr(_folder, "_MOST_FILES", 3)
    env = opened(tmp_path)
    with monkeypatch.context() as windows:
        for name in ("unlink", "replace"):
            windows.setattr(os, name, refusing(getattr(os, name)))
        play(env, 4)
    assert opened(tmp_path).history == env.history
    play(env, 1)
    assert opened(tmp_path).history == env.history and len(list(tmp_path.glob("steps-*"))) <= 3
