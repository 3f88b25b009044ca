import json
import sys
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer

from scbf.core import ScbfError
from scbf.identification import read_log

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari")
FORMATS = ["hdf5", "arrow"]
LENGTHS = [5, 1, 2, 30, 1, 1, 3, 4, 2, 2, 6, 7]
BOX = spaces.Box(-np.inf, np.inf, (2,), np.float64)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def counting(form="hdf5", nested=False, end=-1):
    """In episode k, the state counts up from 100 k, and the action is the count modulo 3."""
    buffers = []
    for k, steps in enumerate(LENGTHS):
        x, flags = 100.0 * k + np.arange(steps + 1), np.arange(steps) == end % steps
        obs = np.c_[x, -x]
        obs = {"arm": {"q": obs}, "pair": (obs, obs[:, :1] + 0.5)} if nested else obs
        ends = {"terminations": flags & bool(k % 2), "truncations": flags & (not k % 2)}
        buffers.append(EpisodeBuffer(k, observations=obs, actions=np.arange(steps) % 3, rewards=x[1:], **ends))
    pair = spaces.Tuple([BOX, spaces.Box(-np.inf, np.inf, (1,), np.float64)])
    space = spaces.Dict(arm=spaces.Dict(q=BOX), pair=pair) if nested else BOX
    return minari.create_dataset_from_buffers(
        "count-v0", buffers, observation_space=space, action_space=spaces.Discrete(3), data_format=form
    )


def read(source, **options):
    return read_log(source, **{"states": ["obs[0]"], "inputs": ["action"], "dt": 0.05, **options})


def assert_counts(data, lengths=LENGTHS):
    assert len(data) == sum(lengths) and np.all(data.x_next[:, 0] - data.x[:, 0] == 1) and np.all(data.dt == 0.05)
    assert np.array_equal(data.u[:, 0], data.x[:, 0] % 100 % 3) and np.all(np.diff(data.x[:, 0]) > 0)


@pytest.mark.parametrize("form", FORMATS)
def test_every_step_is_kept_and_none_spans_a_reset(form):
    for source in (counting(form), "count-v0", "count-v0/data"):
        assert_counts(data := read(source, inputs=["action[0]"]))
        assert "in 12 episode(s)" in data.notes[0] and "discrete, from 0 to 2" in data.notes[1]


@pytest.mark.parametrize("form", FORMATS)
def test_the_keys_of_dictionaries_and_the_parts_of_tuples(form):
    for source in (counting(form, nested=True), "count-v0"):
        for name in ("obs.arm.q[0]", "obs['arm']['q'][0]", "observations/arm/q[0]", "q[0]", "obs.pair[0][0]"):
            assert_counts(data := read(source, states=[name, "obs.pair[1]"]))
            assert np.array_equal(data.x[:, 1], data.x[:, 0] + 0.5)


def test_a_filtered_data_set_gives_only_its_own_episodes():
    dataset = counting()
    assert_counts(read(dataset.filter_episodes(lambda episode: len(episode) > 4)), [5, 30, 6, 7])
    assert len(read([dataset, dataset])) == 2 * sum(LENGTHS)
    with pytest.raises(ScbfError, match="no episodes"):
        read(dataset.filter_episodes(lambda episode: False))


def test_the_steps_beside_an_end_within_an_episode_are_left_out():
    data = read(counting(end=10))
    assert {309, 312} <= set(data.x[:, 0]) and not {310, 311} & set(data.x[:, 0])


def test_what_minaris_collector_records_is_what_the_environment_did():
    env, steps = minari.DataCollector(gym.make("Pendulum-v1", max_episode_steps=20), record_infos=True), []
    env.action_space.seed(0)
    for seed in range(3):
        obs = env.reset(seed=seed)[0]
        for _ in range(20):
            action = env.action_space.sample()
            steps.append([obs[2], action[0], (obs := env.step(action)[0])[2]])
    data = read(env.create_dataset("pendulum-v0"), states=["obs[2]"], inputs=["action[0]"])
    assert np.array_equal(np.c_[data.x, data.u, data.x_next], steps)


def test_what_is_missing_or_misnamed_is_said():
    dataset = counting()
    with pytest.raises(ScbfError, match=r"nearest are 'obs\[0\]', 'obs\[1\]'"):
        read(dataset, states=["obs[2]"])
    with pytest.raises(ScbfError, match=r"dt \(--dt\)"):
        read(dataset, dt=None)
    with pytest.raises(ScbfError, match="lengths differ"):
        read(dataset, states=["obs[0]", "reward"])


@pytest.mark.parametrize("form", FORMATS)
def test_the_environment_that_a_folder_names_is_never_imported(form, monkeypatch):
    counting(form)
    Path("planted.py").write_text("open('ran', 'w')")
    monkeypatch.syspath_prepend(".")
    metadata = json.loads((file := Path("count-v0/data/metadata.json")).read_text())
    del metadata["action_space"]
    file.write_text(json.dumps({**metadata, "env_spec": gym.envs.registration.EnvSpec("A-v0", "planted:A").to_json()}))
    if form == "hdf5":
        assert_counts(read("count-v0"))
    else:
        with pytest.raises(ScbfError, match="lack the spaces"):
            read("count-v0")
    assert not Path("ran").exists()


@pytest.mark.parametrize(("form", "name"), [("hdf5", "main_data.hdf5"), ("arrow", "3/part-0.arrow")])
def test_a_cut_file_gets_one_line(form, name):
    dataset, file = counting(form), Path("count-v0/data", name)
    file.write_bytes(file.read_bytes()[:900])
    for source in ("count-v0", dataset):
        with pytest.raises(ScbfError, match="truncated, damaged") as caught:
            read(source)
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("form", "module", "extra"), [("hdf5", "h5py", "hdf5"), ("arrow", "pyarrow", "minari")])
def test_a_missing_extra_is_named(form, module, extra, monkeypatch):
    counting(form)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ScbfError, match=rf"pip install.*\[{extra}\]"):
        read("count-v0")
