"""Inputs and answers as users give them, through a whole study."""

import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from sklearn_cas4dl import (
    OracleShapeError,
    OracleWarning,
    PointwiseOracle,
    make_pool,
    plotting,
    read_journal,
    uq,
)
from tests.helpers import Counting, cheap_study, quick_study, small_network, smooth

EFFECT = {"Ar": 0.0, "He": 5.0, "N2": 1.0}  # in no order that a line could follow
INPUTS = {"t": (1, 2), "gas": list(EFFECT), "n": range(1, 4), "on": {True, False}}
MIXED = make_pool(INPUTS, 128, random_state=0)


def simulate(x):
    assert [type(x[name]) for name in INPUTS] == [float, str, int, bool]
    return {"u": x["t"] + EFFECT[x["gas"]], "v": len(range(x["n"])) + x["on"]}


def truth(X):
    return np.column_stack([X.t + X.gas.map(EFFECT), X.n + X.on])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.db"


@pytest.mark.parametrize(
    "table",
    [MIXED, MIXED.astype({"gas": "category"}), pl.DataFrame(MIXED.to_dict("list"))],
    ids=["pandas", "categorical", "polars"],
)
@pytest.mark.parametrize(
    "head",
    [
        [],
        [StandardScaler()],
        [make_column_transformer((OneHotEncoder(), ["gas"]), remainder="passthrough")],
    ],
    ids=["bare", "scaler", "encoder"],
)
def test_categories_are_learned_as_categories(table, head, path):
    learner = make_pipeline(*head, LinearRegression())
    model = cheap_study(estimator=learner, oracle=PointwiseOracle(simulate), journal=path)
    assert_allclose(model.fit(table).predict(table), truth(MIXED), atol=1e-9)
    assert_allclose(model.predict(model.X_), model.y_, atol=1e-9)
    runs = pd.DataFrame(read_journal(path))
    assert model.output_names_ == list(runs)[4:6] == ["u", "v"]
    assert runs[list(INPUTS)].equals(MIXED.iloc[model.sample_indices_].reset_index(drop=True))
    assert_array_equal(read_journal(path)["y1"], runs.v)
    with pytest.raises(ValueError, match="unseen level 'Xe'"):
        model.predict(MIXED.assign(gas="Xe"))


def test_levels_keep_their_meaning_when_the_pools_differ(path):
    late, early = MIXED[MIXED.gas != "Ar"], MIXED[MIXED.gas == "N2"][:8]
    first = cheap_study(estimator=LinearRegression(), journal=path).tell(early, truth(early))
    second = cheap_study(estimator=LinearRegression(), journal=path)
    for model, pool in (second, late), (first, MIXED), (second, late):
        X = model.propose(pool, 15)
        model.tell(X[["on", "n", "gas", "t"]], truth(X))
    assert_allclose(second.predict(MIXED), truth(MIXED), atol=1e-9)
    runs = pd.DataFrame(read_journal(path))
    assert_allclose(runs[["y0", "y1"]], truth(runs))
    with pytest.raises(ValueError, match="unseen level 'n2'"):
        cheap_study(journal=path).tell(early.assign(gas="n2"), truth(early))


def test_uq_and_plots_take_levels_and_output_names():
    model = cheap_study(estimator=LinearRegression(), oracle=PointwiseOracle(simulate)).fit(MIXED)
    shares = MIXED.t.var(), MIXED.gas.map(EFFECT).var()
    total = uq.sobol_indices(model, MIXED, 0).total
    assert_allclose(total[0], [*np.divide(shares, sum(shares)), 0, 0], atol=0.01)
    assert (
        plotting.SobolDisplay.from_estimator(model, MIXED, output="v").ax_.get_xlabel()[-1] == "v"
    )
    ax = plotting.SampleDisplay.from_estimator(model, ["t", "gas"]).ax_
    assert [label.get_text() for label in ax.get_yticklabels()] == list(EFFECT)
    pyplot.close("all")


def test_numpy_still_takes_a_point_with_a_whole_number():
    frame = MIXED[["t", "n"]]
    oracle = PointwiseOracle(lambda x: np.exp(x).sum() + np.linalg.norm(x[:2]))
    for table in frame, pl.DataFrame(frame.to_dict("list")):
        assert_allclose(oracle(table), np.exp(frame).sum(axis=1) + np.hypot(frame.t, frame.n))


@pytest.mark.parametrize("fresh", [False, True])
def test_a_groupby_lands_on_its_points(fresh):
    def by_gas(X):
        groups = (X.reset_index(drop=True) if fresh else X).groupby("gas")
        return pd.concat([group.t + EFFECT[gas] for gas, group in groups])

    model = cheap_study(oracle=by_gas).fit(MIXED)
    assert_array_equal(model.y_, truth(model.X_)[:, 0])


