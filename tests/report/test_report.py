import datetime
import re
import sys
from html import unescape

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import BayesianRidge, LinearRegression

from sklearn_cas4dl import CAS4DLRegressor, make_pool, write_report
from sklearn_cas4dl._core.drawing import Display, axes_for
from sklearn_cas4dl.goals import Aim, ExceedanceAnswer, Goal, Optimum
from sklearn_cas4dl.goals._exceedance.checks import grade_probability
from sklearn_cas4dl.goals._protocol import GoalReport
from sklearn_cas4dl.report import verdict
from sklearn_cas4dl.report._findings import Finding, find, progress, sensitivities
from sklearn_cas4dl.report._html import Picture
from sklearn_cas4dl.report._inputs import InputSpace
from sklearn_cas4dl.report._verdict import describe_bars, describe_trend


def linear_study(oracle, learner=LinearRegression, **settings):
    settings = {"n_samples": [10, 20, 30], "random_state": 0} | settings
    return CAS4DLRegressor(learner(), oracle=oracle, **settings)


class Report:
    """A page's text, and its Matplotlib figures by caption."""

    def __init__(self, path, figures):
        self.html, self.figures = path.read_text("utf-8"), figures
        self.text = unescape(re.sub(r"<[^>]*>", " ", self.html.partition("<body>")[2]))

    def axes(self, words):
        (figure,) = (f for caption, f in self.figures.items() if words in caption)
        return figure.axes


@pytest.fixture
def report(tmp_path, monkeypatch):
    as_url = Picture.as_url

    def write(model, rendered=False, **options):
        figures = {}

        def keep(picture):
            figures[picture.caption] = picture.figure
            return as_url(picture) if rendered else ""

        monkeypatch.setattr(Picture, "as_url", keep)
        write_report(model, tmp_path / "page.html", **options)
        return Report(tmp_path / "page.html", figures)

    return write


def finding(share, noise, n_runs=400):
    results = noise * np.random.default_rng(0).normal(size=(n_runs, 1))
    return Finding("y", [0], share, 100, 1, False, results, 0 * results, 0 * results + 1)


@pytest.mark.parametrize(("noise", "words"), [(1, "bars held"), (2, "did not hold")])
def test_bars_are_judged_by_what_they_covered(noise, words):
    assert words in describe_bars(finding(1, noise))
    expected = 2 * stats.norm.cdf(1.96 / noise) - 1
    assert finding(1, noise).validation.coverage == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize(
    ("share", "noise", "n_runs", "grade"),
    [
        (0.05, 1, 400, "good"),
        (0.26, 1, 400, "fair"),
        (0.4, 1, 400, "poor"),
        (0.4, 1, 5, "poor"),
        (0.05, 2, 400, "doubtful"),
        (0.05, 1, 5, "untested"),
        (np.nan, 1, 5, "unknown"),
    ],
)
def test_the_colour_follows_the_error_over_the_spread(share, noise, n_runs, grade):
    assert finding(share, noise, n_runs).grade == grade


def test_text_table_and_plot_give_one_error_and_one_coverage(pool, report):
    def bowl(X):
        return 50 + X[:, 0] + 0.5 * X[:, 1] ** 2

    model = linear_study(bowl, BayesianRidge, n_samples=[4, 30, 64]).fit(pool)
    mean, std = (model.forecasts_[key][-30:, 0] for key in ("mean", "std"))
    covered = np.mean(np.abs(model.y_[-30:] - mean) <= 1.96 * std)
    page, line = report(model, units={"y": "mm"}), verdict(model, {"y": "mm"})[1]
    assert line.removeprefix("y: ") in page.text
    assert f"{covered:.0%} of the results in the last 30 runs" in line
    assert f"{covered:.0%} in 30 runs" in page.text
    scores = page.axes("against the results")[1]
    assert scores.get_legend().texts[0].get_text().endswith(f"{covered:.0%} in 30 runs")
    assert_allclose(scores.collections[0].get_offsets()[:, 1], (mean - model.y_[-30:]) / std)
    error, share = re.search(r"is (\S+) mm: (\S+)% of its spread", line).groups()
    assert re.search(rf"{error} mm\s+{share}%", page.text)
    true = np.sqrt(np.mean((model.predict(pool) - bowl(pool)) ** 2))
    assert_allclose([float(error), float(share)], [true, 100 * true / bowl(pool).std()], rtol=0.25)


