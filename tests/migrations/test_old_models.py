"""Never regenerate these fixtures: they stand for the files that users hold."""

import os
import shutil
import sys
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, ModelFileError, Surrogate, load, read_journal, save
from sklearn_cas4dl.cli import main
from tests.fixtures.release_0_3 import write as release_0_3
from tests.fixtures.release_0_4 import write as release_0_4
from tests.fixtures.v1_models.write import field, scalar
from tests.fixtures.v2_models import write as v2
from tests.fixtures.v2_studies import write as studies
from tests.helpers import Counting, error, smooth
from tests.paths import FIXTURES

EXPECTED = dict(np.load(FIXTURES / "v1_models" / "expected.npz"))
TRAINED = [key.removesuffix(".mean") for key in EXPECTED if key.endswith(".mean")]
POOL = EXPECTED["pool"]
STUDIES = FIXTURES / "v2_studies"
OF_STUDIES = dict(np.load(STUDIES / "expected.npz"))


def path_of(name):
    return FIXTURES / "v1_models" / f"{name}.cas4dl"


def table_for(name, points):
    return pd.DataFrame(points, columns=list("abc")) if name == "scalar" else points


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TRAINED)
def test_format_1_predicts_as_it_did(name, tmp_path):
    X, model = table_for(name, EXPECTED["X"]), load(path_of(name))
    mean, std = model.predict(X, return_std=True)
    assert_allclose(mean, EXPECTED[f"{name}.mean"], rtol=1e-7)
    # One output of "networks" is fitted so closely that its variance is rounding error: the
    # release's own deviations there move by a tenth if the inputs change in their last bit.
    rounding = 1e-5 * np.ptp(mean[:, 1]) if name == "networks" else 0
    expected = EXPECTED[f"{name}.std"].copy()
    if name == "mid_study":  # The bars have since been found too narrow where runs fail.
        would_fail = model.failure_probability(X) > 0.5
        assert 0 < would_fail.mean() < 0.5 and (std > expected)[would_fail].all()
        expected[would_fail] = std[would_fail]
    assert_allclose(std, expected, rtol=1e-4, atol=rounding)
    save(model, converted := tmp_path / "model.cas4dl")
    assert_array_equal(load(converted).predict(X, return_std=True), (mean, std))
    for path in (path_of(name), converted):
        assert_allclose(Surrogate.load(path).predict(X), mean, rtol=1e-7)


@pytest.mark.parametrize("name", ["scalar", "field", "christoffel", "mid_study", "unanswered"])
def test_format_1_keeps_its_runs(name):
    model = load(path_of(name))
    for attribute in ("X_", "y_", "pending_", "sample_indices_", "sample_weight_"):
        assert_array_equal(getattr(model, attribute), EXPECTED[f"{name}.{attribute}"], strict=True)


@pytest.mark.parametrize("name", ["scalar", "field", "pipeline", "christoffel"])
def test_a_study_of_format_1_goes_on(name):
    model, oracle = load(path_of(name)), Counting(field if name == "field" else scalar)
    paid, rounds, X = model.X_, len(model.history_), table_for(name, POOL)
    before = error(model.predict(X), oracle.function(POOL))
    model.set_params(oracle=oracle, warm_start=True, n_samples=[64]).fit(X)
    assert_array_equal(model.X_[: len(paid)], paid)
    assert oracle.points and not set(oracle.points) & set(map(tuple, paid))
    assert len(model.history_) > rounds
    assert error(model.predict(X), oracle.function(POOL)) < before


@pytest.mark.parametrize("name", ["mid_study", "unanswered"])
def test_pending_runs_of_format_1_can_be_told(name):
    model = load(path_of(name))
    known, pending = len(model.X_), model.pending_
    assert len(model.failures_) == (2 if name == "mid_study" else 0)
    model.tell(pending, scalar(pending))
    assert (len(model.X_), len(model.pending_)) == (known + len(pending), 0)
    assert error(model.predict(pending), scalar(pending)) < 0.05
    assert not set(model.ask(POOL, 5)) & set(model.sample_indices_)


@pytest.mark.parametrize("name", ["network", "committee"])
def test_a_learner_of_format_1_starts_warm(name):
    model = load(path_of(name)).set_params(warm_start=True)
    y = np.column_stack([scalar(POOL), POOL[:, 0]]) if name == "network" else -scalar(POOL)
    before = error(model.predict(POOL), y)
    assert error(model.fit(POOL[:60], y[:60]).predict(POOL), y) < before


def test_an_untrained_study_has_no_surrogate():
    with pytest.raises(ModelFileError, match="not fitted"):
        Surrogate.load(path_of("unanswered"))


