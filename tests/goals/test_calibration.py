"""Calibration against closed forms, with known and unknown noise, and the checks of its answer."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, load, make_pool, save
from sklearn_cas4dl.cli import main
from sklearn_cas4dl.goals import Calibration, Evidence
from sklearn_cas4dl.goals._calibration.misfit import warp_lengths
from sklearn_cas4dl.goals._calibration.observations import ObservedData
from sklearn_cas4dl.plotting import CalibrationDisplay, CalibrationFitDisplay
from sklearn_cas4dl.tables import Columns, Outputs
from sklearn_cas4dl.transforms import LogTail
from tests.helpers import Counting

BOX = [(-3, 3)] * 2
TIMES = np.linspace(-1, 1, 16)
LINE = np.column_stack([np.ones(16), 0.5 + TIMES])
TRUTH = np.array([0.7, -0.4])
ERRORS = np.random.default_rng(0).normal(size=(2, 16))
OBSERVED = LINE @ TRUTH + 0.1 * ERRORS[0]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning")


def line(X):
    return np.asarray(X) @ LINE.T


def study(goal, oracle=line, **settings):
    settings = {"n_samples": [12, 18], "random_state": 0} | settings
    return CAS4DLRegressor(Ridge(1e-9), oracle=oracle, goal=goal, **settings)


def aim_after(goal, X, simulate=line, dy=None):
    """Ask the goal about these runs, as the loop does."""
    Y, pool = simulate(X), make_pool(goal.inputs, 256, random_state=0)
    outputs, rng = Outputs(Y.shape[1:], None), np.random.default_rng(0)
    evidence = Evidence(X, Y, pool, np.ones(256), Columns.of(pool), outputs, rng, dy=dy)
    return goal.aim(evidence)


def spread_runs(size=16):
    return make_pool(BOX, size, random_state=1)


def regression(design, observed):
    """Under flat priors, the coefficients have Student's law and the noise's precision a gamma."""
    best, (squares,), *_ = np.linalg.lstsq(design, observed)
    freedom = len(observed) - design.shape[1]
    scales = np.sqrt(np.linalg.inv(design.T @ design).diagonal() * squares / freedom)
    return stats.t(freedom, best, scales), stats.gengamma(freedom / 2, -2, 0, np.sqrt(squares / 2))


def assert_follow(draws, law):
    draws = np.asarray(draws)
    assert (abs(draws.mean(0) - law.mean()) < 0.12 * law.std()).all()
    np.testing.assert_allclose(draws.std(0), law.std(), rtol=0.1)


def test_known_noise_and_a_normal_prior_give_the_conjugate_posterior():
    noise, prior = np.linspace(0.1, 0.4, 16), np.array([0.2, 1.0])
    weighted = LINE.T / noise**2
    covariance = np.linalg.inv(np.diag(prior**-2) + weighted @ LINE)
    goal = Calibration(OBSERVED, noise, inputs=[stats.norm(0, std) for std in prior])
    answer = aim_after(goal, make_pool(goal.inputs, 16, random_state=1)).answer
    mean, std = covariance @ weighted @ OBSERVED, np.sqrt(covariance.diagonal())
    assert_follow(answer.draws, stats.norm(mean, std))
    assert answer.noise is None
    assert answer.warnings == []


def test_unknown_noise_gives_students_posterior_and_the_study_resumes(tmp_path):
    goal, pool = Calibration(OBSERVED, None, inputs=BOX), make_pool(BOX, 256, random_state=0)
    model = study(goal, n_samples=40, target_error=0.1, journal=tmp_path / "runs").fit(pool)
    answer, (inputs, noise) = model.answer_, regression(LINE, OBSERVED)
    assert_follow(answer.draws, inputs)
    assert_follow(answer.noise, noise)
    # A draw's noise belongs to it: it is larger where the inputs fit worse.
    squares = np.square(line(answer.draws) - OBSERVED).sum(1)
    assert stats.kstest(squares / answer.noise**2, stats.chi2(16).cdf).pvalue > 1e-3
    assert (model.stop_reason_, answer.warnings) == ("target_error", [])
    assert np.array_equal(answer.chains["noise"].ravel(), answer.noise)
    assert CalibrationDisplay.from_estimator(model).names == ["x0", "x1", "noise"]
    assert CalibrationFitDisplay.from_estimator(model).noise == pytest.approx(noise.median(), 0.05)
    resumed = model.set_params(oracle=(oracle := Counting(line)), keep_runs=True).fit(pool)
    assert not oracle.batches
    assert_follow(resumed.answer_.noise, noise)


def test_each_named_output_has_its_own_level_through_propose_tell_and_a_file(tmp_path):
    def simulate(X):
        slow, fast = np.outer(X.a, LINE[:, 1]), 1e4 * np.outer(X.b, LINE[:, 1])
        return {"slow": slow, "idle": X.a, "fast": fast, "gauge": X.c}

    observed = {
        "fast": 1e4 * LINE[:, 1] + 3e3 * ERRORS[1],
        "gauge": 0.5,
        "slow": LINE[:, 1] + 0.02 * ERRORS[0],
    }
    inputs = dict.fromkeys("abc", (-3, 3))
    goal = Calibration(observed, {"slow": None, "fast": "unknown", "gauge": 0.2}, inputs=inputs)
    model, pool = study(goal, None), make_pool(inputs, 256, random_state=0)
    X = model.propose(pool, 14)
    save(model.tell(X, simulate(X)), tmp_path / "model")
    loaded = load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.answer_.noise, model.answer_.noise)
    X = loaded.propose(pool, 6)
    answer = loaded.tell(X, simulate(X)).answer_
    assert set(answer.noise) == {"slow", "fast"}
    for name, output, gain in ("a", "slow", 1), ("b", "fast", 1e4):
        slope, noise = regression(gain * LINE[:, [1]], observed[output])
        assert_follow(answer.draws[[name]], slope)
        assert_follow(answer.noise[output], noise)
    assert_follow(answer.draws.c, stats.norm(0.5, 0.2))


def test_a_pool_alone_is_reweighted_under_unknown_noise():
    inputs, noise = regression(LINE, OBSERVED)
    box = np.column_stack(inputs.interval(1 - 1e-4))
    pool = make_pool(list(map(tuple, box)), 4096, random_state=0)
    answer = study(Calibration(OBSERVED)).fit(pool).answer_
    assert_follow(answer.draws, inputs)
    assert_follow(answer.noise, noise)


def test_a_penalty_in_place_of_a_result_leaves_the_posterior_alone():
    def simulate(X):
        return np.where(X[:, [0]] < -1.5, 1e300, line(X))

    answer = aim_after(Calibration(OBSERVED, inputs=BOX), spread_runs(32), simulate).answer
    assert_follow(answer.draws, regression(LINE, OBSERVED)[0])


def test_a_wrong_simulator_does_not_pass_for_noise():
    times = np.linspace(-1, 1, 40)
    goal = Calibration(np.sin(4 * times), inputs=BOX)
    (warning,) = aim_after(goal, spread_runs(), lambda X: X @ [times**0, times]).answer.warnings
    assert "neighbouring residuals go together" in warning


def test_as_many_observations_as_inputs_cannot_tell_the_noise():
    answer = aim_after(Calibration(TRUTH, inputs=BOX), spread_runs(), lambda X: X).answer
    assert "too few observations to tell the noise" in answer.warnings[0]
    assert (answer.std > 0.1).all()


def test_latest_runs_that_surprise_widen_the_draws_and_warn(rng):
    def rough(X):
        return line(X + 0.1 * np.sin(1e4 * X))

    X = np.vstack([spread_runs(), TRUTH + rng.normal(0, 0.05, (16, 2))])
    answer = aim_after(Calibration(OBSERVED, 0.1, inputs=BOX), X, rough).answer
    assert answer.warnings[0].startswith("The latest runs missed their predictions")
    assert (answer.std > 0.06).all()  # the roughness is 0.07 in each input


def test_a_fit_that_no_run_confirms_is_announced_and_then_tried():
    def two_roots(X):
        return X**2 - 1 + 0.1 * np.sin(3 * (X - 1))

    goal = Calibration([0.0], 0.002, inputs=[stats.norm(0.5, 1)])
    X = np.append([-2.5, -2, 0.99, 1.01, 2.5, 3], np.arange(0, 2.1, 0.25))[:, None]  # none near -1
    aim = aim_after(goal, X, two_roots)
    assert any("no run has confirmed a fit" in warning for warning in aim.answer.warnings)
    assert aim.error == np.inf
    model = study(goal, two_roots, n_samples=[len(X) + more for more in (3, 6, 9, 12)])
    model.fit(make_pool(goal.inputs, 256, random_state=0), X_init=X, y_init=two_roots(X))
    assert abs(two_roots(model.X_[model.X_ < 0])).min() < 0.01
    assert model.answer_.warnings == []


def test_gradients_settle_what_the_values_of_a_few_runs_cannot():
    def bent(X):
        return np.sinh(line(X) / 2)

    def slopes(X):
        return np.cosh(line(X) / 2)[..., None] * LINE / 2

    covariance = 1e-4 * (0.5 + 0.5 * np.eye(16))
    goal = Calibration(bent(TRUTH), covariance, inputs=[(-1.5, 1.5)] * 2)
    X = make_pool(goal.inputs, 16, random_state=1)
    helped, plain = (aim_after(goal, X, bent, dy).answer for dy in (slopes(X), None))
    assert helped.error < plain.error / 5
    precision = slopes(TRUTH).T @ np.linalg.solve(covariance, slopes(TRUTH))
    assert_follow(helped.draws, stats.norm(TRUTH, np.sqrt(np.linalg.inv(precision).diagonal())))


def test_derivatives_follow_the_compression_of_far_runs(rng):
    residuals, slopes = rng.normal(size=(9, 4)), rng.normal(size=(9, 4, 1))
    warp = LogTail(knee=2.0)
    ahead = warp_lengths(warp, residuals + 1e-6 * slopes[..., 0], None)[0]
    behind = warp_lengths(warp, residuals - 1e-6 * slopes[..., 0], None)[0]
    found = warp_lengths(warp, residuals, slopes)[1][..., 0]
    np.testing.assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-8)


NAMED = Outputs((2,), ["near", "far"])
UNNAMED = Outputs((2,))
CURVES = Outputs((4,), ["u[0]", "u[1]", "v[0]", "v[1]"])


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"far": [3.0], "near": [1.0]}),
        pl.DataFrame({"far": [3.0], "near": [1.0]}),
        pd.DataFrame({"reading": [3.0, 1.0]}, index=["far", "near"]),
        np.array([(3.0, 1.0)], dtype=[("far", float), ("near", float)]),
    ],
    ids=["pandas", "polars", "column", "records"],
)
def test_a_table_of_observations_or_noise_is_matched_by_name(table):
    seen = ObservedData(table, table, NAMED)
    assert not seen.differences(np.array([[1.0, 3.0]])).any()
    assert np.array_equal(seen.stds, seen.values)
    assert ObservedData([0, 0], table, NAMED).stds.tolist() == [1, 3]


def test_a_table_holds_curves_or_a_covariance_by_name():
    seen = ObservedData(pd.DataFrame({"v": [3, 4], "u": [1, 2]}), None, CURVES)
    assert not seen.differences(np.array([[1.0, 2, 3, 4]])).any()
    covariance = pd.DataFrame([[9, 1], [1, 4]], index=["far", "near"], columns=["far", "near"])
    assert ObservedData([0, 0], covariance, NAMED).stds == pytest.approx([2, 3])


def test_labels_that_name_no_output_are_refused_after_one_run_which_is_kept():
    def simulate(X):
        sizes.append(len(X))
        return {"near": X[:, 0], "far": X[:, 1]}

    sizes, pool = [], make_pool(BOX, 256, random_state=0)
    observed = pd.DataFrame({"Far": [1.0], "Near": [2.0]})
    model = study(Calibration(observed, 0.1, inputs=BOX), simulate, n_samples=[12], warm_start=True)
    with pytest.raises(ValueError, match=r"such as 'Far', but the outputs are \['near', 'far'\]"):
        model.fit(pool)
    assert sum(sizes) == 1
    model.set_params(goal__observed=observed.rename(columns=str.lower)).fit(pool)
    assert model.answer_.mean == pytest.approx([2, 1], abs=0.02)
    assert sum(sizes) == 12


MISSPELT = pd.DataFrame({"Far": [3.0], "Near": [1.0]})
MISSPELT_COVARIANCE = pd.DataFrame(np.eye(2), ["Far", "Near"], ["Far", "Near"])


@pytest.mark.parametrize(
    ("observed", "noise", "outputs", "message"),
    [
        (pl.DataFrame(MISSPELT.to_dict("list")), 1, NAMED, "observed has labels"),
        (MISSPELT.T, 1, NAMED, "observed has labels"),
        (pd.DataFrame({"V": [3, 4], "U": [1, 2]}), 1, CURVES, "observed has labels"),
        (pd.DataFrame([[3, 1]], columns=["far", 0]), 1, NAMED, "unknown output '0'"),
        (pd.Series([3, 1], index=["far", 0]), 1, NAMED, "unknown output '0'"),
        (MISSPELT, 1, UNNAMED, "have no names"),
        ({"far": 3, "near": 1}, 1, UNNAMED, "have no names"),
        ({"y1": 3, "near": 1}, 1, UNNAMED, "have no names"),
        ([1, 3], MISSPELT, NAMED, "noise has labels"),
        ([1, 3], MISSPELT_COVARIANCE, NAMED, "noise has labels"),
        ([1, 3], MISSPELT_COVARIANCE, UNNAMED, "noise has labels"),
        ({"near": 1}, pd.DataFrame({"far": [2.0]}), NAMED, "no value for .* 'near'"),
        ({"u": [1, 2]}, {"u": [1, 2, 3]}, CURVES, "3 values for 2 observations"),
    ],
)
def test_no_labels_are_dropped_to_take_values_in_order(observed, noise, outputs, message):
    with pytest.raises(ValueError, match=message):
        Calibration(observed, noise).check(Columns.of(LINE), outputs)


@pytest.mark.parametrize(
    ("observed", "outputs"),
    [
        (pd.DataFrame({"reading": [1, 3]}), NAMED),
        (pd.DataFrame({"noon": [1], "dusk": [3]}), Outputs((2,), ["u[0]", "u[1]"])),
        ({"level": [1, 3]}, UNNAMED),
        ({"y1": 3, "y0": 1}, UNNAMED),
    ],
)
def test_labels_that_leave_no_doubt_are_taken(observed, outputs):
    seen = ObservedData(observed, 1, outputs)
    seen.check_labels()
    assert not seen.differences(np.array([[1.0, 3.0]])).any()


def test_noise_in_the_shape_of_a_table_stays_with_its_observations():
    table = pd.DataFrame({"v": [3.0, 4], "u": [1.0, 2]})
    seen = ObservedData(table, table.to_numpy() / 10, CURVES)
    assert seen.stds == pytest.approx(seen.values / 10)


@pytest.mark.parametrize(
    ("observed", "noise", "message"),
    [
        ([1, 2], "unknwon", "Cannot use noise"),
        ([1, 2], [0.1, None], "positive"),
        ([1, 2], {"near": None}, "no value for the observed output 'far'"),
        ([1, 2], {"near": None, "far": np.nan}, "positive"),
        (pd.DataFrame({"far": [1], "time": [2]}), 1, "unknown output 'time'"),
    ],
)
def test_unclear_observations_are_refused(observed, noise, message):
    with pytest.raises(ValueError, match=message):
        ObservedData(observed, noise, NAMED)


STUDY = """command = ["awk", "BEGIN {{ for (t = 0; t < 32; t++) print t, {{{{slope}}}} * t }}"]
runs = 8
[inputs]
slope = [0, 2]
[outputs]
height = {{ column = 2, unit = "mm" }}
[goal]
kind = "calibration"
observed = {{ height = {} }}
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the solver is awk")
@pytest.mark.filterwarnings("default")
def test_a_study_file_infers_the_noise_and_repeats_the_warning(tmp_path, capsys):
    times, path = np.arange(32.0), tmp_path / "study.toml"
    observed = times + np.sin(2.5 * times)  # Neighbours alternate, which no correlation explains.
    path.write_text(STUDY.format(observed.tolist()))
    assert main(["run", str(path)]) == 0
    answer = load(path.with_suffix(".cas4dl")).answer_
    assert_follow(answer.noise["height"], regression(times[:, None], observed)[1])
    capsys.readouterr()
    assert main(["status", str(path)]) == 0
    assert "has a pattern" in capsys.readouterr().out
    assert main(["report", str(path)]) == 0
    page = path.with_suffix(".html").read_text("utf-8")
    assert "has a pattern" in page
    assert f"{answer.noise['height'].std():.3f} mm" in page


@pytest.mark.parametrize("seed", [6, 8])
def test_a_dozen_runs_find_a_mode_beyond_a_kink_and_claim_no_certainty(seed):
    def gauge(X):
        return np.column_stack([abs(X[:, 0] - 0.7) + X[:, 1], X[:, 1] ** 2 + X[:, 1]])

    goal = Calibration([0.7, 0.75], 0.02, inputs=[(0, 1)] * 2)
    model = study(goal, gauge, n_samples=12, random_state=seed)
    with pytest.warns(UserWarning, match="Spend more runs"):
        model.fit(make_pool(goal.inputs, 1024, random_state=0))
    assert np.mean(model.answer_.draws[:, 0] > 0.7) == pytest.approx(0.5, abs=0.2)
