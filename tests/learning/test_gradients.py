"""Gradients as data: they reach the learner, the goal and the disk as the simulator gave them."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    QuantileTransformer,
    StandardScaler,
)

from sklearn_cas4dl import (
    CAS4DLRegressor,
    CommitteeRegressor,
    PointwiseOracle,
    load,
    read_journal,
    save,
)
from sklearn_cas4dl.goals import Optimum
from sklearn_cas4dl.journal import Journal
from sklearn_cas4dl.oracles import OracleShapeError, OracleWarning
from tests.paths import FIXTURES

POOL = np.random.default_rng(0).uniform(1, 2, (60, 3)) * [1, 100, 1e-3]
FRAME = pd.DataFrame(POOL, columns=["a", "b", "c"], index=np.arange(60)[::-1] + 100)
POWERS = np.array([2.0, -1.0, 0.5])


def value(X):
    return (np.asarray(X) ** POWERS).prod(-1)


def slope(X):
    return value(X)[..., None] * POWERS / np.asarray(X)


def simulate(X):
    return value(X), slope(X)


class Recorder(RegressorMixin, BaseEstimator):
    """Keeps what it is given."""

    def fit(self, X, y, dy=None):
        self.X_, self.y_, self.dy_ = np.asarray(X), y, dy
        return self

    def predict(self, X):
        return np.tile(self.y_.mean(0), (len(X), *[1] * (self.y_.ndim - 1)))


class Counted:
    def __init__(self, function):
        self.function, self.n_runs = function, 0

    def __call__(self, X):
        self.n_runs += len(np.atleast_2d(X))
        return self.function(X)


def study(oracle=simulate, estimator=None, **settings):
    settings = {"n_samples": 10, "jac": True, "random_state": 0} | settings
    return CAS4DLRegressor(
        Recorder() if estimator is None else estimator, oracle=oracle, **settings
    )


def equal(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, strict=True)


@pytest.mark.parametrize("wrap", [lambda f: f, PointwiseOracle, lambda f: lambda X: [*map(f, X)]])
def test_gradients_reach_the_learner_the_journal_and_the_file(wrap, tmp_path):
    model = study(wrap(simulate), journal=tmp_path / "runs").fit(POOL)
    equal(model.dy_, slope(model.X_))
    equal(model.estimator_.dy_, slope(model.estimator_.X_))
    runs = read_journal(tmp_path / "runs", gradients=True)
    equal(runs["dy"], slope(np.column_stack([runs[f"x{j}"] for j in range(3)])))
    equal(
        study(lambda X: 1 / 0, journal=tmp_path / "runs", keep_runs=True).fit(POOL).dy_, model.dy_
    )
    save(model, tmp_path / "model")
    equal(load(tmp_path / "model", trusted=[Recorder]).dy_, model.dy_)


def test_the_default_learner_takes_them_and_refuses_those_past_a_transformer():
    X, rows = FRAME.assign(kind=["oak", "ash"] * 30), slice(12)
    dy = pd.DataFrame(slope(POOL), FRAME.index, FRAME.columns)
    model = CAS4DLRegressor(n_samples=[10], random_state=0).fit(X, value(POOL), dy=dy)
    assert model.score(X, value(POOL)) > 0.99
    outer = make_pipeline(StandardScaler(), make_pipeline(CommitteeRegressor()))
    with pytest.raises(ValueError, match="transforms X but not dy"):
        outer.fit(POOL[rows], value(POOL[rows]), pipeline__committeeregressor__dy=dy[rows].values)
    outer = TransformedTargetRegressor(CommitteeRegressor(), func=np.log, inverse_func=np.exp)
    with pytest.raises(ValueError, match="transforms y but not dy"):
        outer.fit(POOL[rows], value(POOL[rows]), dy=slope(POOL[rows]))


def test_without_gradients_nothing_changes():
    model = study(value, Ridge(), jac=False).fit(POOL)
    assert model.dy_ is None
    assert study(lambda X: (value(X), None)).fit(POOL).estimator_.dy_ is None


def test_labels_are_matched_in_every_run(tmp_path):
    def run(x):
        results = {"lift": value(x), "drag": x.a}
        gradient = {"lift": pd.Series(slope(x), x.index)[::-1], "drag": {"a": 1}}
        return dict(sorted(results.items(), reverse=bool(x.a > 1.5))), gradient

    for oracle in (run, lambda x: 1 / 0):  # the second reads the journal
        model = study(PointwiseOracle(oracle), journal=tmp_path / "runs", keep_runs=True).fit(FRAME)
        lift, drag = map(model.output_names_.index, ["lift", "drag"])
        equal(model.dy_[:, lift], slope(model.X_))
        equal(model.dy_[:, drag], np.tile([1, np.nan, np.nan], (10, 1)))


def test_unlabelled_rows_follow_their_own_runs_outputs():
    def run(x):
        signs = {"plus": 1, "minus": -1} if x[0] > 1.5 else {"minus": -1, "plus": 1}
        results = {name: sign * value(x) for name, sign in signs.items()}
        return results, np.outer(list(signs.values()), slope(x))

    model = study(PointwiseOracle(run)).fit(POOL)
    equal(model.dy_[:, model.output_names_.index("plus")], slope(model.X_))


def test_a_reused_buffer_a_child_process_and_failures():
    buffer = np.empty(3)

    def run(x):  # calls nothing of this module, which the child would be slow to import
        y = (x**POWERS).prod()
        buffer[:] = y * POWERS / x
        return np.nan if x[0] > 1.8 else (y, buffer)

    for oracle in (PointwiseOracle(run), PointwiseOracle(run, timeout=60)):
        with pytest.warns(OracleWarning, match="failed"):
            model = study(oracle, n_samples=[20]).fit(POOL)
        equal(model.dy_, slope(model.X_))


@pytest.mark.parametrize("wrap", [lambda f: f, PointwiseOracle])
@pytest.mark.parametrize(
    ("wrong", "message"),
    [(lambda X: (value(X), slope(X)[..., :2]), r"must have shape \((1, )?3,?\)"), (value, "pair")],
)
def test_a_wrong_gradient_costs_no_run(wrap, wrong, message, tmp_path):
    wrong, right = Counted(wrong), Counted(simulate)
    model = study(wrap(wrong), journal=tmp_path / "runs")
    with pytest.raises(OracleShapeError, match=message):
        model.fit(POOL)
    assert wrong.n_runs == len(model.rejected_answers_) == 1
    equal(model.y_, value(model.X_[:1]))
    model = study(wrap(right), journal=tmp_path / "runs", keep_runs=True).fit(POOL)
    assert right.n_runs == np.isfinite(model.dy_).all(1).sum() == 9


@pytest.mark.parametrize("wrap", [lambda f: f, PointwiseOracle])
def test_a_gradient_that_comes_first_is_not_taken_for_the_result(wrap, tmp_path):
    swapped = Counted(lambda X: simulate(X)[::-1])
    model = study(wrap(swapped), journal=tmp_path / "runs")
    with pytest.raises(OracleShapeError, match=r"return \(dy, y\)") as caught:
        model.fit(POOL)
    assert swapped.n_runs == len(model.rejected_answers_) == 1
    equal(np.ravel(caught.value.answer[1]), value(caught.value.X))
    model = study(wrap(simulate), journal=tmp_path / "runs").fit(POOL)
    equal(model.y_, value(model.X_))


@pytest.mark.parametrize("wrap", [lambda f: f, PointwiseOracle])
def test_a_pair_without_jac_is_explained(wrap):
    with pytest.raises(OracleShapeError, match="set jac=True"):
        study(wrap(simulate), jac=False).fit(POOL)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([Ridge()], "takes no dy"),
        ([PCA(2), Recorder()], "carried through"),
        ([PolynomialFeatures(), Recorder()], "carried through"),
        ([QuantileTransformer(n_quantiles=9), Recorder()], "carried through"),
        ([OneHotEncoder(sparse_output=False), Recorder()], "carried through"),
        ([SelectKBest(k=2), Recorder()], "inputs alone"),
    ],
)
def test_a_learner_that_cannot_use_them_is_refused_before_any_run(steps, message):
    oracle, X = Counted(simulate), POOL / POOL.std(0)
    with pytest.raises(TypeError, match=message):
        study(oracle, make_pipeline(*steps)).fit(X)
    assert oracle.n_runs == 0
    with pytest.raises(TypeError, match=message):
        study(None, make_pipeline(*steps), jac=False).tell(X, value(X), dy=slope(X))


def test_gradients_in_other_units_are_refused():
    with pytest.raises(ValueError, match="oracle_X"):
        study().fit(POOL / POOL.std(0), oracle_X=POOL)
    outer = make_pipeline(StandardScaler(), study(None))
    with pytest.raises(ValueError, match="transforms X but not dy"):
        outer.fit(POOL, value(POOL), cas4dlregressor__dy=slope(POOL))
    with pytest.raises(ValueError, match="would go unused"):
        study().fit(POOL, value(POOL), dy=slope(POOL))


def test_gradients_are_carried_through_transformers():
    log = FunctionTransformer(np.log, np.exp, check_inverse=False)
    model = study(estimator=make_pipeline(log, StandardScaler(), PCA(), Recorder())).fit(POOL)
    head, seen = model.estimator_[:-1], model.estimator_[-1]
    steps = 1e-30j * np.eye(3)  # complex steps, through the transformers' inverses
    rotated = (seen.X_[:, None] + steps) @ head[2].components_ + head[2].mean_
    equal(seen.dy_, value(np.exp(rotated * head[1].scale_ + head[1].mean_)).imag * 1e30)


@pytest.mark.parametrize("has_head", [False, True])
def test_categories_and_unknown_derivatives_stay_unknown(has_head):
    def run(X):
        return value(X[["a", "b", "c"]]), {"c": slope(X[["a", "b", "c"]])[:, 2]}

    head = make_column_transformer((OneHotEncoder(), ["kind"]), (StandardScaler(), ["c", "a"]))
    estimator = make_pipeline(head, Recorder()) if has_head else Recorder()
    model = study(run, estimator).fit(FRAME.assign(kind=["oak", "ash"] * 30))
    by_c = slope(model.X_[["a", "b", "c"]])[:, 2]
    expected = np.full((10, 4 if has_head else 5), np.nan)
    expected[:, 2] = by_c * (FRAME.c.std(ddof=0) if has_head else 1)
    equal((model.estimator_[-1] if has_head else model.estimator_).dy_, expected)


def test_a_table_prior_runs_and_cross_validation():
    prior = {"X_init": 2 * POOL[:4], "y_init": value(2 * POOL[:4]), "dy_init": slope(2 * POOL[:4])}
    model = study(None).fit(POOL, value(POOL), dy=slope(POOL), **prior)
    assert len(model.X_) == 14
    equal(model.dy_, slope(model.X_))
    labelled = pd.DataFrame(slope(POOL), FRAME.index, FRAME.columns).iloc[:, ::-1]
    for routes, dy in [(False, slope(POOL)), (True, labelled)]:
        with sklearn.config_context(enable_metadata_routing=routes):
            model = study(None).set_fit_request(dy=True) if routes else study(None)
            folds = cross_validate(
                model, FRAME, value(POOL), cv=2, params={"dy": dy}, return_estimator=True
            )
        for fold in folds["estimator"]:
            equal(fold.dy_, slope(fold.X_))


def test_telling_completing_replacing_and_forgetting(tmp_path):
    def told(*arguments, **options):
        model = study(None, journal=tmp_path / "runs")  # a new process each time
        return model.tell(*arguments, **options)

    X = POOL[study(None, journal=tmp_path / "runs").ask(POOL, 4)]
    y, dy = simulate(X)
    assert told(X, y).dy_ is None
    equal(told(X, y, dy=dy * [1, np.nan, np.nan]).dy_, dy * [1, np.nan, np.nan])
    for more in (dy * [np.nan, 1, 1], dy * [np.nan, 1, 1], dy, None):
        model = told(X, y, dy=more)
        equal(model.estimator_.dy_, dy)
        assert model.n_oracle_calls_ == 4
    equal(told(X, y, dy=-dy, replace=True).dy_, -dy)
    assert np.isnan(told(X[:1], y[:1], replace=True).dy_[0]).all()
    model = told(X[1:2], y[1:2] + 1, dy=dy[1:2])  # a replicate
    equal(model.dy_[(X[1] == model.X_).all(1)].prod(0), -(dy[1] ** 2))
    equal(model.forget(X[:2]).estimator_.dy_, -dy[2:])
    with pytest.raises(ValueError, match=r"must have shape \(4, 3\)"):
        told(POOL[:4], y, dy=dy.T)
    assert len(read_journal(tmp_path / "runs")["y"]) == 2


def test_a_goal_is_given_them(monkeypatch):
    seen, aim = [], Optimum.aim
    monkeypatch.setattr(Optimum, "aim", lambda self, e: seen.append(e) or aim(self, e))
    study(goal=Optimum(), n_samples=[6]).fit(POOL)
    equal(seen[-1].dy[:, 0], slope(seen[-1].X))


def test_a_learner_without_dy_can_still_open_their_journal(tmp_path):
    first = study(journal=tmp_path / "runs").fit(POOL)
    with pytest.warns(UserWarning, match="kept, but not learned from"):
        again = study(
            lambda X: 1 / 0, Ridge(), jac=False, journal=tmp_path / "runs", keep_runs=True
        ).fit(POOL)
    equal(again.dy_, first.dy_)


KILLED = """
import os, sys
from tests.learning.test_gradients import *
def run(x):
    with open(sys.argv[1] + ".calls", "a") as calls:
        calls.write("x")
        if calls.tell() == 7:
            os.kill(os.getpid(), 9)
    return simulate(x)