def test_a_model_and_its_journal_of_version_1(tmp_path):
    model, expected = load(FIXTURES / "v1.cas4dl"), np.loadtxt(FIXTURES / "v1_predictions.txt")
    X = expected[:, :2]
    assert_allclose(np.transpose(model.predict(X, True)), expected[:, 2:], rtol=1e-3, atol=1e-7)
    assert_allclose(read_journal(FIXTURES / "v1.journal")["y"], 2 + smooth(model.X_))

    journal = shutil.copy(FIXTURES / "v1.journal", tmp_path)
    old_pool, oracle = np.loadtxt(FIXTURES / "v1_pool.txt"), Counting(lambda X: 2 + smooth(X))
    resumed = CAS4DLRegressor(oracle=oracle, n_samples=16, journal=journal, random_state=0)
    assert_array_equal(resumed.fit(old_pool).X_, model.X_)
    assert not oracle.batches
    model.set_params(oracle=oracle, journal=journal, warm_start=True, n_samples=20)
    assert len(model.fit(old_pool).X_) == len(read_journal(journal)["y"]) == 20
    assert len(oracle.points) == 4


@pytest.mark.parametrize("folder", ["v2_models", "v2_models/earlier"])
@pytest.mark.parametrize("name", v2.ORACLES)
def test_format_2_predicts_as_it_did_and_goes_on(name, folder):
    path = FIXTURES / folder / f"{name}.cas4dl"
    expected = dict(np.load(path.with_name("expected.npz")))
    model, X = load(path), v2.table_for(name, expected["X"])
    mean, std = model.predict(X, return_std=True)
    rounding = 1e-6 * np.abs(mean).max()
    for values in (mean, Surrogate.load(path).predict(X)):
        assert_allclose(values, expected[f"{name}.mean"], rtol=0, atol=rounding)
    # Between 044a124 and the release, the error bars under a goal were found too narrow.
    widening = 2 if (name, folder) == ("named", "v2_models/earlier") else 1
    assert_allclose(std, widening * expected[f"{name}.std"], rtol=1e-3, atol=rounding)
    model.tell(model.pending_, v2.ORACLES[name](model.pending_))
    assert len(model.y_) == 22
    assert_array_equal(model.y_[:20], expected[f"{name}.y_"])
    assert np.isfinite(model.predict(X, return_std=True)).all()


def assert_predicts_as_it_did(name, mean, std):
    rounding = 1e-6 * np.abs(OF_STUDIES[f"{name}.mean"]).max()
    assert_allclose(mean, OF_STUDIES[f"{name}.mean"], rtol=0, atol=rounding)
    assert_allclose(std, OF_STUDIES[f"{name}.std"], rtol=1e-3, atol=rounding)


@pytest.mark.parametrize("name", studies.ANSWERS)
def test_a_goal_of_format_2_keeps_its_answer_and_goes_on(name, tmp_path):
    model = load(STUDIES / f"{name}.cas4dl")
    save(model, tmp_path / "again.cas4dl")
    for opened in model, load(tmp_path / "again.cas4dl"):
        assert_predicts_as_it_did(name, *opened.predict(studies.points(), return_std=True))
        for field_name in studies.ANSWERS[name]:
            expected = OF_STUDIES[f"{name}.answer.{field_name}"]
            assert_allclose(getattr(opened.answer_, field_name), expected, rtol=1e-12)

    oracle, journal = Counting(studies.beam), shutil.copy(STUDIES / f"{name}.journal", tmp_path)
    goal = studies.goal_study(name).goal
    model.set_params(oracle=oracle, goal=goal, journal=journal, warm_start=True, n_samples=[16])
    model.fit(studies.pool())
    assert_array_equal(model.y_[:14], OF_STUDIES[f"{name}.y_"])
    assert (len(oracle.points), len(read_journal(journal)["sag"])) == (2, 16)


@pytest.mark.filterwarnings("error::sklearn_cas4dl.OracleWarning")
@pytest.mark.parametrize("name", studies.ANSWERS)
def test_a_goal_resumes_from_its_journal_of_format_2(name, tmp_path):
    oracle, journal = Counting(studies.beam), shutil.copy(STUDIES / f"{name}.journal", tmp_path)
    model = studies.goal_study(name, estimator=Ridge(), oracle=oracle, journal=journal)
    model.fit(studies.pool())
    assert not oracle.batches
    assert_array_equal(model.X_, OF_STUDIES[f"{name}.X_"])
    assert_array_equal(model.y_, OF_STUDIES[f"{name}.y_"])


