import gymnasium as gym
import numpy as np
import pytest

import systems
from oracles import within_risk
from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import domain
from scbf.identification import Transitions


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 4000), ("sac", 400)])
def test_a_trained_agent_is_saved_whole_and_can_be_evaluated(algo, steps, scbf):
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.scripts._agent import load_agent

    runs = scbf.json(
        "train", "scbf/Nonlinear-v0", "--algo", algo, "--steps", steps, "--compare", "--envs", 1 if algo == "sac" else 8
    )["runs"]
    assert runs[0]["failures"] <= 1  # of too few episodes to judge a rate
    path, problem = runs[0]["agent"], systems.named("Nonlinear")[1]
    x = domain(problem).draw_safe(np.random.default_rng(0), 50)
    assert np.allclose(
        load_agent(path, problem)(x), getattr(sb3, algo.upper()).load(path).predict(x, deterministic=True)[0], atol=1e-5
    )
    found = scbf.json(
        "evaluate", "nonlinear", "--agent", path, "--filter", path.replace(".zip", ".npz"), "--episodes", 1000
    )
    assert within_risk(found["failures"], 1000, 0.01)


@pytest.mark.parametrize("algo", ["PPO", "SAC"])
def test_a_saved_agent_acts_on_raw_states_as_it_did_on_normalised_ones(algo, tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.envs import SDEEnv
    from scbf.scripts._agent import load_agent, save_agent

    model, problem = systems.boiler()
    learner, (mean, spread) = (
        getattr(sb3, algo)("MlpPolicy", SDEEnv(model, problem), seed=0),
        np.array([[3e5, 0.1], [1e5, 0.05]]),
    )
    x = domain(problem).draw_safe(np.random.default_rng(0), 50)
    expected = learner.predict((x - mean) / spread, deterministic=True)[0]
    save_agent(tmp_path / "a.zip", learner, mean, spread)
    assert np.allclose(load_agent(tmp_path / "a.zip", problem)(x), expected, atol=1e-6)


def test_an_agent_whose_file_does_not_hold_its_policy_is_refused_or_flagged(tmp_path):
    sb3, torch = pytest.importorskip("stable_baselines3"), pytest.importorskip("torch")
    from scbf.scripts._agent import load_agent

    class Rectified(sb3.common.policies.ActorCriticPolicy):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options, activation_fn=torch.nn.ReLU)

    def loaded(learner):
        learner.save(tmp_path / "a.zip")
        return load_agent(tmp_path / "a.zip", env.unwrapped.problem)

    env, vec_env = gym.make("scbf.envs:scbf/ACC-v0"), sb3.common.vec_env
    with pytest.raises(ScbfError, match="default MlpPolicy"):
        loaded(sb3.PPO(Rectified, env))
    with pytest.warns(ScbfWarning, match="VecNormalize"):
        normalised = vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: env]))
        loaded(sb3.PPO("MlpPolicy", normalised, n_steps=64, n_epochs=1).learn(64))
    with pytest.warns(ScbfWarning, match="normalised"):
        loaded(sb3.PPO("MlpPolicy", gym.wrappers.NormalizeObservation(env)))
    learner = sb3.SAC("MlpPolicy", gym.wrappers.RescaleAction(env, np.float32(0), np.float32(5)), buffer_size=1)
    with pytest.warns(ScbfWarning, match="not the problem's limits"):
        agent, x = loaded(learner), np.array([[12.0, 20.0]])
    assert agent(x) == pytest.approx(learner.predict(x, deterministic=True)[0], abs=1e-5)


def test_online_training_collects_nothing_draws_its_progress_and_goes_on_from_a_folder(scbf, tmp_path):
    pytest.importorskip("stable_baselines3")

    command = "train", "acc", "--online", "--envs", 2, "--keep", "kept", "--out", "out"
    status, output, _ = scbf(*command, "--steps", 4000)
    assert status == 0 and "Nothing is promised" in output and "certificate, for v " in output
    assert (tmp_path / "out" / "ppo-online.png").stat().st_size > 10_000
    rows = len(Transitions.load("out/ppo-online-0-data.npz"))
    (run,) = scbf.json(*command, "--steps", 1000)["runs"]
    assert run["uncertified_episodes"] <= 10 and run["region"] > 0 and run["failures"] <= 1
    assert len(Transitions.load("out/ppo-online-0-data.npz")) > rows > 1000


@pytest.mark.parametrize("flags", [["--online", "--no-filter"], ["--keep", "kept"]])
def test_options_that_do_not_go_with_online_training_are_refused(flags, scbf):
    status, _, errors = scbf("train", "acc", *flags)
    assert status == 2 and "--online" in errors


SHORT = 'safe = ["abs(obs[2]) <= 1.5"]\nhorizon = 20\n[environment]\nid = "Pendulum-v1"\nkeywords = { g = 0.1 }\n'


def test_an_id_and_its_constraints_are_enough_to_train_online(scbf):
    pytest.importorskip("stable_baselines3")
    command = (
        "train",
        "MountainCarContinuous-v0",
        "--safe",
        "obs[0] <= 0.4",
        "--safe",
        "abs(obs[1]) <= 0.05",
        "--online",
    )
    (run,) = scbf.json(*command, "--steps", 105, "--envs", 1, "--algo", "sac")["runs"]
    data = Transitions.load(run["agent"].replace(".zip", "-data.npz"))
    assert data.states == ("obs_0", "obs_1") and len(data) >= 105 and np.abs(data.x_next[:, 1]).max() <= 0.05


def test_a_short_problem_file_trains_and_unfiltered_failures_are_counted(scbf, tmp_path):
    pytest.importorskip("stable_baselines3")
    (tmp_path / "short.toml").write_text(SHORT)
    online, unfiltered = scbf.json(
        "train", "short.toml", "--online", "--compare", "--steps", 130, "--algo", "sac", "--envs", 1
    )["runs"]
    assert online["episodes"] == unfiltered["episodes"] == 6 and online["failures"] <= 1
    (tight,) = scbf.json("train", "short.toml", "--safe", "abs(obs[2]) <= 1.01", "--no-filter", "--steps", 1)["runs"]
    assert 0.2 * tight["episodes"] < tight["failures"] < tight["episodes"] and tight["ended_early"] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (["train", "Pendulum-v1", "--online"], "--safe"),
        (["train", "Pendulum-v1", "--safe", "obs[2] <= 5"], "Add --online"),
        (["train", "Pendulum-v1", "--safe", "speed <= 5", "--online"], "obs[0], obs[1], obs[2]"),
        (["train", "Pendulm-v1", "--safe", "obs[2] <= 5", "--online"], "Did you mean 'Pendulum-v1'"),
        (["train", "os:Pendulum-v1", "--safe", "obs[2] <= 5", "--online"], "--import"),
        (["train", "acc", "--safe", "speed <= 5"], "'v'"),
        (["train", "mixed.toml", "--online"], "dt but no [states]"),
        (["run", "short.toml"], "Only `scbf train --online`"),
    ],
)
def test_a_mistake_with_safe_gets_one_line(line, message, scbf, tmp_path):
    pytest.importorskip("stable_baselines3")
    (tmp_path / "short.toml").write_text(SHORT)
    (tmp_path / "mixed.toml").write_text("dt = 0.05\n" + SHORT)
    status, _, errors = scbf(*line)
    assert status == 2 and message in " ".join(errors.split())
