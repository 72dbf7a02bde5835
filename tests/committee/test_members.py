"""The committee's kinds of model, against finite differences and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl.committee._ensemble import Ensemble
from sklearn_cas4dl.committee._member import Member
from sklearn_cas4dl.committee._stacking import stack
from sklearn_cas4dl.committee._training_set import TrainingSet
from sklearn_cas4dl.committee.members import (
    Aligned,
    SparsePolynomial,
    StandardKernel,
    TrendKernel,
)
from sklearn_cas4dl.committee.members._alignment import Motion
from sklearn_cas4dl.committee.members._fields import is_curve
from sklearn_cas4dl.gp import StandardProcess
from sklearn_cas4dl.surrogate import Map
from sklearn_cas4dl.transforms import decompose
from tests.helpers import error

pytestmark = pytest.mark.full_training

TIMES = np.linspace(0, 1, 80)
MOVING = {
    "stretch": lambda s: np.exp(-((np.exp(s)[:, None] * TIMES - 0.4) ** 2) / 0.004),
    "shift": lambda s: np.exp(-((0.5 * s[:, None] + TIMES - 0.5) ** 2) / 0.004),
}


def training_set(X, Y, coordinates=None):
    n, box = len(X), np.outer([-1, 1], np.ones(X.shape[1]))
    ones, ranks = np.ones(n), np.arange(n)
    return TrainingSet(
        X,
        Y.reshape(n, -1),
        ones,
        ranks,
        ranks,
        n,
        X[:0],
        ones / n,
        box,
        X.shape[1],
        None,
        coordinates,
    )


def test_polynomial_recovers_a_sparse_expansion(rng):
    def truth(X):
        return 2 + X[:, 0] ** 3 * X[:, 4] - 0.5 * X[:, 2] ** 4 + X[:, 1]

    X, new = rng.uniform(-1, 1, (60, 6)), rng.uniform(-1, 1, (50, 6))
    polynomial = SparsePolynomial().fit(training_set(X, truth(X)), 1.0).model
    assert_allclose(polynomial.piece(new)[:, 0], truth(new), atol=1e-10)


def test_a_trend_kernel_follows_many_parabolas_from_few_runs(rng):
    X, slopes = rng.uniform(-1, 1, (260, 20)), rng.normal(size=20)
    y = X @ slopes + 0.3 * X**2 @ slopes
    kernel = TrendKernel().fit(training_set(X[:60], y[:60]), 1.0).model
    assert error(kernel.piece(X[60:])[:, 0], y[60:]) < 0.02


def test_a_kernel_does_not_take_fine_ripples_for_noise(rng):
    X = rng.uniform(-1, 1, (400, 1))
    truth = 3 * X[:, 0] ** 2 + 0.5 * np.sin(40 * X[:, 0])
    noisy = truth[:200] + 0.2 * rng.normal(size=200)
    kernel = StandardKernel(StandardProcess("gaussian"))
    piece = kernel.fit(training_set(X[:200], noisy), 1.0).model.piece
    # The ripples alone have a root mean square of 0.35.
    assert np.std(piece(X[200:])[:, 0] - truth[200:]) < 0.15


def test_noise_does_not_hide_that_one_member_is_far_better(rng):
    X = rng.uniform(-1, 1, (400, 2))
    truth = 3 * X[:, 0] + 1.5 * X[:, 0] * X[:, 1]
    data = replace(training_set(X, truth + rng.normal(size=400)), n_earlier=300)
    views = Map(), Map(columns=[0])
    members = [Member("", SparsePolynomial(), view).retrain(data, 1.0) for view in views]
    # The second misses a term of variance 0.25, so with the noise its risk is only a quarter more.
    assert stack(members, data)[0] > 0.9


def test_a_member_spoilt_by_retraining_loses_its_weight(rng):
    X = rng.uniform(-1, 1, (40, 2))
    data = replace(training_set(X, X[:, 0] * X[:, 1] + X[:, 0]), n_earlier=30)
    models = SparsePolynomial(), StandardKernel(StandardProcess("matern"))
    exact, plain = (Member("", model, Map()).retrain(data, 1.0) for model in models)
    spoilt = replace(exact, left_out=rng.normal(size=(40, 1)), claimed=1.0)
    assert stack([exact, plain], data).tolist() == [1, 0]
    assert stack([spoilt, plain], data).tolist() == [0, 1]


@pytest.mark.parametrize("kind", MOVING)
def test_alignment_recovers_the_amounts(rng, kind):
    true = rng.uniform(-0.5, 0.5, 41)
    found, _ = Motion(kind, TIMES).match_to_the_mean(MOVING[kind](true))
    assert_allclose(found, (true - np.median(true)) * (0.5 if kind == "shift" else 1), atol=0.01)


@pytest.mark.parametrize("kind", MOVING)
def test_a_moving_pulse_is_learned_at_positions_in_any_order(rng, kind):
    X, order = rng.uniform(-1, 1, (140, 3)), rng.permutation(len(TIMES))
    Y = ((2 + X[:, 2:]) * MOVING[kind](0.4 * X[:, 0] + 0.1 * X[:, 1] ** 2))[:, order]
    model = Aligned.fresh(0).fit(training_set(X[:40], Y[:40], 5 + 3 * TIMES[order]), 1.0).model
    assert error(model.piece(X[40:]), Y[40:]) < 0.04


def test_unrelated_outputs_are_no_curve(rng):
    assert is_curve(MOVING["shift"](rng.uniform(-0.5, 0.5, 30)), TIMES)
    assert not is_curve(rng.normal(size=(30, len(TIMES))), TIMES)


def test_modes_match_a_dense_weighted_svd(rng):
    root = np.linalg.cholesky(np.eye(60) + 0.4 * (np.eye(60, k=1) + np.eye(60, k=-1)))
    Y = rng.normal(size=(30, 5)) * np.logspace(0, -8, 5) @ rng.normal(size=(5, 60))
    singular = np.linalg.svd((Y - Y.mean(0)) @ root, compute_uv=False)
    modes = decompose(Y, np.ones(30), root @ root.T, 1e-7, None)
    assert_allclose(modes.sizes, singular[:4] / np.linalg.norm(singular), rtol=1e-6)
    assert_allclose(modes.shapes @ root @ root.T @ modes.shapes.T, np.eye(4), atol=1e-7)
    assert_allclose(modes.center + modes.coefficients(Y) @ modes.shapes, Y, atol=1e-6)


def test_sampling_variance_moves_to_where_members_disagree(rng):
    X, new = rng.uniform(-1, 1, (30, 2)), rng.uniform(-1, 1, (200, 2))
    data = training_set(X, np.abs(X[:, 0]) + X[:, 1])
    data = replace(data, reference=new, measure=np.append(np.full(200, 1 / 200), np.zeros(30)))
    kernels = StandardProcess("matern"), StandardProcess("gaussian")
    members = [Member("", StandardKernel(kernel), Map()).retrain(data, 1.0) for kernel in kernels]
    ensemble = Ensemble(members, np.array([0.5, 0.5]), squared_error=1.0)
    own, moved = ensemble.posterior(), ensemble._following_disagreement(data).posterior()
    gaps = (members[0].piece(new) - members[1].piece(new))[:, 0] ** 2
    variance = own.variance(new)
    share = np.minimum(gaps * variance.mean() / gaps.mean(), 7 * variance)
    assert_allclose(moved.variance(new), 0.2 * variance + 0.8 * share, rtol=1e-6)
    assert_allclose(moved.covariance(new).diagonal(), moved.variance(new), rtol=1e-4)
    assert np.linalg.eigvalsh(moved.covariance(new)).min() > -1e-8 * variance.max()
