"""A calibration's answer as it leaves the package: the report, the displays and the two CSVs."""

import copy
import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, make_pool, save
from sklearn_cas4dl.cli import main
from sklearn_cas4dl.goals import Calibration
from sklearn_cas4dl.plotting import CalibrationDisplay, CalibrationFitDisplay
from sklearn_cas4dl.report import verdict

# The simulator is linear and the noise known, so least squares gives the posterior.
INPUTS = {"level": (-3, 3), "@slope": (-3, 3)}
TIMES = np.array([0.5, 0.1, 0.2, 0.9, 1.4, 2.0])
DESIGNS = {
    "near": np.column_stack([np.ones(6), TIMES]),
    "=far": np.column_stack([np.full(6, 0.5), -(TIMES**2)]),
    "total": np.array([[2.0, 1.0]]),
}
NOISE = 0.1
UNITS = {"level": "m", "near": "m", "=far": "+kPa", "total": "l"}
STUDY = f"""
command = ["true"]
runs = 18
[inputs]
level = [-3, 3]
"@slope" = [-3, 3]
[outputs]
near = {{ column = 2, x = "time", at = {TIMES.tolist()}, unit = "m" }}
"=far" = {{ column = 3, x = "time", at = {TIMES.tolist()}, unit = "+kPa" }}
total = {{ after = "total", unit = "l" }}
"""
GOAL = '[goal]\nkind = "calibration"\nobserved = { total = 1 }'


def simulate(X):
    results = {name: np.asarray(X) @ design.T for name, design in DESIGNS.items()}
    return results | {"total": results["total"][:, 0]}


def least_squares():
    """Return a row an observation, with the closed form's fit and its standard deviation."""
    names = [name for name, design in DESIGNS.items() for _ in design]
    table = pd.DataFrame({"output": names, "time": [*TIMES, *TIMES, np.nan]})
    design = np.vstack(list(DESIGNS.values()))
    table["observed"] = design @ [0.7, -0.4] + np.random.default_rng(0).normal(0, NOISE, 13)
    table.loc[8, "observed"] = np.nan
    seen = table.observed.notna()
    covariance = NOISE**2 * np.linalg.inv(design[seen].T @ design[seen])
    best = np.linalg.lstsq(design[seen], table.observed[seen])[0]
    table["fitted"] = design @ best
    table["deviation"] = np.sqrt(np.diag(design @ covariance @ design.T))
    return table, stats.norm(best, np.sqrt(covariance.diagonal()))


TABLE, POSTERIOR = least_squares()
SEEN = TABLE.dropna(subset="observed")


@pytest.fixture(scope="module")
def model():
    curves = TABLE.set_index("time").groupby("output")["observed"]
    observed = {name: curves.get_group(name) for name in ("near", "=far")}
    observed["total"] = TABLE.observed.iloc[-1]
    goal = Calibration(observed, NOISE, inputs=INPUTS)
    settings = {"oracle": simulate, "goal": goal, "n_samples": [18], "random_state": 0}
    return CAS4DLRegressor(Ridge(1e-9), **settings).fit(make_pool(INPUTS, 256, random_state=0))


def with_answer(model, **changes):
    changed = copy.copy(model)
    changed.answer_ = replace(model.answer_, **changes)
    return changed


@pytest.fixture
def status(tmp_path, capsys):
    def status(option, goal=GOAL, model=None, code=0):
        (tmp_path / "study.toml").write_text(STUDY + goal)
        if model is not None:
            save(model, tmp_path / "study.cas4dl")
        assert main(["status", str(tmp_path / "study.toml"), option]) == code
        printed, remarks = capsys.readouterr()
        return remarks if code else pd.read_csv(io.StringIO(printed))

    return status


def test_the_draws_leave_as_csv(model, status):
    draws = status("--draws", model=model)
    assert list(draws) == ["level", "'@slope"]
    assert_allclose(draws, model.answer_.draws, rtol=1e-12)
    assert_allclose(draws.std(), POSTERIOR.std(), rtol=0.1)


def test_the_residuals_leave_as_csv_and_text_stays_text(model, status):
    fit = status("--residuals", model=model)
    assert fit.output.tolist() == ["near"] * 6 + ["'=far"] * 5 + ["total"]
    assert fit.unit.unique().tolist() == ["m", "'+kPa", "l"]
    fit["output"] = fit.output.str.removeprefix("'")
    both = fit.merge(SEEN, on=["output", "time"], suffixes=("", "_true"))
    assert len(both) == 12
    assert_allclose(both.observed, both.observed_true)
    assert_allclose((both.fitted - both.fitted_true) / both.deviation, 0, atol=0.2)
    assert_allclose(both.high - both.low, 2 * 1.96 * both.deviation, rtol=0.2)
    assert_allclose(fit.residual, fit.observed - fit.fitted)
    assert_allclose(fit.residual_over_noise, fit.residual / NOISE)


@pytest.mark.parametrize("option", ["--draws", "--residuals"])
@pytest.mark.parametrize(
    ("goal", "words"),
    [
        ("", "has no [goal]"),
        ('[goal]\nkind = "optimum"', "study.toml is optimum"),
        (GOAL, "Do `cas4dl run` first"),
    ],
)
def test_without_a_calibration_the_cause_is_named(status, option, goal, words):
    assert words in status(option, goal, code=2)


