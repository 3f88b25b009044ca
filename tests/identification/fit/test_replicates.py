import numpy as np
import pytest
from scipy import optimize, stats

import systems
from scbf.core import ScbfError
from scbf.core._internal import domain
from scbf.envs import SDEVectorEnv
from scbf.identification import NoisePosterior, collect_replicates, identify_replicates


@pytest.mark.parametrize("two_stage", [False, True])
def test_without_noise_the_papers_estimator_is_exact(two_stage):
    true, problem = systems.built_in("ACC", noise=1e-9)
    probed = collect_replicates(
        SDEVectorEnv(true, problem, num_envs=64), points=40, replicates=3, two_stage=two_stage, seed=0
    )
    model = identify_replicates(probed, systems.transitions((true, problem), 300))
    assert np.allclose(model.drift([12, 30], [0.4]), true.drift([12, 30], [0.4]), atol=1e-5)


@pytest.mark.parametrize("replicates", [10, 100])
def test_the_error_is_8_sigma_squared_over_k_dt_n(replicates):
    true, problem = system = systems.named("Nonlinear")
    envs, data = SDEVectorEnv(*system, num_envs=5000), systems.transitions(system, 300)
    x, errors = domain(problem).draw_safe(np.random.default_rng(0), 500), []
    for seed in range(15):
        model = identify_replicates(
            collect_replicates(envs, points=300, replicates=replicates, two_stage=True, seed=seed), data
        )
        errors.append(np.mean((model.drift(x, [0]) - true.drift(x, [0])) ** 2))
    assert np.mean(errors) == pytest.approx(8 * 0.04 / (replicates * 0.01 * 300), rel=4 * (2 / (8 * 30)) ** 0.5)


def test_the_map_sigma_and_its_samples_match_a_numerical_posterior():
    system = systems.scalar()
    data = systems.transitions(system, 30)
    residuals = (data.x_next - data.x - 0.1 * system[0].drift(data.x, data.u)).ravel()

    def log_density(sigma):
        return stats.invgamma.logpdf(sigma, 1) + stats.norm.logpdf(residuals, scale=sigma * 0.1**0.5).sum()

    posterior, grid = NoisePosterior(system[0], data), np.linspace(0.05, 0.8, 800)
    assert posterior.mode[0] == pytest.approx(
        optimize.minimize_scalar(lambda s: -log_density(s), bounds=(0.05, 1)).x, rel=1e-3
    )
    draws = posterior.sample(10_000, seed=0)
    assert draws.mean() == pytest.approx(
        np.average(grid, weights=np.exp(list(map(log_density, grid)))), abs=4 * draws.std() / 100
    )


def test_equal_probes_are_refused():
    with pytest.raises(ScbfError, match="g cannot be told from f"):
        collect_replicates(SDEVectorEnv(*systems.cart()), points=10, replicates=2, probes=[[1], [1]])