study(PointwiseOracle(run), journal=sys.argv[1]).fit(POOL)
"""


def test_a_kill_loses_no_gradient(tmp_path):
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, tmp_path / "runs"], cwd=FIXTURES.parents[1]
    )
    assert killed.returncode != 0
    oracle = Counted(simulate)
    model = study(PointwiseOracle(oracle), journal=tmp_path / "runs", keep_runs=True).fit(POOL)
    assert oracle.n_runs == 10 - 6
    equal(model.dy_, slope(model.X_))


def version(path):
    with closing(sqlite3.connect(path)) as file:
        return file.execute("PRAGMA user_version").fetchone()[0]


KILLED_IN_MIGRATION = """
import os, sys
from sklearn_cas4dl.journal import Journal
class Dying(Journal):
    def execute(self, statement, *values):
        if statement == "COMMIT" and self.version == 3:
            os._exit(9)
        return super().execute(statement, *values)
journal = Dying(sys.argv[1])
journal.execute("PRAGMA cache_size = 1")  # so that half-made changes reach the file
journal.bind(journal.stored_columns)
"""


@pytest.mark.parametrize("old", [1, 2])
def test_an_old_journal_takes_gradients(old, tmp_path):
    path = shutil.copy(FIXTURES / f"v{old}.journal", tmp_path)
    before = read_journal(path, gradients=True)
    assert version(path) == old
    assert np.isnan(before["dy"]).all()
    assert subprocess.run([sys.executable, "-c", KILLED_IN_MIGRATION, path]).returncode == 9
    assert version(path) == old
    with closing(Journal(path)) as journal:
        columns, y = journal.stored_columns, np.ones((1, *journal.outputs.shape))
    point = np.where([kind == "category" for kind in columns.kinds], 0, 0.123)[None]
    dy = np.full((*y.shape, columns.n_features), 7.0)
    study(None, journal=path).tell(columns.decode(point), y, dy=dy)
    after = read_journal(path, gradients=True)
    assert version(path) == 3
    assert np.nanmin(after["dy"][-1]) == 7
    for name, column in before.items():
        np.testing.assert_array_equal(after[name][:-1], column)


def test_a_journal_of_format_3_opens():
    assert version(FIXTURES / "v3.journal") == 3
    runs = read_journal(FIXTURES / "v3.journal", gradients=True)
    load, gap, unknown = runs["load"], runs["gap"], np.full(10, np.nan)
    rows = [[2 * load / gap, unknown, -((load / gap) ** 2)], [unknown, unknown, -np.sin(gap)]]
    expected = np.moveaxis(rows, 2, 0)
    expected[load > 1.85] = np.nan  # these failed
    equal(runs["dy"], expected)
