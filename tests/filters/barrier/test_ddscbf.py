import dataclasses

import numpy as np
import pytest

import systems
from scbf.core._internal import domain
from scbf.filters import SCBFFilter


@pytest.mark.parametrize(("name", "safe"), [("Nonlinear", "x1**2 + x2**2 <= 1"), ("ACC", "(z - 10)**5 >= 0")])
def test_the_neural_baseline_learns_the_diffusions_part(name, safe):
    pytest.importorskip("torch")
    from scbf.envs import SDEVectorEnv
    from scbf.filters import DDSCBFFilter

    model, problem = systems.built_in(name, noise=1.0, dt=0.02)
    near = {"states": {"v": (12, 16), "z": (10, 15)}, "start": {"v": 14, "z": 12}} if name == "ACC" else {}
    problem = dataclasses.replace(problem, safe=[safe], **near)  # far from the edge, the diffusion hardly matters
    blind = systems.built_in(name, noise=0)[0]
    neural = DDSCBFFilter(
        blind, problem, SDEVectorEnv(model, problem, num_envs=20_000), points=200, replicates=5000, seed=0
    )
    x = domain(problem).draw_safe(np.random.default_rng(1), 2000)
    exact = SCBFFilter(model, problem)(x, [1]).action
    errors = [np.abs(each(x, [1]).action - exact).mean() for each in (neural, SCBFFilter(blind, problem))]
    assert errors[0] < 0.6 * errors[1]
