"""Plants that change, and plants that cannot be held or learned."""

import gymnasium as gym
import numpy as np
import pytest

import systems
from episodes import failures, play
from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.envs import SDEEnv
from scbf.identification import Transitions
from scbf.learning import LearningWrapper


class Weakened(gym.Wrapper):
    """Its gain is set from outside."""

    gain = 1.0

    def step(self, action):
        return self.env.step(self.gain * action)


def weakened(model, problem, **options):
    return LearningWrapper(plant := Weakened(SDEEnv(model, problem)), problem, seed=0, **options), plant


def test_after_the_gain_drops_it_draws_back_forgets_and_certifies_again():
    model, problem = systems.named("ACC")
    env, plant = weakened(model, problem, data=systems.transitions((model, problem)))
    play(env, 2)
    before, plant.gain = env.shield, 0.6
    with pytest.warns(ScbfWarning, match="withdraws its certificate"):
        played = play(env, 8)
    flagged = next(episode for episode in played if episode.column("model_mismatch").any())
    after = np.argmax(flagged.column("model_mismatch")) + 1
    assert not flagged.column("certified")[after:].any() and flagged.column("exploring")[after:].all()
    assert failures(played, problem) <= 3
    assert played[-1].column("certified").all() and not played[-1].column("model_mismatch").any()
    gains = [np.ptp(shield.model.drift([14, 15], [[0], [1]])[:, 0]) for shield in (before, env.shield)]
    assert gains == pytest.approx([4856 / 1650, 0.6 * 4856 / 1650], rel=0.12)
    assert len(env.data) < 8 * 300


def test_a_plant_that_keeps_changing_gets_an_error():
    model, problem = Model.from_equations({"x": "2*u - x"}, ["u"], 0.05), systems.scalar()[1]
    env, plant = weakened(model, problem)
    with pytest.raises(ScbfError, match="keep changing"), pytest.warns(ScbfWarning):
        for _ in range(200):
            play(env, 1)
            plant.gain = {1.0: 0.4, 0.4: 1.0}[plant.gain] if env.shield else plant.gain


@pytest.mark.parametrize(("fallback", "cure"), [(None, "Give a fallback"), (lambda x: [0], "the fallback is safe")])
def test_a_plant_that_cannot_be_held_gets_an_error_and_its_data_are_kept(fallback, cure, tmp_path):
    model, problem = Model.from_equations({"x": "2 + u"}, ["u"], 0.05), systems.scalar()[1]
    env = LearningWrapper(SDEEnv(model, problem), problem, fallback=fallback, seed=0, folder=tmp_path)
    with pytest.raises(ScbfError, match=f"cannot be held: 10 of 10 .*{cure}.* steps so far"):
        play(env, 50)
    with pytest.raises(ScbfError, match="cannot be held"):
        env.step([0.0])
    env.data.save(tmp_path / "kept.npz")
    assert len(Transitions.load(tmp_path / "kept.npz")) == sum(episode.steps for episode in env.history) > 30
    mended = LearningWrapper(SDEEnv(*systems.scalar()), problem, folder=tmp_path)
    assert len(mended.data) == len(env.data) and len(play(mended, 1)) == 1


def test_a_risk_that_no_filter_can_hold_ends_in_its_refusal():
    model = Model.from_equations({"x": "0.05*u - x"}, ["u"], 0.36)
    problem = Problem({"x": (-1.5, 1.5)}, {"u": (-1, 1)}, ["abs(x) <= 1"], {"x": 0}, 0.1, 100)
    env = LearningWrapper(SDEEnv(model, problem), problem, risk=1e-4, seed=0)
    with pytest.raises(ScbfError, match=r"cannot be learned: .* gave no certificate.* risk"):
        play(env, 200)
    assert env.shield is None and not any(episode.certified for episode in env.history)


@pytest.mark.filterwarnings("ignore:The model is wrong beyond")
def test_a_surprise_on_new_ground_is_learned_and_not_taken_for_a_change():
    model = Model.from_equations({"x": "u + max(x - 5.5, 0)**2/15"}, ["u"])
    problem = Problem({"x": (-1.1, 8.2)}, {"u": (-1, 1)}, ["-1 <= x <= 8"], {"x": 0}, 0.1, 150)
    env = LearningWrapper(SDEEnv(model, problem), problem, seed=0)
    with pytest.warns(ScbfWarning, match="wrong beyond its data"):
        assert any(play(env, 1)[0].column("model_mismatch").any() for _ in range(30))
    assert any(play(env, 1)[0].column("certified")[0] for _ in range(4))
    assert len(env.data) == sum(episode.steps for episode in env.history) and env.data.x.max() > 6
