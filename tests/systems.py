"""Systems unlike the two built in, each a function that returns (model, problem), and what is learned of them."""

import functools
import math

import gymnasium as gym

from oracles import holds
from scbf.core import Model, Problem
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.filters import RiskFilter
from scbf.identification import collect, identify
from scbf.scripts import evaluate


def named(name):
    return built_in(name) if name[0].isupper() else globals()[name]()


def transitions(system, steps=30_000, seed=0):
    return collect(SDEVectorEnv(*system, num_envs=max(steps // 150, 1)), steps=steps, seed=seed)


@functools.cache
def learned(name):
    system = named(name)
    return *system, identify(transitions(system))


@functools.cache
def risk_filter(name, risk):
    _, problem, model = learned(name)
    return RiskFilter(model, problem, risk)


def built_in(name, **settings):
    env = gym.make(f"scbf.envs:scbf/{name}-v0", **settings).unwrapped
    return env.model, env.problem


def scalar(noise=0.2, start=0.0):
    """One state, which drifts toward the edge."""
    model = Model.from_equations({"x": "0.3 + u"}, ["u"], {"x": noise})
    return model, Problem({"x": (-1.5, 1.5)}, {"u": (-1, 1)}, ["-1 <= x <= 1"], {"x": start}, 0.1, 100)


def cart():
    """No noise on the position."""
    model = Model.from_equations({"p": "v", "v": "2*u - 0.1*v"}, ["u"], {"v": 0.3})
    return model, Problem(
        {"p": (-1.2, 1.2), "v": (-3, 3)}, {"u": (-1, 1)}, ["abs(p) <= 1"], {"p": 0, "v": 0}, 0.05, 200
    )


def boiler():
    """States whose scales differ by over 10^4, and an input that can only heat."""
    drift = {"pressure": "4e5*fuel - 0.2*(pressure - 1e5)", "fuel": "0.3*valve - fuel"}
    model = Model.from_equations(drift, ["valve"], {"pressure": 3000, "fuel": 0.01})
    box = {"pressure": (1e5, 5e5), "fuel": (-0.05, 0.35)}
    return model, Problem(
        box, {"valve": (0, 1)}, ["1.5e5 <= pressure <= 4e5"], {"pressure": 2.5e5, "fuel": 0.08}, 0.1, 200
    )


def balance():
    """Unstable, with an input too weak to hold most of the safe set."""
    model = Model.from_equations({"a": "w", "w": "4*sin(a) + 1.5*u"}, ["u"], {"a": 0.02, "w": 0.15})
    return model, Problem(
        {"a": (-1.1, 1.1), "w": (-2.5, 2.5)}, {"u": (-1, 1)}, ["abs(a) <= 1"], {"a": 0, "w": 0}, 0.02, 300
    )


def jerk():
    """Relative degree 3, with noise on the last state alone."""
    model = Model.from_equations({"p": "v", "v": "a", "a": "4*u - a"}, ["u"], {"a": 0.3})
    box = {"p": (-2.2, 2.2), "v": (-2.5, 2.5), "a": (-3, 3)}
    return model, Problem(box, {"u": (-1, 1)}, ["p <= 2", "p >= -2"], {"p": 0, "v": 0, "a": 0}, 0.05, 200)


def rover():
    """Two inputs, an obstacle, and correlated noise."""
    model = Model.from_equations({"x": "0.3 + ux", "y": "uy"}, ["ux", "uy"], [[0.15, 0], [0.12, 0.09]])
    safe = ["(x - 0.5)**2 + (y - 0.5)**2 >= 0.16", "x**2 + y**2 <= 4"]
    start = {"x": (-1.2, -0.8), "y": (-1.2, -0.8)}
    return model, Problem({"x": (-2.1, 2.1), "y": (-2.1, 2.1)}, {"ux": (-1, 1), "uy": (-1, 1)}, safe, start, 0.05, 200)


def stormy():
    """Noise that grows toward the edge."""
    model = Model.from_equations({"p": "v", "v": "3*u - 0.5*v"}, ["u"], {"p": 0.03, "v": "0.15 + 0.35*(p + 1)"})
    return model, Problem(
        {"p": (-1.1, 1.1), "v": (-3, 3)}, {"u": (-1, 1)}, ["abs(p) <= 1"], {"p": 0, "v": 0}, 0.05, 200
    )


def swing():
    """A periodic state, and no noise at all."""
    model = Model.from_equations({"angle": "speed", "speed": "15*sin(angle) + 3*u"}, ["u"])
    box, start = {"angle": (-math.pi, math.pi), "speed": (-8, 8)}, {"angle": (2.5, 3.1), "speed": (-1, 1)}
    return model, Problem(box, {"u": (-2, 2)}, ["abs(speed) <= 6"], start, 0.02, 300, periodic=["angle"])


def drone():
    """Six states and three inputs."""
    drift = {
        "x": "vx",
        "y": "vy",
        "z": "vz",
        "vx": "3*ax - 0.2*vx",
        "vy": "3*ay - 0.2*vy",
        "vz": "16*lift - 9.81 - 0.2*vz",
    }
    model = Model.from_equations(drift, ["ax", "ay", "lift"], {"vx": 0.2, "vy": 0.2, "vz": 0.3})
    box = {"x": (-3, 3), "y": (-3, 3), "z": (0, 4), "vx": (-4, 4), "vy": (-4, 4), "vz": (-4, 4)}
    safe = ["x**2 + y**2 <= 6.25", "0.5 <= z <= 3.5", "(x - 1)**2 + (y - 1)**2 >= 0.25"]
    start = {"x": -1, "y": -1, "z": 2, "vx": 0, "vy": 0, "vz": 0}
    return model, Problem(box, {"ax": (-1, 1), "ay": (-1, 1), "lift": (0, 1)}, safe, start, 0.05, 200)


def masses():
    """Four states: a mass pushed through a spring, so that its constraint has relative degree 4."""
    drift = {"p": "v", "v": "2*(q - p) - 0.5*v", "q": "w", "w": "2*(p - q) - w + 3*u"}
    model = Model.from_equations(drift, ["u"], {"v": 0.05, "w": 0.1})
    box = {"p": (-2.2, 2.2), "v": (-5, 5), "q": (-5, 5), "w": (-5, 5)}
    return model, Problem(box, {"u": (-1, 1)}, ["abs(p) <= 2"], dict.fromkeys(box, 0), 0.05, 200)


def suction():
    """A pull near the edge, too narrow for any polynomial."""
    model = Model.from_equations({"x": "u + 1.5*exp(-((x - 0.9)/0.08)**2)"}, ["u"], 0.1)
    return model, Problem({"x": (-1.2, 1.2)}, {"u": (-1, 1)}, ["abs(x) <= 1"], {"x": 0}, 0.02, 300)


def corridor():
    """A narrow safe set in a wide box, which only an action between the limits can hold."""
    model = Model.from_equations({"x": "3 + 10*u", "y": "-0.1*y"}, ["u"], 0.02)
    return model, Problem(
        {"x": (-6, 6), "y": (-6, 6)}, {"u": (-1, 1)}, ["abs(x - y) <= 0.15"], {"x": 0, "y": 0}, 0.05, 100
    )


def cart_pole():
    """Four states and one input, which must serve two constraints at once."""
    drift = {"p": "v", "v": "10*u - 0.7*t", "t": "w", "w": "15.8*sin(t) - 14.6*u*cos(t)"}
    model = Model.from_equations(drift, ["u"], {"v": 0.05, "w": 0.05})
    box = {"p": (-2.5, 2.5), "v": (-4, 4), "t": (-0.25, 0.25), "w": (-3, 3)}
    safe = ["abs(p) <= 2.4", "abs(t) <= 0.21"]
    return model, Problem(box, {"u": (-1, 1)}, safe, dict.fromkeys(box, (-0.05, 0.05)), 0.02, 200)


def assert_holds(system, shield, policies=("push", "random", "runup", "riskiest")):
    env = SDEEnv(*system[:2])
    for policy in policies:

        def count(episodes, seed, policy=policy):
            return evaluate(env, shield, policy, episodes=episodes, seed=seed).failures

        assert holds(count, shield.certificate.risk), policy