def test_outputs_are_matched_by_name_and_a_field_keeps_its_shape(pool, path):
    cheap_study(journal=path).tell(pool[:2], {"u": [1, 2], "v": [3, 4]})
    model = cheap_study(journal=path).tell(pool[2:3], pd.DataFrame({"v": [6], "u": [5]}))
    assert_array_equal(model.y_, [[1, 3], [2, 4], [5, 6]])
    scale = torch.arange(6.0).reshape(2, 3)
    oracle = PointwiseOracle(lambda x: x[0] * scale.double().requires_grad_())
    model = cheap_study(estimator=LinearRegression(), oracle=oracle).fit(pool)
    assert_allclose(model.predict(pool), pool[:, :1, None] * scale.numpy(), atol=1e-12)


@pytest.mark.parametrize("missing", [None, pd.NA, np.ma.masked, np.inf])
def test_a_missing_output_fails_one_run_and_keeps_the_rest(pool, path, missing):
    def patchy(X):
        return [{"u": a, "curve": missing if a > 0.3 else [b, b]} for a, b in X]

    if missing is np.inf:
        missing = [missing, 1.0]
    with pytest.warns(OracleWarning, match="runs failed.*in curve"):
        model = cheap_study(oracle=patchy, journal=path).fit(pool)
    runs = pd.DataFrame(read_journal(path))
    assert_array_equal(runs.u, runs.x0)
    assert_array_equal(runs.cause.notna(), runs.x0 > 0.3)
    assert len(model.y_) == (runs.x0 <= 0.3).sum()


@pytest.mark.parametrize(
    ("answer", "cause"), [(0.123456789012j, "complex"), ([[1], [2, 3]], "ragged"), ("?", "text")]
)
def test_the_first_unusable_answer_stops_the_study_and_is_kept(pool, path, answer, cause):
    simulate = Counting(np.sum, on_batch=3, misbehave=lambda x: answer)
    model = cheap_study(oracle=PointwiseOracle(simulate), journal=path)
    with pytest.raises(OracleShapeError, match=cause):
        model.fit(pool)
    assert (len(simulate.batches), len(model.y_), len(model.failures_)) == (3, 2, 0)
    assert model.rejected_answers_[0][1] == answer
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("SELECT answer FROM rejected").fetchall() == [(repr(answer),)]


@pytest.mark.parametrize("form", ["%.4g", "%.4f", "%.3e", "%.6g"])
def test_rounded_points_answer_their_pending_runs(form):
    pool = make_pool([(290, 310), (1e5, 2e5), (-1, 1)], 256, random_state=0)
    model = cheap_study()
    asked = model.ask(pool, 40)
    X = np.char.mod(form, pool[asked]).astype(float)
    with warnings.catch_warnings(action="error"):
        model.tell(X[::-1], X[::-1, 0]).tell(pool[asked], X[:, 0])
    assert_array_equal(model.sample_indices_, asked)
    assert len(model.pending_) == 0


@pytest.mark.parametrize(
    ("pool", "told"), [([[1000.1], [1000.4]], 1000), ([[0.3333], [0.9]], 0.33), ([[2.04e-9]], 2e-9)]
)
def test_a_point_that_is_rounded_too_far_draws_a_warning(pool, told):
    model = cheap_study()
    model.ask(pool, len(pool))
    with pytest.warns(OracleWarning, match="too few digits"):
        model.tell([[told]], [1.0])
    assert (len(model.pending_), list(model.sample_indices_)) == (len(pool), [-1])


def test_positions_follow_the_pool(pool):
    model = cheap_study(oracle=smooth, warm_start=True).fit(pool)
    for other in pool[::-1], pool[100:]:
        model.ask(other, 1)
        is_inside = (model.X_[:, None] == other).all(2).any(1)
        assert_array_equal(model.sample_indices_ >= 0, is_inside)
        assert_array_equal(other[model.sample_indices_[is_inside]], model.X_[is_inside])


def test_a_withdrawn_result_leaves_no_trace_in_a_warm_learner(pool):
    X, y = pool[:20], smooth(pool[:20])
    with pytest.warns(OracleWarning, match="run 3 .*-987"):
        model = quick_study().tell(X, np.where(np.arange(20) == 3, -987, y))
    model.tell(X[3:4].round(5), y[3:4], replace=True)
    assert_array_equal(model.y_, y)
    assert_array_equal(model.predict(pool), quick_study().tell(X, y).predict(pool))
    with pytest.raises(ValueError, match=r"Rows \[1\] of X match no single run"):
        model.forget(pool[[0, 99]])
    assert len(model.y_) == 20


@pytest.mark.parametrize(
    "head",
    [
        [make_column_transformer((FunctionTransformer(np.log), ["t"]), (OneHotEncoder(), ["gas"]))],
        [StandardScaler(), FunctionTransformer(np.exp), PCA(4)],
        [],
    ],
    ids=["log and one-hot", "rotation", "bare"],
)
def test_freezing_folds_the_transformers_in(head):
    learner = make_pipeline(*head, small_network(max_iter=3))
    model = quick_study(estimator=learner, n_samples=[12]).fit(MIXED, truth(MIXED))
    X = make_pool(INPUTS | {"t": (0.5, 3)}, 32, random_state=1)
    assert_allclose(model.freeze().predict(X), model.predict(X), rtol=1e-7)