def test_the_error_is_near_the_true_one(pool):
    def crease(X):
        return np.abs(X[:, 0] - X[:, 1] ** 2) + np.sin(5 * X[:, 1])

    model = CAS4DLRegressor(oracle=crease, n_samples=60, random_state=0).fit(pool)
    true = np.sqrt(np.mean((model.predict(pool) - model.oracle(pool)) ** 2))
    assert 1 / 3 < find(model)[0].error / true < 3


def test_the_trend():
    runs = np.array([20, 40, 60, 80])
    helping = "still helping: from 40 to 80 runs, it fell by a factor of 4."
    assert helping in describe_trend(runs, 1 / runs**2, "it")
    assert "helping slowly" in describe_trend(runs, runs**-0.1, "it")
    assert "rose by a factor of 2" in describe_trend(runs, 1.0 * runs, "it")
    assert "do not tell" in describe_trend(runs[:1], runs[:1], "it")


def test_the_trend_counts_the_runs_from_before(pool):
    def bowl(X):
        return (X**2).sum(1)

    model = linear_study(bowl).fit(pool[7:], X_init=pool[:7], y_init=bowl(pool[:7]))
    assert progress(model)[0][-1] == len(model.y_) == 37


def test_a_curve_is_weighted_by_its_variance(pool):
    model = linear_study(lambda X: {"curve": X * [1, 3]}).fit(pool)
    first, total = sensitivities(model, find(model))["curve"]
    assert_allclose([first, total], [[0.1, 0.9]] * 2, atol=0.02)


@pytest.mark.filterwarnings("ignore:A column-vector")
def test_the_inputs_and_the_response_to_the_leading_ones(report):
    inputs = {
        "idle": stats.norm(5, 2),
        "gap": (0.5, 2.5),
        "rate": stats.loguniform(1e-3, 10),
        "metal": ["iron", "tin"],
        "ribs": range(1, 4),
    }

    def plane(X):
        return {"sag": 9 * X.gap + 6 * (X.metal == "tin") + X.rate}

    model = linear_study(plane, BayesianRidge).fit(make_pool(inputs, 512, random_state=0))
    page = report(model, title="Rod", inputs=inputs, units={"gap": "mm", "sag": "m"})
    assert page.text.split()[:4] == ["Rod", "Report", "of", str(datetime.date.today())]
    words = " ".join(page.text.split())
    assert "gap 0.5 to 2.5 mm uniform 1.5 mm rate 0.001 to 10 log-uniform" in words
    assert "norm(5, 2)" in words
    assert "iron, tin levels" in words
    gap, metal, rate = page.axes("responds")
    assert [ax.get_xlabel() for ax in (gap, metal, rate)] == ["gap [mm]", "metal", "rate"]
    assert (gap.get_ylabel(), gap.get_xscale(), rate.get_xscale()) == ("sag [m]", "linear", "log")
    x, y = gap.lines[0].get_data()
    assert_allclose(np.diff(y) / np.diff(x), 9, rtol=1e-3)
    assert [tick.get_text() for tick in metal.get_xticklabels()] == ["iron", "tin"]
    assert_allclose(np.diff(metal.lines[0].get_ydata().astype(float)), 6, rtol=1e-3)


