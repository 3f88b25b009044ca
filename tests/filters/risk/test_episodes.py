import numpy as np
import pytest
from scipy import stats

from scbf.core import Model, Problem
from scbf.filters import ZeroingFilter
from scbf.filters._risk.attackers import KINDS
from scbf.filters._risk.episodes import Simulator


class Jumps:
    """A plant that ignores its input, and is no model's: each state is drawn afresh from Laplace's law."""

    def draw(self, count, rng):
        return lambda x, u: rng.laplace(size=(count, 1))


def test_the_simulator_takes_any_filter_and_any_plant():
    problem = Problem({"x": (-4, 9)}, {"u": (-1, 1)}, ["x <= 3"], {"x": 0}, 0.1, 5)
    shield, kinds = ZeroingFilter(Model.from_equations({"x": "u"}, ["u"]), problem), np.tile(KINDS, 2000)
    failed = Simulator(Jumps(), np.random.default_rng(0)).run(shield, kinds, 0 * kinds).failed
    assert failed.mean() == pytest.approx(1 - (stats.laplace.cdf(3) - stats.laplace.cdf(-4)) ** 5, abs=0.012)
