"""Kernels whose parameters are drawn from their posterior, and the chain that draws them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

from sklearn_cas4dl.committee._member import Member
from sklearn_cas4dl.committee.members import LearnedKernel, SampledKernel, StandardKernel
from sklearn_cas4dl.committee.members._sampled_kernel import Draw, PosteriorLoss
from sklearn_cas4dl.gp import Kernel, Observations, Walker, walk
from sklearn_cas4dl.surrogate import Map
from tests.committee.test_members import training_set
from tests.helpers import error, smooth

PLAIN = StandardKernel(Kernel("matern", False, False))


def test_the_chain_finds_the_moments_of_a_badly_scaled_normal(rng):
    mean, std = rng.normal(size=60), np.geomspace(0.01, 1, 60)

    def loss(position):
        scores = (position - mean) / std
        return scores @ scores / 2, scores / std

    path, _ = walk(loss, Walker.at(np.zeros(60)), 6000, rng)
    scores = (np.array(path[2000:]) - mean) / std
    assert_allclose(scores.mean(0), 0, atol=0.25)
    assert_allclose(scores.std(0), 1, atol=0.2)


def test_the_chain_never_stands_where_the_density_is_zero(rng):
    def loss(position):
        return position @ position / 2 if position[0] > 0 else np.inf, position

    path, _ = walk(loss, Walker.at(np.ones(20)), 3000, rng)
    assert np.min(path, axis=0)[0] > 0
    assert np.mean(path, axis=0)[0] == pytest.approx(stats.halfnorm.mean(), abs=0.2)


@pytest.mark.parametrize("is_skewed", [False, True])
def test_the_posterior_s_gradient_matches_finite_differences(rng, is_skewed):
    X = rng.uniform(-1, 1, (25, 3))
    Y = np.column_stack([X[:, 2] ** 2, smooth(X)])[:, : 2 - is_skewed]
    counts = np.ones(1) if is_skewed else np.array([1.0, 0.4])
    loss = PosteriorLoss(Observations(X, Y, rng.uniform(0.5, 2, 25)), counts, is_skewed)
    scores = rng.normal(0, 0.7, len(loss.prior.mean))
    assert_allclose(loss(scores)[1], approx_fprime(scores, lambda z: loss(z)[0], 1e-7), atol=1e-3)


def test_the_loss_is_the_density_of_the_outputs_under_the_draw_that_predicts(rng):
    X = rng.uniform(-1, 1, (20, 3))
    Y = stats.rankdata(smooth(X))[:, None] ** 2.0
    seen = Observations(X, (Y - Y.min()) / np.ptp(Y), np.ones(20))
    loss, gaps = PosteriorLoss(seen, np.ones(1), True), []
    for scores in rng.normal(size=(4, len(loss.prior.mean))):
        draw = Draw.of(seen, loss.prior.parameters(scores), True).model
        logs = np.log(np.abs(seen.Y[:, 0] - draw.to_output.offset))
        K = Matern(nu=2.5)(draw.process.embedding(X)) + draw.process.nugget * np.eye(20)
        centered = logs - logs.mean()
        amplitude = centered @ np.linalg.solve(K, centered) / 20
        density = stats.multivariate_normal.logpdf(centered, cov=amplitude * K) - logs.sum()
        gaps.append(loss(scores)[0] + density + stats.norm.logpdf(scores).sum())
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("model", [SampledKernel(0), LearnedKernel(0)])
def test_it_finds_a_ridge_that_length_scales_cannot(rng, model):
    X = rng.uniform(-1, 1, (400, 6))
    y = np.abs(X @ [1, -1, 1, 0.5, -0.5, 1])
    fits = [each.fitted(training_set(X[:100], y[:100]), 1.0) for each in (model, PLAIN)]
    sampled, plain = (error(fit.model.piece(X[100:])[:, 0], y[100:]) for fit in fits)
    assert sampled < plain / 3


@pytest.mark.parametrize("side", [1, -1])
def test_a_limit_is_found_on_either_side_of_an_output_that_changes_sign(rng, side):
    X = rng.uniform(-1, 1, (330, 6))
    y = side * (np.exp(X @ [0.7, -0.6, 0.5, 0.4, -0.3, 0.3]) - 1)
    fits = [m.fitted(training_set(X[:30], y[:30]), 1.0) for m in (SampledKernel(0, True), PLAIN)]
    skewed, plain = (error(fit.model.piece(X[30:])[:, 0], y[30:]) for fit in fits)
    assert skewed < plain / 2
    assert_allclose([d.to_output.offset for d in fits[0].model.draws], -side, atol=0.15)


@pytest.mark.parametrize("is_skewed", [False, True])
def test_rows_that_are_all_equal_are_survived(rng, is_skewed):
    X = rng.uniform(-1, 1, (8, 2))
    data = replace(training_set(X, np.append(np.full(7, 3.0), 4.0)), n_earlier=6)
    member = Member("", SampledKernel(0, is_skewed), Map()).trained(data, 1.0)
    assert_allclose(member.held_out.errors[:, 0], [0, 1], atol=1e-9)


@pytest.mark.parametrize("n_outputs", [1, 7])
def test_the_variance_is_the_diagonal_of_a_covariance(rng, n_outputs):
    X, new = rng.uniform(-1, 1, (2, 30, 3))
    Y = np.exp(np.outer(smooth(X), np.linspace(1, 0.2, n_outputs)))
    posterior = SampledKernel(0, n_outputs == 1).fitted(training_set(X, Y), 1.0).model.posterior
    covariance = posterior.covariance(new)
    assert_allclose(covariance.diagonal(), posterior.variance(new), rtol=1e-4)
    assert np.linalg.eigvalsh(covariance).min() > -1e-6 * covariance.max()
