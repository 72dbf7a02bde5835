"""The goals' numerical parts, on exact functions."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from sklearn_cas4dl.goals._calibration.smc import Population, converge
from sklearn_cas4dl.goals._exceedance.importance import ImportanceDensity
from sklearn_cas4dl.goals._exceedance.subsets import Subset, subset_simulation
from sklearn_cas4dl.goals._optimum.improvement import log_improvement
from sklearn_cas4dl.goals._space import Space
from sklearn_cas4dl.pools import Domain


@pytest.mark.parametrize("seed", range(3))
def test_importance_sampling_finds_six_rare_regions(seed):
    def score(normal):
        return abs(normal[:, :3]).max(1) - 5.5

    rng = np.random.default_rng(seed)
    top = subset_simulation(score, Subset(rng.normal(size=(512, 5))), rng)
    points, weights = ImportanceDensity.around((1, top.particles)).sample(2**16, rng)
    assert weights @ (score(points) > 0) == pytest.approx(6 * special.ndtr(-5.5), rel=0.15)


def test_tempering_weighs_modes_of_unequal_width(rng):
    centers, widths = np.array([[1.0, 0.5, 0], [-1, -0.5, 0]]), np.array([0.05, 0.1])

    def log_likelihood(normal):
        squares = np.square(normal[:, None] - centers).sum(2)
        return special.logsumexp(-squares / (2 * widths**2), 1)

    chains = [
        Population(log_likelihood, rng.normal(size=(512, 3)), rng).temper(8) for _ in range(4)
    ]
    r_hat, _ = converge(chains)
    masses = (widths**2 / (1 + widths**2)) ** 1.5 * np.exp(-1.25 / (2 * (1 + widths**2)))
    draws = np.vstack([chain.particles for chain in chains])
    assert r_hat < 1.05
    assert np.mean(draws[:, 0] > 0) == pytest.approx(masses[0] / masses.sum(), abs=0.04)
    assert draws[draws[:, 0] < 0, 2].std() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("n_parts", [1, 5])
@pytest.mark.parametrize("n_distinct", [1, 2, 3])
def test_particles_that_collapsed_still_move(n_distinct, n_parts, rng):
    for _ in range(20):
        particles = rng.normal(size=(n_distinct, 4))[rng.integers(n_distinct, size=512)]
        population = Population(lambda normal: np.zeros(len(normal)), particles, rng, power=1)
        population.move(2, n_parts)
        assert np.isfinite(population.particles).all()
        assert len(np.unique(population.particles, axis=0)) > n_distinct


def test_chains_that_each_found_one_mode_give_both_their_shares(rng):
    def log_likelihood(normal):
        return -np.square(abs(normal[:, 0] - 0.2) - 2) / 1e-4

    starts = [side + 0.01 * rng.normal(size=(512, 1)) for side in (-1.8, 2.2)]
    chains = [Population(log_likelihood, x, rng, power=1) for x in starts]
    assert converge(chains)[0] < 1.05
    for chain in chains:
        assert np.mean(chain.particles < 0) == pytest.approx(special.expit(0.8), abs=0.07)


def test_chains_stuck_in_different_modes_do_not_converge(rng):
    def log_likelihood(normal):  # too narrow for any leap to hit
        return -np.square(abs(normal[:, 0]) - 2) / 1e-18

    starts = [side + 1e-9 * rng.normal(size=(64, 1)) for side in (-2, 2)]
    r_hat, n_effective = converge([Population(log_likelihood, x, rng, power=1) for x in starts])
    assert r_hat > 2
    assert n_effective < 2


@pytest.mark.parametrize("gap", [3.0, 0.0, -2.0, -60.0])
def test_log_improvement_against_quadrature(gap):
    scaled = integrate.quad(lambda t: t * np.exp(t * (2 * gap - t) / 8), 0, 40, points=[0.5])[0]
    expected = np.log(scaled) + stats.norm(gap, 2).logpdf(0)
    assert log_improvement(np.array(gap), np.array(4.0)) == pytest.approx(expected, abs=1e-6)


def test_tabulated_inputs_keep_their_tails_levels_and_gaps(rng):
    gapped = stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=True)
    inputs = [stats.lognorm(1), (2, 3), {0.1, 0.7}, range(10**7), stats.poisson(3), gapped]
    space = Space(inputs, Domain(inputs).columns)
    normal = rng.uniform(-6, 6, (3000, 6))
    normal[:, -1] /= 1000
    points, exact = space.from_normal(normal), Domain(inputs).points(special.ndtr(normal))
    np.testing.assert_allclose(points[:, :2], exact[:, :2], rtol=1e-5)
    assert np.array_equal(points[:, 2:], exact[:, 2:])
    usual = exact[abs(normal).max(1) < 4][:50]
    assert space.holds(usual, space.unit_of(usual)).all()
    assert not space.holds(usual + 2, space.unit_of(usual + 2)).any()