@pytest.mark.parametrize(("high", "is_given"), [(60, True), (60, False), (4.5, True)])
def test_a_logarithmic_input_is_swept_evenly_in_its_logarithm(high, is_given):
    inputs = {"K": stats.loguniform(2, high), "L": (2, high)}
    model = linear_study(lambda X: X.K + X.L).fit(make_pool(inputs, 256, random_state=0))
    K, L = InputSpace(model, inputs if is_given else None, None).axes
    assert (K.is_log, L.is_log) == (True, False)
    assert_allclose(np.median(K.steps), np.sqrt(2 * high), rtol=0.02)
    assert_allclose(np.median(L.steps), (2 + high) / 2, rtol=0.02)


def test_a_response_has_the_models_error_bars(pool, report):
    model = linear_study(lambda X: X[:, 0] + X[:, 1] ** 2, BayesianRidge).fit(pool)
    ax = report(model).axes("responds")[0]
    x, held = ax.lines[0].get_xdata(), InputSpace(model, None, None).middle[1]
    mean, std = model.predict(np.column_stack([x, 0 * x + held]), return_std=True)
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose([band[band[:, 0] == each, 1].max() for each in x], mean + 1.96 * std)


@pytest.mark.parametrize(
    "ties", [{"correlation": {(0, 1): 0.9}}, {"constraint": lambda X: X[:, 0] < X[:, 1]}]
)
def test_dependent_inputs_have_responses_but_no_shares(ties, report):
    pool = make_pool([(0, 1)] * 4, 1024, random_state=0, **ties)
    page = report(linear_study(lambda X: X @ [0.1, 0, 1, 3]).fit(pool))
    assert "x0 and x1 depend on each other" in page.text
    assert "Share with interactions" not in page.text
    assert [ax.get_xlabel() for ax in page.axes("responds")] == ["x3", "x2", "x0"]


def test_a_sweep_marks_where_it_leaves_the_pool():
    ring = make_pool([(-1, 1)] * 2, 2048, constraint=lambda X: (X**2).sum(1) > 0.4, random_state=0)
    space = InputSpace(linear_study(lambda X: X[:, 0]).fit(ring), None, None)
    assert (space.middle**2).sum() > 0.4
    j = np.abs(space.middle).argmax()
    radii = np.hypot(space.axes[j].steps, space.middle[1 - j])
    is_inside = space.sweep(j, [0]).is_inside
    assert is_inside[radii > 0.65].all()
    assert set(is_inside[radii < 0.5]) == {False}


def test_a_constraint_moves_only_its_own_inputs_from_their_medians():
    cube = np.random.default_rng(0).uniform(-1, 1, (3000, 20))
    ring = cube[(cube[:, :2] ** 2).sum(1) > 0.4]
    middle = InputSpace(linear_study(lambda X: X[:, 0]).fit(ring), None, None).middle
    assert (middle[:2] ** 2).sum() > 0.4
    assert_allclose(middle[2:], 0, atol=0.1)


def test_a_curve_and_a_field_are_pictures(pool, report):
    times, pattern = np.linspace(0, 3, 9), np.arange(12.0).reshape(3, 4)

    def simulate(X):
        return {"wave": X[:, :1] * times, "heat": 7 + X[:, 1, None, None] * pattern}

    grids = {"wave": ("time", times), "heat": (3, 4)}
    page = report(linear_study(simulate).fit(pool), grids=grids, rendered=True)
    (curves,) = page.axes("How wave changes")
    ends = pool.min(0), pool.max(0)
    assert_allclose(curves.lines[-1].get_xydata().T, [times, ends[1][0] * times], atol=0.02)
    change = page.axes("How heat changes")[0].images[0].get_array()
    assert_allclose(change, (ends[1][1] - ends[0][1]) * pattern, rtol=0.02, atol=1e-9)
    assert page.axes("heat with all inputs")[0].images[0].get_array().shape == (3, 4)


@pytest.mark.filterwarnings("ignore:Results are far")
def test_an_outlier_is_named(pool, report):
    y = pool[:40, 0].copy()
    y[33] = 512.5
    model = linear_study(None).tell(pool[:20], y[:20]).tell(pool[20:40], y[20:])
    assert f"The farthest is 512.5, at x0 = {pool[33, 0]:.8g}," in report(model).text


