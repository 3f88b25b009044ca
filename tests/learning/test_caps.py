"""The measured bound, and the margin that follows from the risk, against simulation."""

import functools

import numpy as np
import pytest

from scbf.core._internal import binomial
from scbf.learning._measured.caps import STEP, Caps, margin
from scbf.learning._measured.support import Support, ends

QUIET = np.zeros((1, 2))
bound = functools.cache(binomial.mean_risk_bound)
AGENTS = {
    "steady": lambda t, failures: np.full(len(failures), 0.1),
    "worsening": lambda t, failures: np.full(len(failures), 0.01 if t < 60 else 0.4),
    "improving": lambda t, failures: np.full(len(failures), 0.5 * 0.97**t),
    "bold while it is lucky": lambda t, failures: np.where(failures < 0.1 * t + 1, 0.3, 0.02),
}


@pytest.mark.parametrize("agent", AGENTS)
def test_the_bound_covers_the_mean_risk_at_every_moment_however_the_agent_changes(agent):
    rng, runs = np.random.default_rng(0), 4000
    failures, total, missed = np.zeros(runs, dtype=int), np.zeros(runs), np.zeros(runs, dtype=bool)
    for t in range(1, 121):
        chances = AGENTS[agent](t, failures)
        failures, total = failures + (rng.random(runs) < chances), total + chances
        bounds = np.array([bound(count, t, 0.9) for count in range(failures.max() + 1)])[failures]
        missed |= bounds < total / t
    assert missed.mean() <= 0.1
    assert np.median(bounds - total / t) < 0.13  # and it is not vacuous


def test_the_bound_is_no_tighter_than_one_for_a_fixed_count_and_not_much_wider():
    for failures, runs in [(0, 10), (0, 400), (3, 1000), (50, 10_000), (90, 100)]:
        exact = binomial.upper_bound(failures, runs, 0.95)
        assert exact < bound(failures, runs, 0.95) < 1.6 * exact
    assert bound(0, 0, 0.95) == bound(5, 5, 0.95) == 1


@pytest.mark.parametrize("episodes", [3, 40])
def test_an_exponential_overshoot_passes_its_margin_as_often_as_was_asked(episodes):
    peaks = np.random.default_rng(0).exponential(0.02, (3000, episodes, 8))
    margins = np.array([margin(run.tolist(), 0.02) for run in peaks])
    assert np.mean(8 * np.exp(-margins / 0.02)) == pytest.approx(0.02, rel=0.25)  # four standard errors


def run(caps, overshoot, episodes):
    """The failures of an agent that presses on the cap, before a backup that is safe."""
    failures = 0
    for _ in range(episodes):
        exposures = caps.levels + overshoot() * (caps.levels > 0)
        caps.update(caps.levels, exposures, np.tile(caps.levels, (len(exposures), 1)), np.zeros(len(caps.levels)))
        caps.fitted = caps.levels
        failures += (exposures >= 1).any()
    return failures


@pytest.mark.parametrize("risk", [0.01, 0.1])
def test_failures_stay_within_the_risk_under_heavy_tails_and_each_boundary_has_its_own_cap(risk):
    rng, caps = np.random.default_rng(0), Caps(2, risk)
    assert run(caps, lambda: rng.standard_t(4, (200, 2)) * [0.003, 0.015], 2000) <= risk * 2000
    assert caps.levels[0] > 0.9 and 0.4 < caps.levels[1] < caps.levels[0] - 0.05


def test_failures_that_give_no_warning_end_in_the_backup_alone():
    caps = Caps(1, 0.01)
    assert run(caps, lambda: np.full((1, 1), 2.0), 1000) <= 0.01 * 1000 + 1 / STEP


def test_a_cap_that_is_never_met_does_not_rise():
    caps = Caps(1, 0.01)
    for _ in range(50):
        caps.update(caps.levels, np.zeros((100, 1)), np.zeros((100, 1)), np.zeros(1))
    assert caps.levels.tolist() == [0.25]