@pytest.mark.filterwarnings("ignore:.* runs? failed")
def test_an_interrupted_study_of_format_2_finishes_its_batch(tmp_path):
    journal, paid = shutil.copy(STUDIES / "interrupted.journal", tmp_path), []
    before = pd.DataFrame(read_journal(journal))
    failed = before.load > 1.85
    assert (len(before), list(before.cause[failed])) == (13, ["RuntimeError: the mesh folded"] * 2)
    assert_allclose(before[~failed][["stress", "sag"]], pd.DataFrame(studies.beam(before[~failed])))

    def simulate(x):
        paid.append(x["load"])
        return studies.fragile_beam(x)

    model = studies.fragile_study(simulate, journal).set_params(estimator=Ridge())
    model.fit(studies.pool())
    assert len(paid) == 3
    assert not set(paid) & set(before.load)
    assert_array_equal(model.y_[:11], before[~failed][["stress", "sag"]])


def test_a_study_folder_of_format_2_answers_and_goes_on(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    monkeypatch.chdir(shutil.copytree(STUDIES / "rod", tmp_path / "rod"))
    studies.rod_points().to_csv("points.csv", index=False)
    assert main(["predict", "study.toml", "points.csv"]) == 0
    printed = pd.read_csv(StringIO(capsys.readouterr().out))
    outputs = ["stress", "sag[0]", "sag[1]", "sag[2]"]
    assert_predicts_as_it_did("rod", printed[outputs], printed[[f"{o}_std" for o in outputs]])
    assert main(["status", "study.toml"]) == main(["report", "study.toml"]) == 0

    study = Path("study.toml")
    study.write_text(study.read_text().replace("runs = 8", "runs = 10"))
    assert main(["run", "study.toml"]) == 0
    runs = pd.DataFrame(read_journal("study.sqlite"))
    assert_array_equal(runs[outputs][:8], OF_STUDIES["rod.y_"])
    assert_allclose(runs["sag[2]"], 9 * runs.load * (1 + (runs.metal == "copper")))
    assert len(runs) == len(list(Path("study.runs").glob("*/solve"))) == 10


@pytest.mark.parametrize("name", ["jump", "sampled/jump"])
def test_a_study_of_release_0_3_goes_on_with_today_s_members(name):
    model = load(FIXTURES / "release_0_3" / f"{name}.cas4dl")
    before, pool = model.y_.copy(), release_0_3.pool()
    X = pool[model.ask(pool, 6)]
    model.tell(X, release_0_3.jump(X))
    assert_array_equal(model.y_[: len(before)], before)
    assert np.median(np.abs(model.predict(pool) - release_0_3.jump(pool))) < 0.01
    assert "skewed sampled kernel" in dict(model.estimator_.members_[0])


@pytest.mark.parametrize("file", [*release_0_3.STUDIES, "sampled/jump", "sampled/noise"])
def test_a_model_of_release_0_3_predicts_and_answers_as_it_did(file):
    path = FIXTURES / "release_0_3" / f"{file}.cas4dl"
    name = path.stem
    expected, X = np.load(path.with_name("expected.npz")), release_0_3.points()
    model = load(path)
    mean, std = model.predict(X, return_std=True)
    rounding = 1e-6 * np.abs(mean).max()
    for values in (mean, Surrogate.load(path).predict(X)):
        assert_allclose(values, expected[f"{name}.mean"], rtol=0, atol=rounding)
    assert_allclose(std, expected[f"{name}.std"], rtol=1e-3, atol=rounding)
    assert_array_equal(model.y_, expected[f"{name}.y_"])
    if model.goal is not None:
        assert str(model.answer_) == expected[f"{name}.answer"]
    if model.jac:
        assert_allclose(model.dy_, release_0_3.with_gradients(model.X_)[1])


@pytest.mark.parametrize("name", release_0_4.STUDIES)
def test_a_model_of_release_0_4_predicts_as_it_did_and_goes_on(name):
    path = FIXTURES / "release_0_4" / f"{name}.cas4dl"
    stored, X, model = np.load(path.with_name("expected.npz")), release_0_3.points(), load(path)
    mean, std = model.predict(X, return_std=True)
    rounding = 1e-5 * np.abs(mean).max()
    for values in (mean, Surrogate.load(path).predict(X)):
        assert_allclose(values, stored[f"{name}.mean"], rtol=0, atol=rounding)
    assert_allclose(std, stored[f"{name}.std"], rtol=1e-3, atol=rounding)
    quantiles = model.predict_quantiles(X, release_0_4.LEVELS)
    assert_allclose(quantiles, stored[f"{name}.quantiles"], rtol=1e-3, atol=10 * rounding)
    assert_allclose(model.failure_probability(X), stored[f"{name}.failure_probability"], atol=1e-9)

    oracle, budget = release_0_4.STUDIES[name]
    model.set_params(oracle=oracle, warm_start=True, n_samples=[budget + 2]).fit(release_0_3.pool())
    assert len(model.y_) + len(model.failures_) == budget + 2
    assert_array_equal(model.y_[: len(stored[f"{name}.y_"])], stored[f"{name}.y_"])
