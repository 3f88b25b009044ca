import systems
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter
from scbf.filters._risk import choice, margin
from scbf.scripts import evaluate
from systems import assert_holds


def test_as_a_last_resort_a_cart_pole_is_held_in_an_ellipsoid(tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "SIMULATING", (margin,))
    system = systems.cart_pole()
    RiskFilter(*system, 0.05).save(tmp_path / "f.npz")
    shield = RiskFilter.load(tmp_path / "f.npz")
    assert "ellipsoid" in str(shield.certificate)
    assert_holds(system, shield)
    assert evaluate(SDEEnv(*system), shield, {"u": "0.1*p + 0.2*v + 3*t + 0.6*w"}, episodes=100).intervened < 0.05