def test_a_cap_that_one_bad_episode_lowered_recovers_although_it_is_not_met():
    caps, wild = Caps(1, 0.01), np.linspace(0.2, 0.6, 200)[:, None]
    caps.update(caps.levels, wild, wild, np.zeros(1))
    assert caps.levels[0] < 0.1
    for _ in range(12):
        caps.update(caps.levels, np.full((100, 1), -0.2), np.full((100, 1), -0.2), np.zeros(1))
    assert caps.levels.tolist() == [0.25]


def test_an_episode_that_starts_past_a_cap_and_stays_there_has_not_overshot_it():
    caps, exposures = Caps(1, 0.01), np.full((200, 1), 0.6)
    for _ in range(5):
        caps.update(caps.levels, exposures, exposures, exposures[0])
    assert caps.levels[0] > 0.25


def test_stretches_far_from_a_cap_do_not_widen_its_margin():
    rng, pressing, roaming = np.random.default_rng(0), Caps(1, 0.01), Caps(1, 0.01)
    for _ in range(60):
        overshoots = rng.normal(0, 0.01, (50, 1))
        for caps, away in ((pressing, []), (roaming, rng.uniform(-1, 0, 300))):
            exposures = np.append(caps.levels + overshoots, away)[:, None]
            caps.update(caps.levels, exposures, exposures, np.zeros(1))
            caps.fitted = caps.levels
    assert roaming.levels == pressing.levels > 0.9


def test_a_failure_on_new_ground_walls_off_just_that_side():
    support, usual = Support(np.zeros(2)), np.random.default_rng(0).uniform(-0.7, 0.7, (1000, 2))
    support.survive(usual)
    assert not support.fail(usual[:20], np.ones(20, dtype=bool))
    assert support.fail(np.array([[0.9, 0.0], [1.0, 0.1], [1.0, 5.0]]), np.array([True, True, False]))
    trusted = support.trusted(usual, QUIET, np.array([[-2.0, -2], [2, 2]]), np.ones(2, dtype=bool))
    assert trusted.tolist() == [[-2, -2], [0.8, 2]]
    assert ends(usual, np.array([[0.0, 0.8]] * 3 + [[0.8, 0.0]]))[1].tolist() == [1e30, usual[:, 1].max()]


def test_copies_that_fail_together_place_one_wall_and_only_a_failure_in_spite_of_it_moves_it_in():
    support, usual = Support(np.zeros(2)), np.random.default_rng(0).uniform(-0.7, 0.7, (1000, 2))
    support.survive(usual)
    for expected in (0.8, 0.64):
        assert all(support.fail(np.array([[1.0, 0.0]]), np.ones(1, dtype=bool)) for _ in range(8))
        assert support.trusted(usual, QUIET, None, np.ones(2, dtype=bool))[1, 0] == pytest.approx(expected)


def test_the_trust_region_holds_the_steps_of_an_erratic_state_and_does_not_bound_a_constant_one():
    rng = np.random.default_rng(0)
    x, noise = np.c_[rng.choice([-1.0, 1.0], 1000), rng.uniform(-1, 1, 1000), np.zeros(1000)], [0.9, 0.01, 1e-9]
    low, high = Support(np.zeros(3)).trusted(x, np.array([noise]), None, np.ones(3, dtype=bool))
    assert np.abs(x[:, 0] + noise[0] * rng.standard_normal(1000)).max() < high[0]
    assert high[1] == pytest.approx(2, abs=0.05) and low[2] == high[2]


def test_the_first_caps_allow_only_actions_like_those_that_were_tried():
    gentle, bold, dither = Caps(2, 0.01), Caps(2, 0.01), np.random.default_rng(0).uniform(-1, 1, (5000, 3))
    gentle.begin(0.5 + 0.1 * dither)
    bold.begin(np.sign(dither))
    assert 2 * (gentle.levels / 0.25) ** 2 == pytest.approx([0.18, 0.18], rel=0.03)  # twice the 90% quantile
    assert bold.levels.tolist() == [0.25, 0.25]