def test_a_model_from_before_the_calibration_is_refused(status):
    X = make_pool(INPUTS, 8, random_state=0)
    plain = CAS4DLRegressor(Ridge()).tell(X, simulate(X))
    assert "holds no calibration yet" in status("--draws", model=plain, code=2)


def test_each_sensor_is_drawn_over_its_own_axis(model):
    axes = CalibrationFitDisplay.from_estimator(model, units=UNITS, ax=Figure()).ax_
    assert [ax.get_ylabel() for ax in axes[0]] == ["near [m]", "=far [+kPa]"]
    assert [ax.get_ylabel() for ax in axes[1]] == ["Residual [m]", "Residual [+kPa]"]
    assert [ax.get_xlabel() for ax in axes[1]] == ["time", "time"]
    assert [tick.get_text() for tick in axes[3, 0].get_xticklabels()] == ["total"]

    far = SEEN[SEEN.output == "=far"].sort_values("time")
    values, residuals = axes[:2, 1]
    assert_allclose(values.lines[0].get_xydata(), far[["time", "observed"]])
    assert_allclose(residuals.lines[0].get_ydata(), far.observed - far.fitted, atol=0.02)
    band = values.collections[0].get_paths()[0].vertices
    widths = [np.ptp(band[band[:, 0] == time, 1]) for time in far.time]
    assert_allclose(widths, 2 * 1.96 * far.deviation, rtol=0.2)


def test_two_axes_take_all_the_sensors(model):
    axes = Figure().subplots(2)
    CalibrationFitDisplay.from_estimator(model, ax=axes)
    assert [text.get_text().strip() for text in axes[0].get_legend().texts] == list(DESIGNS)


def test_a_chosen_curve_may_run_over_dates(model):
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(TIMES, "D")
    display = CalibrationFitDisplay.from_estimator(
        model, ["near"], grids={"near": ("date", days)}, ax=Figure()
    )
    assert display.ax_.shape == (2, 1)
    assert (display.ax_[0, 0].lines[0].get_xdata() == days.round("ms").sort_values()).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outputs": ["nera"]}, "outputs names 'nera'"),
        ({"grids": {"nera": ("t", TIMES)}}, "grids names 'nera'"),
        ({"grids": {"near": ("t", [1, 2])}}, "for 6 numbers"),
    ],
)
def test_a_wrong_name_or_axis_is_refused(model, options, words):
    with pytest.raises(ValueError, match=words):
        CalibrationFitDisplay.from_estimator(model, **options)


def test_an_answer_without_a_stored_fit_is_predicted(model):
    earlier = with_answer(model, fit=None)
    near = CalibrationFitDisplay.from_estimator(earlier, ax=Figure()).sensors[0]
    expected = SEEN[SEEN.output == "near"].sort_values("time")
    assert_allclose(near.fitted, expected.fitted, atol=0.02)


def test_the_words_give_the_intervals_and_the_chi_square_with_its_count(model):
    text = "\n".join(verdict(model, UNITS))
    ends = re.search(r"level: .* m; 95% interval (\S+) to (\S+)", text).groups()
    assert_allclose(np.float64(ends), np.array(POSTERIOR.interval(0.95))[:, 0], atol=0.02)
    assert "mean ± one standard deviation" in text
    chi_square = re.search(r"Chi-square of the best fit: (\S+) for 12 observations", text)[1]
    least = np.square((SEEN.observed - SEEN.fitted) / NOISE).sum()
    assert float(chi_square) == pytest.approx(least, abs=0.15)


@pytest.mark.parametrize(
    ("changes", "grade"),
    [
        ({}, "good"),
        ({"chi_square": 30.0}, "fair"),
        ({"chi_square": 90.0, "warnings": ["No input fits."]}, "poor"),
        ({"warnings": ["The chains differ."]}, "doubtful"),
    ],
)
def test_the_answer_is_graded_by_its_fit_and_its_warnings(model, changes, grade):
    assert f"The answer is graded {grade}." in " ".join(verdict(with_answer(model, **changes)))


def test_an_estimate_that_rests_on_its_range_is_named(model):
    assert not re.search("pin down|at the edge", " ".join(verdict(model)))
    even = np.linspace(0, 1, 2048)
    points = np.column_stack([6 * even - 3, 3 - 0.01 * even])
    text = " ".join(verdict(with_answer(model, points=points)))
    assert "do not pin down level:" in text
    assert "posterior of @slope lies at the edge" in text


def test_many_single_numbers_all_keep_their_names():
    names = [f"well {k}" for k in range(30)]
    values = np.arange(30.0)
    display = CalibrationFitDisplay(values, np.ones(30), values[None], np.arange(30), names)
    axes = display.plot(Figure()).ax_[1::2].ravel()[:3]
    assert [tick.get_text() for ax in axes for tick in ax.get_xticklabels()] == names


def test_the_corner_plot_has_logarithmic_axes_where_asked():
    draws = np.exp(np.random.default_rng(0).normal(size=(100, 2)))
    axes = CalibrationDisplay(draws, ["a", "b"], logarithmic=[True, False]).plot(Figure()).ax_
    assert (axes[1, 0].get_xscale(), axes[1, 0].get_yscale()) == ("log", "linear")
    assert sum(bar.get_height() for bar in axes[0, 0].patches) == 100