@pytest.mark.filterwarnings("ignore:.*failed")
@pytest.mark.parametrize("is_systematic", [True, False])
def test_failures_are_located(pool, report, is_systematic):
    X = pool[:60]
    failed = X[:, 1] > 0.6 if is_systematic else np.random.default_rng(0).random(60) < 0.2
    page = report(linear_study(None).tell(X, np.where(failed, np.nan, X[:, 0])))
    assert f"{failed.sum()} of 60 runs failed" in page.text
    if not is_systematic:
        assert "No single input explains them" in page.text
        return
    edge, n = X[failed, 1].min(), failed.sum()
    assert f"x1 is at least {edge:.2g}, {n} of {n} runs failed; elsewhere 0 of" in page.text
    assert_array_equal(page.axes("failed ones")[0].collections[1].get_offsets(), X[failed, ::-1])


class CountDisplay(Display):
    """The runs, counted."""

    @classmethod
    def from_estimator(cls, model, *, ax=None):
        display = cls()
        display._use(axes_for(ax)).set(ylabel="y", ylim=(0, model.answer_))
        return display


class Count(Goal):
    def aim(self, evidence):
        return Aim(evidence.pool, evidence.measure, len(evidence.X), error=1 / len(evidence.X))

    def report(self, model, units):
        rows, warnings = [("Unit", units["y"])], ["It may be <wrong>."]
        return GoalReport(f"There are {model.answer_}.", rows, [CountDisplay], warnings)


def test_a_goal_brings_its_own_part(pool, report):
    model = linear_study(lambda X: X[:, 0] ** 2, goal=Count(), n_samples=[10, 20, 40]).fit(pool)
    page, lines = report(model, units={"y": "kg"}), verdict(model, {"y": "kg"})
    assert lines[:3] == ["There are 40.", "  Unit: kg", "Warning: It may be <wrong>."]
    assert lines[-1].endswith("the uncertainty of the goal's answer fell by a factor of 2.")
    places = [page.text.index(words) for words in ("There are 40.", "may be <wrong>", "Inputs")]
    assert places == sorted(places)
    assert lines[3] == "The answer is graded doubtful. Read its warning before you rely on it."
    (ax,) = page.axes("The runs, counted.")
    assert (ax.get_ylabel(), ax.get_ylim()) == ("y [kg]", (0, 40))
    # A line fits the parabola poorly, but nobody asked about the whole pool.
    assert find(model)[0].grade == "poor"
    assert not re.search(r'class="[^"]*poor', page.html)
    assert "too large to rely" not in " ".join(lines)


def test_a_search_is_graded_by_what_is_left_to_gain_and_swept_through_its_answer(pool, report):
    model = linear_study(lambda X: X[:, 0] + 2 * X[:, 1], goal=Optimum(), n_samples=[8]).fit(pool)
    for gain, grade in (np.inf, "untested"), (0.2, "fair"), (0.001, "good"):
        model.history_[-1]["goal_error"] = gain
        assert f"The answer is graded {grade}." in " ".join(verdict(model))
    best = model.X_[model.y_.argmin()]
    ax = report(model).axes("responds")[0]
    x, y = ax.lines[0].get_data()
    assert_allclose(y, best[0] + 2 * x, atol=1e-9)
    assert ax.lines[-1].get_xdata()[0] == best[1]


@pytest.mark.parametrize(
    ("low", "grade"), [(0.008, "good"), (0.004, "fair"), (0.001, "poor"), (0.0, "poor")]
)
def test_a_probability_is_graded_by_its_bounds(low, grade):
    assert grade_probability(ExceedanceAnswer(0.01, low, 0.012)).word == grade


