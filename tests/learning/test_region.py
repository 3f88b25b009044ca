import dataclasses

import numpy as np
import pytest
from conftest import ROOT

from scbf.core import Model, Problem
from scbf.core._internal import domain
from scbf.core._support.network import forward
from scbf.filters import RiskFilter
from scbf.filters._risk.backup.inherit import inherited
from scbf.filters._risk.backup.setting import Setting
from scbf.identification import Transitions
from scbf.identification._internal import fit_locally
from scbf.learning._extrapolation import with_extrapolation_error
from scbf.learning._record import subsample
from scbf.learning._region import Coverage, share

WIDE = Problem({"x": (-10, 10)}, {"u": (-1, 1)}, ["abs(x) <= 9"], {"x": 0}, 0.05, 100)


def steps(drift, low, high, rows=4000, seed=0, **options):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(low, high, (rows, 1)), rng.uniform(-1, 1, (rows, 1))
    x_next = x + 0.05 * Model.from_equations({"x": drift}, ["u"]).drift(x, u) + 0.005 * rng.standard_normal(x.shape)
    return Transitions(x, u, x_next, dt=0.05, states=["x"], inputs=["u"], **options)


@pytest.mark.parametrize("seed", range(5))
def test_a_region_holds_the_start_and_goes_at_most_a_half_width_past_the_data(seed):
    low, high = np.random.default_rng(seed).uniform([-2, 0.2], [-0.2, 2])
    data = steps("2*u - 0.1*x", low, high, seed=seed)
    region = Coverage(WIDE, data).region(fit_locally(data, WIDE, None))
    (first, last), reach = region.states["x"], (high - low) / 2 + 0.1
    assert low - reach < first < low and high < last < high + reach
    assert domain(region).closed.all() and share(region, WIDE) == pytest.approx((last - first) / 18, abs=0.02)


def test_doubt_grows_past_the_data_and_is_unchanged_among_them():
    data = steps("2*u - 0.1*x", -1, 1)
    model = fit_locally(data, WIDE, ["1", "x"])
    plain, wide = (
        m.drift_std([[0.5], [2], [3]], [0])[:, 0]
        for m in (model, with_extrapolation_error(model, Coverage(WIDE, data)))
    )
    assert wide[0] == pytest.approx(plain[0]) and wide[1:] == pytest.approx(
        np.hypot(plain[1:], 0.02 * 2 / 3**0.5 * np.array([1, 2])), rel=0.1
    )


def test_a_curve_is_taken_only_where_the_data_show_it():
    straight, curved = (fit_locally(steps(f"2*u + {f}", -1, 1), WIDE, None) for f in ("0.3*x", "0.3*x**3"))
    assert [straight.drift([4], [0])[0], curved.drift([4], [0])[0]] == pytest.approx([1.2, 19.2], rel=0.1)


def test_an_angle_is_bounded_across_its_seam():
    problem = Problem({"x": (-np.pi, np.pi)}, {"u": (-1, 1)}, ["cos(x) <= 0.9"], {"x": 3.1}, 0.05, 100, periodic=["x"])
    data = steps("2*u", np.pi - 0.3, np.pi + 0.3)
    wrapped = (domain(problem).wrap(x) for x in (data.x, data.x_next))
    data = Transitions(
        next(wrapped), data.u, next(wrapped), dt=0.05, states=["x"], inputs=["u"], periods={"x": 2 * np.pi}
    )
    region = Coverage(problem, data).region(fit_locally(data, problem, None))
    assert region.is_safe([[2.8], [-2.8], [2.3], [-2.3]]).tolist() == [True, True, False, False]


def test_an_open_edge_stays_closed_until_the_data_reach_it():
    problem = dataclasses.replace(WIDE, safe=["x >= -9"], open_edges={"x": "high"})
    regions = [
        Coverage(problem, d := steps("2*u", -1, high)).region(fit_locally(d, problem, None)) for high in (1, 9.5)
    ]
    assert [dict(region.open_edges) for region in regions] == [{}, {"x": "high"}]


def test_a_long_record_is_thinned_where_it_is_crowded():
    rng = np.random.default_rng(0)
    paths = np.where(np.arange(4000) < 40, 5.0, 0.0)[:, None] + 0.02 * rng.standard_normal((4000, 51)).cumsum(axis=1)
    x, x_next = paths[:, :-1].reshape(-1, 1), paths[:, 1:].reshape(-1, 1)
    kept = subsample(Transitions(x, 0 * x, x_next, dt=0.05, states=["x"], inputs=["u"]))
    assert len(kept) == 120_000 and (kept.x > 3).sum() >= 0.98 * 2000


def test_a_backups_networks_carry_over_to_a_larger_box():
    earlier = RiskFilter.load(ROOT / "tests" / "fixtures" / "backup-filter.npz")
    learned, rng = earlier._rule.learned, np.random.default_rng(0)
    larger = dataclasses.replace(earlier.problem, states={"p": (-1.5, 1.2), "v": (-3, 3.5)})
    old, new = (Setting(earlier.model, problem) for problem in (earlier.problem, larger))
    x, (policy, value) = old.draw(rng, 200), inherited(learned, new, rng)
    assert np.allclose(forward(policy, new.see(x)[0]), forward(learned.policy, old.see(x)[0]), atol=1e-3)
    for now, before in zip(forward(value, new.see(x)[0]).T, forward(learned.value, old.see(x)[0]).T, strict=True):
        assert np.corrcoef(now, before)[0, 1] > 0.999


def test_an_angle_that_is_known_up_to_one_edge_stays_bounded_on_its_other_side():
    problem = Problem({"x": (-np.pi, np.pi)}, {"u": (-1, 1)}, ["cos(x) >= 0.5"], {"x": 0.9}, 0.05, 100, periodic=["x"])
    data = steps("0.2*u", 0.8, 1.0, periods={"x": 2 * np.pi})
    region = Coverage(problem, data).region(fit_locally(data, problem, None))
    assert region.is_safe([[1.04], [0.8], [0.3]]).tolist() == [True, True, False]


def test_the_doubt_covers_a_curve_as_far_as_the_region_goes():
    data = steps("2*u + 5*sin(1.5*x)", -1, 1)
    model = with_extrapolation_error(fit_locally(data, WIDE, None), Coverage(WIDE, data))
    x = np.linspace(*Coverage(WIDE, data).region(model).states["x"], 50)[:, None]
    assert np.all(np.abs(model.drift(x, [0]) - 5 * np.sin(1.5 * x)) < 3 * model.drift_std(x, [0]) + 0.05)


def test_higher_powers_are_taken_once_a_model_is_refuted_if_they_fit_far_better():
    def worst(refuted):
        return np.abs(fit_locally(data, WIDE, None, refuted).drift(data.x, data.u) - true.drift(data.x, data.u)).max()

    true, (x, u) = (
        Model.from_equations({"x": "u + 0.03*x**5"}, ["u"]),
        np.random.default_rng(0).uniform(-1, 1, (2, 2000, 1)),
    )
    data = Transitions(x, u, x + 0.05 * true.drift(x, u), dt=0.05, states=["x"], inputs=["u"])
    assert worst(True) < 1e-6 < 1e-3 < worst(False)
