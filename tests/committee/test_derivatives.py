"""Learning from derivatives: the kernel, the networks' rows, the learners and the sampling."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.polynomial import legendre
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import (
    CAS4DLRegressor,
    ChristoffelSampler,
    CommitteeRegressor,
    DNNRegressor,
    load,
    save,
)
from sklearn_cas4dl.committee import _round
from sklearn_cas4dl.committee._training_set import TrainingSet
from sklearn_cas4dl.committee.members import GradientKernel, Modal, SparsePolynomial
from sklearn_cas4dl.gp import (
    Derivatives,
    FeaturePosterior,
    GradientPosterior,
    Kernel,
    Points,
    SumPosterior,
    wrong_inputs,
)
from sklearn_cas4dl.network import Linearized, Measurements, Perceptron, random_layers
from sklearn_cas4dl.network._activations import ACTIVATIONS
from sklearn_cas4dl.network._jacobian import flatten, unflatten
from sklearn_cas4dl.network._layers import forward
from sklearn_cas4dl.network._slopes import SlopeTangent
from sklearn_cas4dl.sampling import SmoothPrior, choose_batch
from sklearn_cas4dl.sampling._tangent import SLOPE_NOISE, reduce_variance_by_runs
from sklearn_cas4dl.surrogate import correlation
from tests.exports import predict_in_c

pytestmark = pytest.mark.filterwarnings("error:The gradients")


def ridge(X):
    return np.exp(X @ np.linspace(1, 0.3, X.shape[1]) / 2) + np.sin(X[:, 0] * X[:, 1])


def gradient_of(function, X):
    """By complex steps, which are exact to rounding."""
    return np.stack([function(X + 1e-30j * e).imag * 1e30 for e in np.eye(X.shape[1])], -1)


def uniform(n, d, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (n, d))


def error(predict, function, X):
    return np.sqrt(np.mean((predict(X) - function(X)) ** 2)) / function(X).std()


def derivatives_of(function, X, missing=0.3):
    dY = gradient_of(function, X)[:, None]
    return Derivatives.of(np.where(np.random.default_rng(1).random(dY.shape) < missing, np.nan, dY))


def training_set(function, X, missing=0.3):
    n, d = X.shape
    ones, ranks, box = np.ones(n), np.arange(n), np.array([[-1.0] * d, [1.0] * d])
    seen = derivatives_of(function, X, missing)
    rows = X, function(X)[:, None], ones, ranks, ranks, n
    return TrainingSet(*rows, X[:0], ones / n, box, d, derivatives=seen)


@pytest.fixture
def only(monkeypatch):
    """Keep the committee to some kinds of member."""
    return lambda *kinds: monkeypatch.setattr(_round, "KINDS", list(kinds))


# Thinning


@pytest.mark.parametrize("most", [4, 25, 50])
def test_thinned_derivatives_are_true_ones_in_many_directions(most):
    X = uniform(10, 12)
    thinned = derivatives_of(ridge, X).thinned(most)
    assert most / 2 < len(thinned) <= most and (np.diff(thinned.rows) >= 0).all()
    true = (gradient_of(ridge, X)[thinned.rows] * thinned.directions).sum(1)
    assert_allclose(thinned.slopes[:, 0], true, atol=1e-12)
    assert len(np.unique(thinned.axes)) > most // 10


def test_the_leading_direction_of_a_ridge_is_its_axis():
    X, axis = uniform(6, 3), np.array([0.6, 0.0, -0.8])
    seen = derivatives_of(lambda X: np.sin(X @ axis), X, missing=0)
    assert_allclose(abs(seen.leading_directions(3, 1)[:, 0] @ axis), 1)


# The networks


def network_rows(n_points, sizes, rng):
    X = uniform(n_points, sizes[0])
    functions = [ridge, lambda X: X[:, 0] ** 2][: sizes[-1]]
    Y, weights = np.column_stack([f(X) for f in functions]), rng.uniform(0.5, 2, n_points)
    rows = Measurements.of(Y, weights, [derivatives_of(f, X) for f in functions])
    return X, Y, weights, rows, random_layers(sizes, True, None, rng)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_networks_rows_have_autograds_jacobian(activation, rng):
    X, _, _, rows, layers = network_rows(4, [3, 5, 4, 2], rng)
    shapes, theta = [layer.shape for layer in layers], torch.tensor(flatten(layers))
    tensors, points = rows.converted(torch.tensor), torch.tensor(X)

    def by_autograd(theta):
        network = partial(forward, unflatten(theta, shapes), activation)
        at = points[rows.points].requires_grad_()
        values = (network(at) * tensors.units).sum(1)
        slopes = torch.autograd.grad(values.sum(), at, create_graph=True)[0] * tensors.directions
        return torch.cat([values[: rows.n_values], slopes.sum(1)[rows.n_values :]])

    assert_allclose(rows.predicted(layers, activation, X), by_autograd(theta).detach(), atol=1e-12)
    J = torch.autograd.functional.jacobian(by_autograd, theta).numpy() * rows.scales[:, None]
    tangent = SlopeTangent(layers, activation, X, rows, rows.scales)
    assert_allclose(tangent.features([np.ones(len(layer)) for layer in layers]), J, atol=1e-12)
    assert_allclose(tangent.times(theta.numpy()), J @ theta.numpy(), atol=1e-12)
    assert_allclose(tangent.transpose_times(rows.targets), rows.targets @ J, atol=1e-11)


@pytest.mark.parametrize("n_points", [4, 20])
def test_a_network_leaves_out_a_run_as_a_dense_solve_does(n_points, rng):
    X, Y, weights, rows, layers = network_rows(n_points, [2, 4, 2], rng)
    scale, variances = rows.row_scale(0.3), [np.ones(len(layer)) for layer in layers]
    J = SlopeTangent(layers, "tanh", X, rows, scale).features(variances)

    def fit(kept, targets):
        gram = J[kept].T @ J[kept] + 0.01 * np.eye(J.shape[1])
        return np.linalg.solve(gram, J[kept].T @ targets[kept])

    # Choose targets for which these weights are the linearised problem's optimum.
    misses = 0.01 * np.linalg.lstsq(J.T, flatten(layers), rcond=None)[0]
    rows = rows._replace(targets=rows.predicted(layers, "tanh", X) + misses / scale)
    priors = np.concatenate(variances)
    model = Linearized(layers, Perceptron("tanh"), X, weights, 0.01, priors, rows, 0.3)
    is_primal = isinstance(model.base, FeaturePosterior)
    assert is_primal == (n_points == 20)
    targets = misses + J @ flatten(layers)
    expected = [(targets - J @ fit(rows.points != k, targets)) / scale for k in range(n_points)]
    expected = [own[2 * k : 2 * k + 2] for k, own in enumerate(expected)]
    assert_allclose(model.leave_one_out(Y)[0], expected, atol=1e-7)


@pytest.mark.parametrize(
    "settings",
    [
        dict(solver="gauss-newton", max_iter=40),
        dict(solver="lbfgs", max_iter=6),
        dict(solver="adam", max_iter=150, batch_size=6, learning_rate=0.05),
    ],
)
def test_a_network_gains_from_gradients(settings, tmp_path):
    def function(X):
        return 50 * ridge(X / [1, 10, 100, 1, 1, 1])

    X, tests = (uniform(n, 6, n) * [1, 10, 100, 1, 1, 1] for n in (12, 200))
    model = DNNRegressor(12, random_state=0, **settings)
    without = error(model.fit(X, function(X)).predict, function, tests)
    model.fit(X, function(X), dy=gradient_of(function, X))
    assert error(model.predict, function, tests) < without / 2
    save(model, tmp_path / "network.cas4dl")
    loaded = load(tmp_path / "network.cas4dl")
    assert_allclose(loaded.predict(tests, return_std=True), model.predict(tests, return_std=True))


def test_a_network_learns_the_noise_of_its_gradients(rng):
    X = uniform(25, 3)
    dy, weights = gradient_of(ridge, X), []
    for noise in 0, 0.3:
        model = DNNRegressor(12, max_iter=40, random_state=0)
        model.fit(X, ridge(X) + 0.01 * uniform(25, 1, 1)[:, 0], dy=dy + noise * uniform(25, 3, 2))
        weights.append(model.net_.optimizer_.slope_weight)
    assert weights[1] < weights[0] / 10


def test_a_network_sets_wrong_gradients_aside():
    X, model = uniform(15, 3), DNNRegressor(6, max_iter=5, random_state=0)
    without = model.fit(X, ridge(X)).predict(X)
    with pytest.warns(UserWarning, match="by x0, x1, x2 do not fit"):
        model.fit(X, ridge(X), dy=-gradient_of(ridge, X))
    assert_array_equal(model.predict(X), without)


# The check


@pytest.mark.parametrize(
    ("spoil", "wrong"),
    [
        (lambda dy: dy, []),
        (lambda dy: dy * (1 + 0.2 * uniform(30, 6, 1)), []),
        (lambda dy: np.where(uniform(30, 6, 1) < -0.5, np.nan, dy), []),
        (lambda dy: dy * [np.nan, 1, 1, -1, 1, 1], [3]),
        (lambda dy: dy * [1, 1e3, 1, 1, 1, 1], [1]),
        (lambda dy: dy[:, [5, 1, 2, 3, 4, 0]], [0, 5]),
        (lambda dy: dy * [1, 0, 1, 1, 1, 1], [1]),
        (lambda dy: dy * [1, 0, -1, 1, 1, 1], [1, 2]),
        (lambda dy: -dy, range(6)),
        (np.degrees, range(6)),
        (lambda dy: 1e40 * dy, range(6)),
        (lambda dy: 1e-40 * dy, range(6)),
        (np.radians, range(6)),
    ],
)
def test_wrong_gradients_are_named(spoil, wrong):
    X = uniform(30, 6)
    found = wrong_inputs(X, ridge(X), spoil(gradient_of(ridge, X)))
    assert np.flatnonzero(found).tolist() == list(wrong)


@pytest.mark.parametrize("seed", range(4))
def test_right_gradients_survive_jumps_and_noise(seed):
    X = uniform(30, 4, seed)
    for extra in 3.0 * (X[:, 0] > 0.2), uniform(30, 1, 9)[:, 0]:
        assert not wrong_inputs(X, ridge(X) + extra, gradient_of(ridge, X)).any()


def wave(X):
    return np.sin(7 * X[:, 0]) * (3 + X[:, 1])


@pytest.mark.parametrize("seed", range(4))
def test_a_waves_gradients_are_kept_only_if_they_are_right(seed):
    """The trapezoid rule fails on all of these, since the wave turns between the runs."""
    X = uniform(20, 2, seed)
    dy = gradient_of(wave, X)
    assert not wrong_inputs(X, wave(X), dy).any()
    for spoilt in -dy, np.degrees(dy), dy[:, ::-1]:
        assert wrong_inputs(X, wave(X), spoilt)[0]


@pytest.mark.parametrize("seed", range(4))
def test_zeros_are_believed_only_for_an_input_without_effect(seed):
    def function(X):
        return np.sin(2 * X[:, 0]) + X[:, 1] ** 2

    X = uniform(20, 4, seed)
    dy = gradient_of(function, X)
    assert not wrong_inputs(X, function(X), dy).any()
    assert wrong_inputs(X, function(X), dy * [1, 0, 1, 1]).tolist() == [False, True, False, False]
    assert wrong_inputs(X, function(X), 0 * dy)[:2].all()


# The committee


def test_the_committee_learns_a_wave_from_its_gradients(only):
    only(GradientKernel)
    X = uniform(20, 2)
    model = CommitteeRegressor(n_jobs=1, random_state=0).fit(X, wave(X), dy=gradient_of(wave, X))
    assert error(model.predict, wave, 0.8 * uniform(200, 2, 1)) < 0.05


def test_a_polynomial_is_found_from_fewer_runs_than_terms():
    def function(X):
        return X @ np.arange(1.0, 9) + X[:, 0] * X[:, 1] - X[:, 2] ** 2 + X[:, 3] * X[:, 7]

    model, residuals, _ = SparsePolynomial().fit(training_set(function, uniform(9, 8), 0.1), 1)
    assert error(lambda X: model.piece(X)[:, 0], function, uniform(50, 8, 1)) < 1e-9
    assert abs(residuals).max() < 1e-6


@pytest.fixture(scope="module")
def fitted():
    X = uniform(12, 5)
    model = CommitteeRegressor(1, n_jobs=1, random_state=0)
    return model.fit(X, ridge(X), dy=gradient_of(ridge, X))


def test_the_committee_gains_from_gradients(fitted):
    X, tests = uniform(12, 5), uniform(300, 5, 1)
    model = CommitteeRegressor(1, n_jobs=1, random_state=0)
    without = model.fit(X, ridge(X)).predict(tests)
    assert error(fitted.predict, ridge, tests) < error(lambda X: without, ridge, tests) / 3
    assert fitted.gradient_warning_ is None
    assert_array_equal(model.fit(X, ridge(X), dy=np.nan * X).predict(tests), without)
    with pytest.warns(UserWarning, match="by x0, x1, x2, x3, x4 do not fit"):
        model.fit(X, ridge(X), dy=-gradient_of(ridge, X))
    assert_array_equal(model.predict(tests), without)
    assert "x4" in pickle.loads(pickle.dumps(model)).gradient_warning_


def test_it_is_saved_and_exported(fitted, tmp_path):
    tests = uniform(20, 5, 1)
    assert any("gradient kernel" in name and weight for name, weight in fitted.members_[0])
    save(fitted, tmp_path / "model.cas4dl")
    loaded, frozen = load(tmp_path / "model.cas4dl"), fitted.freeze()
    mean, std = fitted.predict(tests, return_std=True)
    assert_allclose(loaded.predict(tests, return_std=True), (mean, std), rtol=1e-6)
    assert loaded.posterior().counts_derivatives
    assert_allclose(predict_in_c(frozen, tests, tmp_path), mean, atol=1e-8)
    points = torch.tensor(tests, requires_grad=True)
    values = fitted.to_torch()(points)
    assert_allclose(values.detach(), mean, atol=1e-8)
    assert_allclose(torch.autograd.grad(values.sum(), points)[0], frozen.gradient(tests), atol=1e-7)


def power_law(X):
    return -3e4 * X[:, 0] ** 1.5 * (-X[:, 1]) ** -0.5 * np.exp(X[:, 2] / 100)


@pytest.mark.parametrize("measure", ["l2", "relative"])
def test_gradients_follow_logarithms_and_pass_categories(measure, only):
    """In the logarithms of this function and of two inputs, it is a plane."""
    only(SparsePolynomial)

    def table(n, seed):
        U = uniform(n, 3, seed)
        X = np.column_stack([1e-3 * 30 ** U[:, 0], -(30 ** U[:, 1]), 100 * U[:, 2]])
        kinds = pd.Categorical(np.arange(n) % 2).rename_categories(["a", "b"])
        frame = pd.DataFrame({"kind": kinds, **dict(zip("uvw", X.T, strict=True))})
        dy = np.column_stack([np.full(n, np.nan), gradient_of(power_law, X)])
        return frame, power_law(X), dy

    (pool, truth, _), (X, y, dy) = table(200, 0), table(5, 1)
    model = CommitteeRegressor(error=measure, n_jobs=1, warm_start=True, random_state=0)
    model.prepare(pool).fit(X, y, dy=dy)
    assert_allclose(model.predict(pool[:50]), truth[:50], rtol=1e-6)


def test_a_baselines_own_gradient_is_taken_off(only):
    only(SparsePolynomial)

    def cheap(X):
        return np.sin(2 * X[:, 0] + X[:, 1] * X[:, 2])

    def function(X):
        return 2 * cheap(X) + X @ [1, 2, 3]

    X = uniform(8, 3)
    model = CommitteeRegressor(baseline=cheap, n_jobs=1, random_state=0)
    model.fit(X, function(X), dy=gradient_of(function, X))
    assert error(model.predict, function, 0.7 * uniform(50, 3, 1)) < 1e-3


def test_a_curve_passes_its_gradients_to_its_modes(only):
    only(Modal, SparsePolynomial)

    def curve(X):
        times = np.linspace(0, 1, 20)
        return np.outer(X @ np.arange(1.0, 9), times) + np.outer(9 * X[:, 0], np.sin(6 * times))

    X = uniform(6, 8)
    model = CommitteeRegressor(n_jobs=1, random_state=0).fit(X, curve(X), dy=gradient_of(curve, X))
    assert error(model.predict, curve, 0.3 * uniform(50, 8, 1)) < 1e-6


def test_a_diverged_adjoint_spoils_nothing(only):
    only(SparsePolynomial)

    def function(X):
        return X @ np.arange(1.0, 9) + X[:, 0] ** 2

    X, model = uniform(7, 8), CommitteeRegressor(n_jobs=1, random_state=0)
    dy = gradient_of(function, X)
    dy[3] *= 1e12
    with pytest.warns(UserWarning, match="at 1 of the runs are far steeper"):
        model.fit(X, function(X), dy=dy)
    assert error(model.predict, function, uniform(50, 8, 1) / 2) < 1e-6


def test_a_curve_with_gradients_at_some_outputs_only_says_so(only):
    only(Modal, SparsePolynomial)
    X, weights = uniform(6, 2), uniform(2, 20, 1)
    dy = np.array([weights.T] * 6)
    dy[:, 5] = np.nan
    with pytest.warns(UserWarning, match="must be known for all of them"):
        CommitteeRegressor(n_jobs=1, random_state=0).fit(X, X @ weights, dy=dy)


@pytest.mark.parametrize("sampling", ["tangent", "christoffel"])
def test_a_study_samples_for_values_and_derivatives(sampling):
    network, pool = DNNRegressor(5, max_iter=12), uniform(100, 3)
    study = CAS4DLRegressor(network, n_samples=[6, 12], sampling=sampling, random_state=0)
    study.set_params(verbose=False).fit(pool, ridge(pool), dy=gradient_of(ridge, pool))
    assert study.estimator_.posterior().counts_derivatives and len(study.X_) == 12
    if sampling == "christoffel":
        sampler, values = study.sampler_, study.estimator_.dictionary(pool)
        assert_allclose(study._study.christoffel(pool), sampler.christoffel_, rtol=1e-5)
        assert np.square(sampler.transform(values)).mean() < 0.9  # the derivatives hold the rest


def test_held_out_runs_give_nothing_away(only):
    """Their gradients change no held-out error, be they unknown."""
    only(GradientKernel)
    X = uniform(12, 2)
    y, dy, errors = ridge(X) - 1, gradient_of(ridge, X), []
    for late in dy, np.where(np.arange(12)[:, None] < 8, dy, np.nan):
        model = CommitteeRegressor(n_jobs=1, warm_start=True, random_state=0).prepare(X)
        model.fit(X[:8], y[:8], dy=dy[:8]).fit(X, y, dy=late)
        errors.append(model._fitted.blocks[0].ensemble.members[0].held_out.errors)
    assert_array_equal(*errors)
    assert not model.posterior().counts_derivatives  # as the latest runs had none
    data = training_set(ridge, X)
    earlier = replace(data, n_earlier=9).earlier()
    assert_array_equal(
        earlier.derivatives.slopes, data.derivatives.slopes[data.derivatives.rows < 9]
    )


def test_gradients_may_start_and_stop_between_warm_starts():
    X = uniform(12, 2)
    y, dy = ridge(X) - 1, gradient_of(ridge, X)
    model = CommitteeRegressor(1, n_jobs=1, warm_start=True, random_state=0).prepare(X)
    model.fit(X[:6], y[:6])
    dy[:7] = np.nan  # so only held-out runs have any
    model.fit(X[:9], y[:9], dy=dy[:9])
    assert "gradient kernel" in dict(model.members_[0])
    assert "gradient kernel" not in dict(model.fit(X, y).members_[0])
    assert_allclose(model.predict(X), y, atol=0.1)


# Sampling


def test_a_batch_is_that_of_dense_conditioning_on_whole_runs(rng):
    n, n_runs, k = 12, 8, 2
    root, measure = rng.normal(size=(n + n_runs * k, 40)), rng.uniform(0.1, 1, n)
    joint = root @ root.T
    noise = np.append(np.full(n, 0.5), SLOPE_NOISE * joint.diagonal()[n:])

    def variance_left(runs):
        rows = [row for run in runs for row in (run, n + k * run, n + k * run + 1)]
        seen = joint[np.ix_(rows, rows)] + np.diag(noise[rows])
        return measure @ np.diag(joint - joint[:, rows] @ np.linalg.solve(seen, joint[rows]))[:n]

    expected = [0]
    for _ in range(4):
        free = [run for run in range(n_runs) if run not in expected]
        expected.append(min(free, key=lambda run: variance_left([*expected, run])))
    assert reduce_variance_by_runs(joint, measure, 0.5, n_runs, 4, 1) == expected[1:]


def test_a_batch_survives_a_covariance_that_is_all_rounding(rng):
    joint = rng.normal(size=(90, 90))
    picks = reduce_variance_by_runs(joint + joint.T, np.ones(30), 0.0, 30, 25, 2)
    assert len(set(picks)) == 25 and min(picks) >= 2


def test_secants_have_the_covariance_of_derivatives():
    X = np.vstack([uniform(6, 2) / 2, [[-1, -1], [1, 1]]])

    class Gaussian(SmoothPrior):
        def covariance(self, X):
            return correlation(X, X, "gaussian")

    posterior = GradientPosterior(Gaussian(X), np.asarray, lambda X: np.array([np.eye(2)] * len(X)))
    seen = Derivatives.of(np.zeros((3, 1, 2)))
    joint = SumPosterior([(2.0, posterior)]).run_covariance(X, 3, 5)
    assert_allclose(
        joint, 2 * Kernel("gaussian").gram(Points(X, seen.directions, seen.rows)).matrix, atol=0.05
    )


def test_the_committees_batch_counts_the_derivatives(fitted, rng):
    pool, posterior = uniform(60, 5, 2), fitted.posterior()
    choose = partial(choose_batch, pool=pool, measure=np.ones(60), pending=pool[:1], n_samples=8)
    counted, plain = choose(posterior, rng=rng), choose(posterior.inner, rng=rng)
    assert len(set(counted)) == 8 and 0 not in counted and set(counted) != set(plain)


def test_the_christoffel_function_sums_over_values_and_derivatives():
    x, measure = legendre.leggauss(40)
    B, dB = np.vander(x, 2), np.column_stack([np.ones(40), np.zeros(40)])[:, :, None]
    sampler = ChristoffelSampler(random_state=0).fit(B, sample_weight=measure, dB=dB)
    assert_allclose(sampler.christoffel_, (1 + (x**2 + 1) * 3 / 4) / 2)  # 1 and x sqrt(3) / 2
    assert sampler.stability(*sampler.sample(400)) == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="dB must be finite, and of shape"):
        sampler.fit(B, dB=dB[:, :, 0])
