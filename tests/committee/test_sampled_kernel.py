"""Kernels whose parameters are drawn from their posterior, and the chain that draws them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

from sklearn_cas4dl.committee._member import Member
from sklearn_cas4dl.committee.members import SampledKernel, StandardKernel
from sklearn_cas4dl.committee.members._sampled_kernel import Draw, sampled_family
from sklearn_cas4dl.gp import Loss, Observations, StandardProcess
from sklearn_cas4dl.surrogate import Map
from tests.committee.test_members import training_set
from tests.helpers import error, smooth

pytestmark = pytest.mark.full_training

PLAIN = StandardKernel(StandardProcess("matern"))


def test_the_loss_is_the_density_of_the_outputs_under_the_draw_that_predicts(rng):
    X = rng.uniform(-1, 1, (20, 3))
    Y = stats.rankdata(smooth(X))[:, None] ** 2.0
    seen = Observations(X, (Y - Y.min()) / np.ptp(Y), np.ones(20))
    family, gaps = sampled_family(3), []
    loss = Loss(family, seen, is_skewed=True)
    for scores in rng.normal(size=(4, len(loss.prior.mean))):
        theta = loss.prior.mean + loss.prior.std * scores
        draw = Draw.train_skewed(family, theta, seen).model
        logs = np.log(np.abs(seen.Y[:, 0] - draw.to_output.offset))
        K = Matern(nu=2.5)(draw.process.embedding(X)) + draw.process.nugget * np.eye(20)
        centered = logs - logs.mean()
        amplitude = centered @ np.linalg.solve(K, centered) / 20
        density = stats.multivariate_normal.logpdf(centered, cov=amplitude * K) - logs.sum()
        gaps.append(loss.evaluate(theta).value + density + stats.norm.logpdf(scores).sum())
    assert np.ptp(gaps) < 1e-5


def test_it_finds_a_ridge_that_length_scales_cannot(rng):
    X = rng.uniform(-1, 1, (400, 6))
    y = np.abs(X @ [1, -1, 1, 0.5, -0.5, 1])
    fits = [each.fit(training_set(X[:100], y[:100]), 1.0) for each in (SampledKernel(0), PLAIN)]
    sampled, plain = (error(fit.model.piece(X[100:])[:, 0], y[100:]) for fit in fits)
    assert sampled < plain / 3


@pytest.mark.parametrize("side", [1, -1])
def test_a_limit_is_found_on_either_side_of_an_output_that_changes_sign(rng, side):
    X = rng.uniform(-1, 1, (330, 6))
    y = side * (np.exp(X @ [0.7, -0.6, 0.5, 0.4, -0.3, 0.3]) - 1)
    fits = [m.fit(training_set(X[:30], y[:30]), 1.0) for m in (SampledKernel(0, True), PLAIN)]
    skewed, plain = (error(fit.model.piece(X[30:])[:, 0], y[30:]) for fit in fits)
    assert skewed < plain / 2
    assert_allclose([d.to_output.offset for d in fits[0].model.draws], -side, atol=0.15)


@pytest.mark.parametrize("is_skewed", [False, True])
def test_rows_that_are_all_equal_are_survived(rng, is_skewed):
    X = rng.uniform(-1, 1, (8, 2))
    data = replace(training_set(X, np.append(np.full(7, 3.0), 4.0)), n_earlier=6)
    member = Member("", SampledKernel(0, is_skewed), Map()).retrain(data, 1.0)
    assert_allclose(member.held_out.errors[:, 0], [0, 1], atol=1e-9)


@pytest.mark.parametrize("n_outputs", [1, 7])
def test_the_variance_is_the_diagonal_of_a_covariance(rng, n_outputs):
    X, new = rng.uniform(-1, 1, (2, 30, 3))
    Y = np.exp(np.outer(smooth(X), np.linspace(1, 0.2, n_outputs)))
    posterior = SampledKernel(0, n_outputs == 1).fit(training_set(X, Y), 1.0).model.posterior
    covariance = posterior.covariance(new)
    assert_allclose(covariance.diagonal(), posterior.variance(new), rtol=1e-4)
    assert np.linalg.eigvalsh(covariance).min() > -1e-6 * covariance.max()
