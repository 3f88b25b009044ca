import numpy as np
import pytest

from scbf.core._formulas.symbolic.functions import FUNCTIONS
from scbf.core._internal import compile_tape, enclose

FORMULAS = [f"{name}({'x, y' if f.arguments == 2 else '2*x - y'})" for name, f in FUNCTIONS.items()]


@pytest.mark.parametrize(
    "formula", [*FORMULAS, "x/y", "1/(x**2 + y**2)", "x**3*y", "x**0.3 - y**-0.7", "exp(x - 1000)"]
)
def test_bounds_hold_every_point_of_a_box_and_close_in_on_a_small_one(formula):
    rng, tape = np.random.default_rng(0), compile_tape([formula], "xy")
    centre, half = rng.uniform(-3, 3, (400, 2)), 10 ** rng.uniform(-2, 0.5, (400, 2))
    least, most = enclose(tape, centre - half, centre + half)
    values = tape(centre + half * np.clip(rng.uniform(-1.3, 1.3, (200, 400, 2)), -1, 1))
    slack = 1e-9 * (1 + np.abs(values))
    assert np.where(np.isnan(values), least == -np.inf, (least - slack <= values) & (values <= most + slack)).all()
    defined = np.isfinite(exact := tape(centre))
    for end in enclose(tape, centre - 1e-12, centre + 1e-12):
        assert np.allclose(end[defined], exact[defined], rtol=1e-6, atol=1e-9)
