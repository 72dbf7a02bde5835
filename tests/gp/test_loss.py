"""The one loss: its value against SciPy, and its gradient against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import kernels

from sklearn_cas4dl.committee.members._boundary import boundary_family
from sklearn_cas4dl.committee.members._gradient_kernel import gradient_family
from sklearn_cas4dl.committee.members._sampled_kernel import sampled_family
from sklearn_cas4dl.gp import Derivatives, Loss, Observations, StandardProcess
from sklearn_cas4dl.gp._light_family import LOG_AMPLITUDE, LOG_RELATIVE_NOISE, light_family
from sklearn_cas4dl.gp._likelihood import Likelihood
from sklearn_cas4dl.gp._newton import average_information

SIZES = np.array([0.8, 0.5, 0.3])
# Each family, and what its observations have beside values.
FAMILIES = {
    "gaussian": (StandardProcess("gaussian", warped=True).family(3), ""),
    "matern": (StandardProcess("matern").family(3), ""),
    "product": (StandardProcess("gaussian", True, True).family(3), ""),
    "sampled": (sampled_family(3), "columns"),
    "skewed": (sampled_family(3), "skew"),
    "gradient": (gradient_family(SIZES, "matern", False), "derivatives"),
    "gradient, features": (gradient_family(SIZES, "matern", True), "derivatives"),
    "gradient, gaussian": (gradient_family(SIZES, "gaussian", True), "derivatives"),
    "gradient, none given": (gradient_family(SIZES, "matern", True), ""),
    "light": (light_family(3, "gaussian"), "columns slack"),
    "light, derivatives": (
        light_family(3, "matern", log_relative_noise=LOG_RELATIVE_NOISE),
        "columns slack derivatives",
    ),
    "intervals": (light_family(3, "matern", log_amplitude=LOG_AMPLITUDE), "slack sites"),
    "signs": (boundary_family(2, 1), "sites"),
}


def observations_with(parts, rng, n=12):
    k = 2 if "columns" in parts else 1
    seen = Observations(rng.uniform(-1, 1, (n, 3)), rng.random((n, k)), rng.uniform(0.5, 2, n))
    if "derivatives" in parts:
        dY = np.where(rng.random((n, 1, 3)) < 0.3, np.nan, rng.normal(size=(n, k, 3)))
        seen = replace(seen, derivatives=Derivatives.of(dY, rng.normal(size=(n, 3, 3))))
    if "slack" in parts:
        seen = replace(seen, slack=rng.random(n))
    if "sites" in parts:
        seen = replace(seen, known_noise=rng.random(n))
    return seen


def near_the_prior(family, rng):
    """Noise is made large, which keeps rounding out of the finite differences."""
    theta = family.prior.mean + 0.3 * rng.normal(size=len(family.prior.mean))
    for name, value in family.prior.unpack(theta).items():
        if name.endswith(("nugget", "noise")):
            value[...] = -2.0
    return theta


@pytest.mark.parametrize("name", FAMILIES)
def test_the_gradient_matches_finite_differences(rng, name):
    family, parts = FAMILIES[name]
    loss = Loss(family, observations_with(parts, rng), is_skewed="skew" in parts)
    theta = near_the_prior(family, rng)
    steps = 1e-6 * np.eye(len(theta))
    rises = [loss.evaluate(theta + s).value - loss.evaluate(theta - s).value for s in steps]
    gradient = loss.differentiate(loss.evaluate(theta))
    assert_allclose(gradient, np.array(rises) / 2e-6, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_process_that_predicts_is_the_one_that_was_tuned(rng, name):
    family, parts = FAMILIES[name]
    seen, theta = observations_with(parts, rng), near_the_prior(family, rng)
    process = family.condition(theta, seen, np.zeros(seen.Y.shape[1]))
    likelihood = Loss(family, seen).evaluate(theta).likelihood
    assert_allclose(process.coefficients, likelihood.alpha, atol=1e-9)
    new = rng.uniform(-1, 1, (5, 3))
    assert_allclose(process.piece(new), process.mean(new), atol=1e-9)


@pytest.mark.parametrize("name", ["gaussian", "matern", "product"])
def test_the_average_information_is_that_of_a_dense_covariance(rng, name):
    family, _ = FAMILIES[name]
    loss, theta = Loss(family, observations_with("", rng)), near_the_prior(family, rng)

    def covariance(at):
        factor = np.tril(loss.evaluate(at).likelihood.factor)
        return factor @ factor.T

    C, y = covariance(theta), loss.targets[:, 0]
    alpha = np.linalg.solve(C, y)
    changes = approx_fprime(theta, lambda at: covariance(at) @ alpha, 1e-7)
    # The amplitude is one more hyperparameter, which is then eliminated.
    changes = np.column_stack([changes, y])
    whole = changes.T @ np.linalg.solve(C, changes) / (2 * y @ alpha / len(y))
    expected = whole[:-1, :-1] - np.outer(whole[-1, :-1], whole[-1, :-1]) / whole[-1, -1]
    assert_allclose(average_information(loss, loss.evaluate(theta)), expected, atol=1e-3)


def test_likelihood_is_the_normal_density_at_the_likeliest_amplitudes(rng):
    U, Y, noise = rng.normal(size=(12, 2)), rng.normal(size=(12, 2)), rng.uniform(0.1, 1, 12)
    counts, K = np.array([2.0, 0.5]), kernels.Matern(nu=2.5)(U)
    likelihood = Likelihood.of(K, noise, Y, counts)
    covariance = K + np.diag(noise)

    def loss(amplitudes):
        pairs = zip(Y.T, amplitudes, strict=True)
        return -counts @ [stats.multivariate_normal(cov=a * covariance).logpdf(y) for y, a in pairs]

    constant = counts.sum() * len(U) / 2 * np.log(2 * np.pi * np.e)
    assert likelihood.loss + constant == pytest.approx(loss(likelihood.amplitudes))
    assert_allclose(approx_fprime(likelihood.amplitudes, loss), 0, atol=1e-5)
    assert Likelihood.of(K, noise, Y, counts, 3.0).loss + constant == pytest.approx(loss([3, 3]))
    assert Likelihood.of(-covariance, noise, Y, counts) is None
