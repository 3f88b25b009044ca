"""The backup engine with choices and entries, against a simulation that shares no code with it."""

import numpy as np
import pytest

from scbf.core import Model, Problem, ScbfError
from scbf.core._support.network import forward, new_layers
from scbf.filters import RiskFilter
from scbf.filters._risk.backup import job
from scbf.filters._risk.backup.rule import BackupRule, Learned
from scbf.filters._risk.backup.setting import Setting
from scbf.filters._risk.networks.heads import directions, losses

CHOICES = np.array([-1.0, 0, 1])
MODEL = Model.from_equations({"p": "v", "v": "2*u - v"}, ["u"], {"v": 0.02})
PROBLEM = Problem(
    {"p": (-4, 4), "v": (-2.5, 2.5)}, {"u": (-1, 1)}, ["p <= wall"], {"p": 0, "v": 0}, 0.05, 50,
    choices=CHOICES, parameters={"wall": (-1, 3)},
)  # fmt: skip


@pytest.fixture(scope="module")
def shield():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "budget_for", lambda model: job.Budget(250, 2, 4000, 800, 32))
        return RiskFilter(MODEL, PROBLEM, 0.05, entries=2)


def pushed(shield, walls):
    """The farthest position in each episode, under full throttle."""
    rng, (p, v, farthest) = np.random.default_rng(0), np.zeros((3, len(walls)))
    for _ in range(PROBLEM.horizon):
        u = shield(np.c_[p, v], [1.0], parameters={"wall": walls}).action[:, 0]
        assert np.isin(u, CHOICES).all()
        p, v = p + 0.05 * v, v + 0.05 * (2 * u - v) + 0.02 * 0.05**0.5 * rng.standard_normal(len(v))
        farthest = np.maximum(farthest, p)
    return farthest


def test_each_episode_stops_short_of_its_own_nearest_wall(shield):
    walls = np.random.default_rng(1).uniform(0.8, 2.5, (400, 2))
    assert shield.certificate.engine == "backup" and shield.covers(np.zeros((400, 2)), {"wall": walls}).all()
    gaps = walls.min(axis=1) - pushed(shield, walls)
    assert np.mean(gaps < 0) <= 0.05 and np.median(gaps) < 0.4
    assert pushed(shield, np.zeros((5, 0))).min() > 2.5


def test_the_certificate_covers_so_many_entries_and_none_that_is_too_near(shield):
    covers = [shield.covers([0, 0], {"wall": walls}) for walls in ([], [2, 3], [2, 2.5, 3], [0.001])]
    assert shield.certificate.entries == 2 and covers == [True, True, False, False]
    assert shield.covers([0, 0], {"wall": 0.6}) and not shield.covers([0, 2], {"wall": 0.6})
    assert np.mean(pushed(shield, np.tile(np.linspace(3, 1, 40), (20, 1))) > 1) <= 0.1
    with pytest.raises(ScbfError, match="entries"):
        RiskFilter(MODEL, PROBLEM, 0.05, entries=0)


def test_a_stored_filter_keeps_its_choices_and_parameters(shield, tmp_path):
    shield.save(tmp_path / "f.npz")
    loaded, rng = RiskFilter.load(tmp_path / "f.npz"), np.random.default_rng(0)
    x, walls = rng.uniform(-2, 2, (500, 2)), {"wall": rng.uniform(0, 3, (500, 2))}
    assert (loaded.problem, loaded.certificate) == (PROBLEM, shield.certificate)
    allowed = loaded.allowed(x, parameters=walls)
    assert np.array_equal(allowed, shield.allowed(x, parameters=walls))
    assert allowed.any(axis=1).all() and 0.2 < allowed.all(axis=1).mean() < 0.9
    for k, choice in enumerate(CHOICES):
        assert np.array_equal(loaded(x, [choice], parameters=walls).intervened, ~allowed[:, k])
    with pytest.raises(ScbfError, match="wall has no value"):
        loaded([0, 0], [1])


@pytest.mark.parametrize("seed", range(3))
def test_a_choice_passes_if_it_meets_the_condition_and_the_backup_acts_if_none_does(seed):
    """With untrained networks, whose value and backup disagree."""
    problem = Problem(PROBLEM.states, PROBLEM.inputs, ["p <= 2"], PROBLEM.start, 0.05, 50, choices=CHOICES)
    setting, rng = Setting(MODEL, problem), np.random.default_rng(seed)
    policy, value = (new_layers([setting.features, 12, size], rng) for size in (1, setting.boundaries))
    rule = BackupRule(MODEL, problem, Learned(setting.sense, policy, value, 0.0), np.full(setting.boundaries, 0.3))
    x = rng.uniform(-1.9, 1.9, (1000, 2))
    ends = [setting.see(x + 0.05 * MODEL.drift(x, [choice])) for choice in CHOICES]
    meets = np.transpose([(clear - losses(forward(value, seen))).min(axis=1) >= 0.3 for seen, clear in ends])
    backup = CHOICES[np.abs(directions(forward(policy, setting.see(x)[0])) - CHOICES).argmin(axis=1)]
    nearest = CHOICES[np.where(meets, 1 - CHOICES, np.inf).argmin(axis=1)]
    decision, some = rule(x, [1.0]), meets.any(axis=1)
    assert 0.1 < some.mean() < 0.9 and np.array_equal(decision.feasible, some)
    assert np.array_equal(decision.action[:, 0], np.where(some, nearest, backup))
