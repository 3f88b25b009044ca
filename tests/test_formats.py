"""The files in ``fixtures`` are of format version 1, or as named. Every release must open them: never remake them."""

import contextlib
import io
import json
import shutil
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pytest
from conftest import ROOT

import systems
from episodes import play
from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import domain, storage
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter
from scbf.identification import Transitions
from scbf.learning import LearningWrapper

FIXTURES = ROOT / "tests" / "fixtures"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
LOADERS = {
    "model.json": Model.load,
    "model-2.json": Model.load,
    "problem.toml": Problem.load,
    "transitions.npz": Transitions.load,
    "table-filter.npz": RiskFilter.load,
    "margin-filter.npz": RiskFilter.load,
    "backup-filter.npz": RiskFilter.load,
}
FILTERS = sorted(path.name for path in FIXTURES.glob("*-filter*.npz"))


def test_a_stored_model_opens_whole():
    model, expected = Model.load(FIXTURES / "model.json"), EXPECTED["model"]
    for name in ("drift", "drift_std"):
        assert np.allclose(getattr(model, name)(expected["x"], expected["u"]), expected[name], rtol=1e-9)
    assert np.allclose(model.noise(expected["x"]), expected["noise"], rtol=1e-9)


def test_stored_transitions_and_a_problem_open_whole():
    data = Transitions.load(FIXTURES / "transitions.npz")
    assert np.allclose([data.x.sum(), data.u.sum(), data.x_next.sum(), data.dt.sum()], EXPECTED["transitions"])
    assert (data.states, data.inputs, list(data.periods)) == (("angle", "speed"), ("u",), ["angle"])
    assert Problem.load(FIXTURES / "problem.toml") == Problem(
        {"angle": (-3.1416, 3.1416), "speed": (-8, 8)}, {"u": (-2, 2)}, ["speed <= 6"], {"angle": (2.5, 3), "speed": 0},
        0.02, 300, open_edges={"speed": "low"}, periodic=["angle"],
    )  # fmt: skip


@pytest.mark.parametrize("name", ["table-filter.npz", "margin-filter.npz"])
def test_a_stored_filter_decides_as_it_did(name):
    shield, expected = RiskFilter.load(FIXTURES / name), EXPECTED[name]
    assert np.allclose(shield(expected["x"], [1.0]).action, expected["action"], atol=1e-4)
    assert (shield.certificate.risk, shield.certificate.kind) == (0.05, expected["kind"])


