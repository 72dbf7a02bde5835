"""Noise that is correlated along a curve, against dense matrices and sums over a grid."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, load, make_pool, save
from sklearn_cas4dl.goals import Calibration, Evidence
from sklearn_cas4dl.goals._calibration.correlation import SerialCorrelation
from sklearn_cas4dl.goals._calibration.pattern import ResidualPattern, find_correlated
from sklearn_cas4dl.tables import Columns, Outputs

BOX = [(-3, 3)] * 2
TRUTH = np.array([0.7, -0.4])
STEPS = np.arange(120.0)
LINE = np.column_stack([np.ones(120), STEPS / 60 - 1])


def dense(positions, length, share):
    distances = abs(positions[:, None] - positions)
    return share * np.exp(-distances / length) + (1 - share) * np.eye(len(positions))


def errors(positions, length, share, seed=0):
    white = np.random.default_rng(seed).normal(size=len(positions))
    return np.linalg.cholesky(dense(positions, length, share)) @ white


def answer_of(goal, design=LINE, is_final=True):
    """Ask the goal about 16 runs of a linear simulator."""
    X = make_pool(BOX, 16, random_state=1)
    outputs = Outputs((len(design),))
    rng = np.random.default_rng(0)
    evidence = Evidence(X, X @ design.T, X, np.ones(16), Columns.of(X), outputs, rng)
    evidence.is_final = is_final
    return goal.aim(evidence).answer


def posterior_on_a_grid(positions, design, observed, noise):
    """Return the inputs' mean and deviation and the length's mean logarithm, under a flat prior."""
    ticks = (np.arange(16) + 0.5) / 16
    shortest = np.median(np.diff(positions)) / 2
    lengths = shortest * (np.ptp(positions) / shortest) ** ticks
    shares = special.expit(np.interp(ticks, [0, 1], special.logit([0.05, 0.999])))
    freedom = len(observed) - design.shape[1]
    scores = []
    moments = []
    for length, share in product(lengths, shares):
        root = np.linalg.cholesky(dense(positions, length, share))
        white = np.linalg.solve(root, np.column_stack([design, observed]))
        best, (squares,), *_ = np.linalg.lstsq(white[:, :-1], white[:, -1])
        precision = white[:, :-1].T @ white[:, :-1]
        deviance = squares / noise**2 if noise else freedom * np.log(squares)
        variance = noise**2 if noise else squares / (freedom - 2)
        log_volume = np.log(root.diagonal()).sum() + np.linalg.slogdet(precision)[1] / 2
        scores.append(-log_volume - deviance / 2)
        second = best**2 + variance * np.linalg.inv(precision).diagonal()
        moments.append([*best, *second, np.log(length)])
    mean, second, log_length = np.split(special.softmax(scores) @ np.array(moments), [2, 4])
    return mean, np.sqrt(second - mean**2), log_length[0]


def test_whitening_at_uneven_and_repeated_positions_is_that_of_the_dense_matrix(rng):
    positions = np.sort(np.append(rng.exponential(size=30).cumsum(), [4, 4, 1e6]))
    correlation = SerialCorrelation(positions, 3.0, 0.9)
    root = np.linalg.cholesky(dense(positions, 3.0, 0.9))
    values = rng.normal(size=(2, 33))
    np.testing.assert_allclose(correlation.whiten(values), np.linalg.solve(root, values.T).T)
    np.testing.assert_allclose(correlation.colour(values), values @ root.T)
    assert correlation.log_volume == pytest.approx(np.log(root.diagonal()).sum())


@pytest.mark.parametrize("noise", [0.1, None])
def test_the_posterior_averages_over_the_correlations_of_a_curve_with_a_gap(noise):
    observed = LINE @ TRUTH + 0.1 * errors(STEPS, 4, 0.9)
    observed[40:65] = np.nan
    seen = ~np.isnan(observed)
    answer = answer_of(Calibration(observed, noise, inputs=BOX))
    mean, std, log_length = posterior_on_a_grid(STEPS[seen], LINE[seen], observed[seen], noise)
    assert (abs(answer.mean - mean) < 0.15 * std).all()
    np.testing.assert_allclose(answer.std, std, rtol=0.15)
    assert np.log(answer.correlation_lengths["y"]).mean() == pytest.approx(log_length, abs=0.2)

    whitened = answer.fit.whitened
    assert answer.chi_square == pytest.approx(seen.sum(), rel=0.3)
    assert abs(np.corrcoef(whitened[1:], whitened[:-1])[0, 1]) < 0.25
    results = answer.points @ LINE[seen].T
    band = [answer.fit.low, answer.fit.fitted, answer.fit.high]
    np.testing.assert_allclose(band, np.quantile(results, [0.025, 0.5, 0.975], axis=0), atol=1e-3)


@pytest.mark.parametrize(
    ("residuals", "noise"),
    [
        (errors(STEPS, 1, 0), 0.1),
        (errors(STEPS, 1, 0) / 5, 0.1),
        (np.zeros(120), 0.1),
        (errors(STEPS, 4, 0.9), 0.01 * np.eye(120)),
    ],
    ids=["independent", "overstated", "exact", "covariance"],
)
def test_independent_noise_and_a_given_covariance_stay_as_they_are(residuals, noise):
    observed = LINE @ TRUTH + 0.1 * residuals
    answer = answer_of(Calibration(observed, noise, inputs=BOX), is_final=False)
    assert answer.correlation_lengths == {}
    std = 0.1 * np.sqrt(np.linalg.inv(LINE.T @ LINE).diagonal())
    np.testing.assert_allclose(answer.std, std, rtol=0.2)
    best = np.linalg.lstsq(LINE, observed)[0]
    np.testing.assert_allclose(answer.fit.whitened, (observed - LINE @ best) / 0.1, atol=0.1)


def test_a_correlation_does_not_hide_residuals_far_above_a_given_noise():
    observed = LINE @ TRUTH + 0.1 * errors(STEPS, 1, 0) + 0.5 * np.sin(STEPS / 8)
    (warning,) = answer_of(Calibration(observed, 0.1, inputs=BOX)).warnings
    assert warning.startswith("No input was found that can explain")


def test_a_wrong_simulator_under_an_unknown_noise_is_still_announced():
    observed = LINE @ TRUTH + 0.1 * errors(STEPS, 1, 0) + (STEPS / 60 - 1) ** 2
    (warning,) = answer_of(Calibration(observed, inputs=BOX)).warnings
    assert "go together over much of the curve" in warning


def test_the_misfit_of_distant_runs_does_not_pass_for_correlated_noise(rng):
    amounts, rates = rng.uniform(1, 3, (2, 12, 1))
    observed = 2 * np.exp(-STEPS / 30) + 0.001 * errors(STEPS, 1, 0)
    residuals = amounts * np.exp(-rates * STEPS / 60) - observed
    pattern = ResidualPattern(STEPS, residuals, np.full(12, 1 / 12), is_known=False)
    assert not find_correlated([pattern]).any()


def test_each_sensor_has_its_own_correlation_at_its_own_times_which_is_saved(tmp_path, rng):
    def simulate(X):
        return {"drifting": np.outer(X[:, 0], LINE[:, 0]), "steady": np.outer(X[:, 1], LINE[:, 0])}

    times = rng.uniform(0, 1200, 120)  # They are not even in order.
    observed = {
        "drifting": pd.Series(0.1 * errors(times, 40, 0.95), times),
        "steady": 0.1 * errors(STEPS, 1, 0, seed=1),
    }
    goal = Calibration(observed, 0.1, inputs=BOX)
    model = CAS4DLRegressor(Ridge(), oracle=simulate, goal=goal, n_samples=[18], random_state=0)
    save(model.fit(make_pool(BOX, 256, random_state=0)), tmp_path / "model")
    answer = load(tmp_path / "model").answer_
    assert list(answer.correlation_lengths) == ["drifting"]
    low, high = np.quantile(answer.correlation_lengths["drifting"], [0.005, 0.995])
    assert low < 40 < high
    exact = 0.1 / np.sqrt([np.linalg.inv(dense(times, 40, 0.95)).sum(), 120])
    np.testing.assert_allclose(answer.std, exact, rtol=0.25)
    assert answer.fit == model.answer_.fit