@pytest.mark.filterwarnings("ignore:.*failed")
def test_users_text_stays_text(report):
    odd = r"_$\oops^$ <script>"
    pool = make_pool({odd: [odd, "b"], f"x{odd}": (0, 1)}, 128, random_state=0)

    def simulate(X):
        y = np.where(X.iloc[:, 1] > 0.8, np.nan, X.iloc[:, 1] ** 2 + (X[odd] == odd))
        return {f"y{odd}": y, f"c{odd}": y[:, None] * [1, 2], f"f{odd}": y[:, None] * np.ones(4)}

    model, grids = linear_study(simulate).fit(pool), {f"c{odd}": (odd, [0, 1]), f"f{odd}": (2, 2)}
    units = dict.fromkeys([f"x{odd}", f"y{odd}", f"f{odd}"], odd)
    with matplotlib.rc_context({"text.usetex": True}):
        page = report(model, title=odd, units=units, grids=grids, rendered=True)
        assert matplotlib.rcParams["text.usetex"]
    assert "<script" not in page.html
    assert page.text.split("Report")[0].strip() == odd
    assert set(re.findall(r'(?:src|href)="(\w+):', page.html)) == {"data"}


def test_many_inputs_and_outputs_stay_few_pictures(report):
    pool = make_pool([(0, 1)] * 50, 256, random_state=0)

    def simulate(X):
        return {f"out{k}": X[:, k] + (k >= 18) * X[:, k] ** 4 for k in range(30)}

    model = linear_study(simulate, n_samples=[100, 200]).fit(pool)
    page = report(model)
    assert all(f" {name} " in page.text for name in ("x49", "out0", "out29"))
    pictured = [caption.split()[1] for caption in page.figures if "responds" in caption]
    assert pictured == [f"out{k}" for k in range(18, 30)]
    assert page.axes("How out29 responds")[0].get_xlabel() == "x29"
    assert "6 more outputs" in " ".join(verdict(model))


@pytest.mark.parametrize(
    "oracle", [lambda X: 0 * X[:, 0], lambda X: X[:, :, None] * np.ones(300)], ids=["zero", "field"]
)
def test_any_study_has_a_report(pool, report, oracle):
    told = linear_study(None).tell(pool[:9], oracle(pool[:9]))
    for model in told, linear_study(oracle).fit(pool):
        figures = pyplot.get_fignums()
        page = report(model, rendered=True)
        assert verdict(model)[0] in page.text
        assert " nan" not in page.text
        assert pyplot.get_fignums() == figures


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"units": {"z": "m"}}, "units names 'z'"),
        ({"inputs": [(0, 1)]}, "has 2 inputs"),
        ({"inputs": {"z": (0, 1)}}, "inputs names 'z'"),
        ({"grids": {"c": (3, 3)}}, "for 2 numbers"),
        ({"grids": {"c": ("t", [1, 2, 3])}}, "for 2 numbers"),
        ({"grids": {"c": 2.5}}, "must be a shape"),
    ],
)
def test_a_wrong_description_is_refused(pool, tmp_path, options, words):
    model = linear_study(None).tell(pool[:9], {"c": pool[:9]})
    with pytest.raises(ValueError, match=words):
        write_report(model, tmp_path / "page.html", **options)
    assert not list(tmp_path.iterdir())


def test_a_unit_may_name_one_number_of_a_curve(pool):
    model = linear_study(None).tell(pool[:9], {"u[0]": pool[:9, 0], "u[1]": pool[:9, 1]})
    assert verdict(model, {"u[0]": "m"}) == verdict(model)


@pytest.mark.parametrize("library", ["jinja2", "matplotlib"])
def test_a_missing_library_is_named_with_its_extra(pool, tmp_path, monkeypatch, library):
    model = linear_study(None).tell(pool[:9], 0 * pool[:9, 0])
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"needs {library}.*\[plot\]"):
        write_report(model, tmp_path / "page.html")
    assert not list(tmp_path.iterdir())


def test_an_unfitted_study_has_none(tmp_path):
    with pytest.raises(NotFittedError):
        write_report(CAS4DLRegressor(), tmp_path / "page.html")
    assert not list(tmp_path.iterdir())