def test_a_sensor_level_of_version_1_opens_in_a_model_and_changes_nothing_in_a_filter(tmp_path):
    stored = json.loads((FIXTURES / "model.json").read_text())
    stored["posterior"]["sensor"] = [0.0, 0.25]
    (tmp_path / "m.json").write_text(json.dumps(stored))
    model = Model.load(tmp_path / "m.json")
    assert (model.sensor, model.delay, model.tails, model.memory, model.dt) == ({"v": 0.25}, 0, None, {}, None)

    arrays, expected = dict(np.load(FIXTURES / "table-filter.npz")), EXPECTED["table-filter.npz"]
    header = json.loads(arrays["header"].tobytes())
    header["model"]["posterior"]["sensor"] = [0.05]
    np.savez(tmp_path / "f.npz", **{**arrays, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with warnings.catch_warnings(action="error"):
        actions = RiskFilter.load(tmp_path / "f.npz")(expected["x"], [1.0]).action
    assert np.allclose(actions, expected["action"], atol=1e-4)


def test_a_model_and_transitions_of_version_2_open_whole():
    model, data = Model.load(FIXTURES / "model-2.json"), Transitions.load(FIXTURES / "transitions-2.npz")
    expected = json.loads((FIXTURES / "expected-2.json").read_text())
    assert str(model).splitlines()[2:7] == expected["printed"] and (model.delay, model.dt) == (2, 0.1)
    assert np.allclose([model.drift([1], [1], [1]), model.drift_std([1], [1], [1])], expected["drift"], rtol=1e-9)
    assert data.disturbances == model.disturbances == ("wind",) and data.d.sum() == pytest.approx(expected["d"])


def test_a_stored_backup_filter_decides_in_its_loop_as_it_did():
    expected = json.loads((FIXTURES / "expected-backup.json").read_text())
    loop = RiskFilter.load(FIXTURES / "backup-filter.npz").loop()
    assert np.allclose([loop(x, [1.0]).action.item() for x in expected["x"]], expected["action"], atol=5e-3)


@pytest.mark.parametrize("name", ["table-filter-2.npz", "margin-filter-2.npz"])
def test_a_filter_of_version_2_with_a_lopsided_disturbance_decides_as_it_did(name):
    shield, expected = RiskFilter.load(FIXTURES / name), json.loads((FIXTURES / "expected-filters-2.json").read_text())
    loop = shield.loop()
    assert np.allclose([loop(x, [1.0]).action.item() for x in expected[name]["x"]], expected[name]["action"], atol=1e-4)
    assert shield.certificate.kind == expected[name]["kind"]


def test_a_filter_that_is_saved_today_loads_and_guards_an_environment_without_sympy(tmp_path):
    code = """
import json, sys, gymnasium as gym, numpy as np
sys.modules.update(sympy=None, jax=None, torch=None)
from scbf.filters import RiskFilter, SafetyWrapper

class Still(gym.Env):
    def reset(self, seed=None, options=None):
        return x[0], {}
    def step(self, action):
        return x[0], 0.0, False, False, {}

for path in sys.argv[1:]:
    shield, x, env = RiskFilter.load(path), np.load(path + ".npy"), Still()
    env.observation_space = gym.spaces.Box(-np.inf, np.inf, x.shape[1:], np.float64)
    env.action_space = gym.spaces.Box(*np.array([*shield.problem.inputs.values()]).T, dtype=np.float64)
    env = SafetyWrapper(env, shield)
    env.reset()
    assert "feasible" in env.step([1.0])[-1] and shield.problem.is_safe(x).all() and str(shield.model)
    loop = shield.loop()
    print(json.dumps([loop(x, [1.0]).action.tolist() for _ in range(3)]))
"""
    expected = []
    for name in FILTERS:
        (shield := RiskFilter.load(FIXTURES / name)).save(tmp_path / name)
        np.save(tmp_path / f"{name}.npy", x := domain(shield.problem).draw_safe(np.random.default_rng(0), 50))
        loop = shield.loop()
        expected.append([loop(x, [1.0]).action.tolist() for _ in range(3)])
    done = subprocess.run([sys.executable, "-c", code, *FILTERS], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(map(json.loads, done.stdout.splitlines())) == expected


@pytest.mark.parametrize("name", ["table-filter-2.npz", "margin-filter-2.npz", "backup-filter.npz"])
def test_a_stored_tape_that_does_not_fit_is_refused(name, tmp_path):
    RiskFilter.load(FIXTURES / name).save(tmp_path / "whole.npz")
    whole = dict(np.load(tmp_path / "whole.npz"))
    for key, array in whole.items():
        if key.endswith(("_steps", "_outputs")) and array.size:
            for damaged in (array + 100_000, array[..., :-1]):
                np.savez(tmp_path / "f.npz", **{**whole, key: damaged})
                with pytest.raises(ScbfError, match="again"):
                    RiskFilter.load(tmp_path / "f.npz")


@pytest.mark.parametrize(
    "name", ["value_1", "policy_0", "thresholds", "sense_steps", "sense_outputs", "sense_registers"]
)
def test_a_backup_filter_whose_arrays_do_not_fit_is_refused(name, tmp_path):
    with np.load(FIXTURES / "backup-filter.npz") as stored:
        damaged = stored[name] + 1000 if name == "sense_steps" else stored[name][:-1]
        np.savez(tmp_path / "f.npz", **{**stored, name: damaged})
    with pytest.raises(ScbfError, match="again"):
        RiskFilter.load(tmp_path / "f.npz")


def test_a_saved_model_is_the_same_model(tmp_path):
    model = systems.learned("stormy")[2]
    model.save(tmp_path / "m.json")
    again, x = Model.load(tmp_path / "m.json"), [[0.3, -1.0]]
    assert str(again) == str(model)
    assert np.array_equal(again.drift_std(x, [1]), model.drift_std(x, [1]))
    assert np.array_equal(again.noise(x), model.noise(x))


@pytest.mark.parametrize("name", LOADERS)
def test_a_truncated_or_missing_file_is_named(name, tmp_path):
    with pytest.raises(ScbfError, match="missing"):
        LOADERS[name](tmp_path / name)
    (tmp_path / name).write_bytes((FIXTURES / name).read_bytes()[:100])
    with pytest.raises(ScbfError, match=name):
        LOADERS[name](tmp_path / name)


def test_a_newer_format_and_a_file_of_another_kind_are_refused(tmp_path):
    (tmp_path / "m.json").write_text((FIXTURES / "model.json").read_text().replace('"version": 1', '"version": 99'))
    with pytest.raises(ScbfError, match="Upgrade scbf"):
        Model.load(tmp_path / "m.json")
    with pytest.raises(ScbfError, match="a filter file is needed"):
        RiskFilter.load(FIXTURES / "transitions.npz")


def test_pickles_and_false_shapes_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", header=np.array([{}], dtype=object))
    with pytest.raises(ScbfError, match="pickled"):
        Transitions.load(tmp_path / "a.npz")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with pytest.raises(ScbfError, match="shorter than"):
        Transitions.load(tmp_path / "b.npz")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "p.toml").open("wb") as file:
        file.truncate(2**21)
    with pytest.raises(ScbfError, match="limit is 1 MiB"):
        Problem.load(tmp_path / "p.toml")


def test_an_interrupted_write_spoils_nothing(tmp_path):
    (path := tmp_path / "result").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), storage.writing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


def refused(load, path):
    """Anything but an answer or a ScbfError fails the test."""
    with contextlib.suppress(ScbfError):
        if isinstance(loaded := load(path), RiskFilter):
            x, u = domain(loaded.problem).start_box[0], domain(loaded.problem).input_box[1]
            assert np.isfinite(loaded.loop()(x, u).action).all()
        return False
    return True


@pytest.mark.parametrize("name", LOADERS)
def test_damaged_bytes_give_an_answer_or_a_clear_error(name, tmp_path):
    rng, whole, refusals = np.random.default_rng(0), np.fromfile(FIXTURES / name, np.uint8), 0
    for _ in range(150):
        damaged = whole.copy()
        damaged[rng.integers(len(whole), size=2)] = rng.integers(256, size=2)
        damaged.tofile(tmp_path / name)
        refusals += refused(LOADERS[name], tmp_path / name)
    assert refusals > 50


def spoil(value, rng):
    """Replace one part of a JSON document, at any depth."""
    if isinstance(value, dict | list) and value and rng.random() < 0.85:
        key = list(value)[rng.integers(len(value))] if isinstance(value, dict) else int(rng.integers(len(value)))
        value[key] = spoil(value[key], rng)
        return value
    return [None, -1, 1e308, float("nan"), "x", "", [], {}, [[]], True, 10**400][rng.integers(11)]


@pytest.mark.parametrize(
    ("name", "saved_again"),
    [(name, False) for name in LOADERS if name != "problem.toml"]
    + [(name, True) for name in LOADERS if "filter" in name],
)
def test_wrong_content_gives_an_answer_or_a_clear_error(name, saved_again, tmp_path):
    rng, path, refusals, source = np.random.default_rng(0), tmp_path / name, 0, FIXTURES / name
    if saved_again:
        RiskFilter.load(source).save(source := tmp_path / "today.npz")
    for _ in range(120):
        if name.endswith(".json"):
            path.write_text(json.dumps(spoil(json.loads((FIXTURES / name).read_text()), rng)))
        else:
            arrays = dict(np.load(source))
            if (key := rng.choice([*arrays, *["header"] * len(arrays)])) == "header":
                arrays[key] = np.frombuffer(
                    json.dumps(spoil(json.loads(arrays[key].tobytes()), rng)).encode(), np.uint8
                )
            else:
                old = arrays[key]
                arrays[key] = [old[:1], old[..., :0], old.T[None], old * np.nan, -old, old.astype(str)][rng.integers(6)]
            np.savez(path, **arrays)
        refusals += refused(LOADERS[name], path)
    assert refusals > 50


def test_a_stored_learner_opens_whole_and_goes_on(tmp_path):
    model, problem = systems.scalar()
    env = LearningWrapper(SDEEnv(model, problem), problem, folder=shutil.copytree(FIXTURES / "learner", tmp_path / "a"))
    assert (len(env.data), env.data.x_next.sum()) == (1100, pytest.approx(100.899651))
    assert [episode.changed for episode in env.history] == [0.93, 0.96]
    assert env.shield([0.8], [1.0]).action == pytest.approx(-0.9868, abs=1e-3)
    assert play(env, 1)[0].column("certified").all()


def test_a_learner_with_wrong_content_opens_or_gives_a_clear_error(tmp_path):
    (model, problem), rng, refusals = systems.scalar(), np.random.default_rng(0), 0
    last = shutil.copytree(FIXTURES / "learner", tmp_path / "a") / "steps-000000003.npz"
    whole = dict(np.load(last))
    for _ in range(60):
        header = json.loads(whole["header"].tobytes())
        header["state"] = spoil(header["state"], rng)
        np.savez(last, **{**whole, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
        try:
            env = LearningWrapper(SDEEnv(model, problem), problem, folder=last.parent)
        except ScbfError:
            refusals += 1
        else:
            env._learner.builder.is_due(), env._learner.builder.takes_probe(), env._learner.draw("steps"), env.data
    assert refusals > 30
