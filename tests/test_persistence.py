import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from sklearn_cas4dl import (
    CAS4DLRegressor,
    ChristoffelSampler,
    CommitteeRegressor,
    ModelFileError,
    load,
    read_journal,
    save,
)

from .helpers import Counting, quick_study, small_network, smooth
from .test_study import Quadratic

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.cas4dl"


def reloaded(model, path, **options):
    save(model, path)
    return load(path, **options)


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        small_network(solver="adam", dtype=np.float32, random_state=np.random.RandomState(0)),
        small_network(solver="lbfgs", random_state=np.random.default_rng(0)),
        make_pipeline(
            make_column_transformer((StandardScaler(), ["a"]), remainder="passthrough"),
            PolynomialFeatures(),
            small_network(),
        ),
    ],
    ids=["default", "adam", "lbfgs", "pipeline"],
)
def test_a_loaded_study_predicts_and_goes_on_identically(pool, path, estimator):
    X = pd.DataFrame(pool, columns=["a", "b"])
    model = quick_study(estimator=estimator, oracle=smooth, n_samples=[12]).fit(X)
    copy = reloaded(model, path)
    assert copy.oracle is None
    assert_array_equal(copy.predict(X, return_std=True), model.predict(X, return_std=True))
    pd.testing.assert_frame_equal(pd.DataFrame(copy.history_), pd.DataFrame(model.history_))
    for study in (model, copy):
        study.set_params(oracle=Counting(), warm_start=True, n_samples=[20]).fit(X)
    assert len(copy.oracle.points) == 8
    assert_array_equal(copy.predict(X), model.predict(X))


def test_a_sampler_continues_its_draws(pool, path):
    sampler = ChristoffelSampler().fit(pool)
    sampler.sample(3)
    assert_array_equal(reloaded(sampler, path).sample(9), sampler.sample(9))


def test_a_field_model(field_study, pool, path):
    model, _ = field_study
    assert_array_equal(reloaded(model, path).predict(pool, True), model.predict(pool, True))


def test_an_unfitted_model_keeps_its_settings(path):
    assert reloaded(CommitteeRegressor(5), path).get_params() == CommitteeRegressor(5).get_params()


def test_a_model_from_a_gpu_loads_here(pool, path):
    model = small_network().fit(pool, smooth(pool))
    expected, model.device_ = model.predict(pool), "cuda:99"
    for copy in (reloaded(model, path), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(pool), expected)


def test_code_is_neither_stored_nor_imported(pool, path):
    model = quick_study(estimator=Quadratic(), oracle=smooth, extra_dictionary=np.cos).fit(pool)
    with pytest.warns(UserWarning, match="extra_dictionary is code"):
        save(model, path)
    with pytest.raises(ModelFileError, match="trusted"):
        load(path)
    copy = load(path, trusted=[Quadratic])
    assert_array_equal(copy.predict(pool), model.predict(pool))
    assert len(copy.ask(pool, 3)) == 3
    with pytest.raises(TypeError, match="without storing code"):
        save(FunctionTransformer(np.log), path)


def test_damage_is_reported(pool, path, rng):
    model = small_network().fit(pool, smooth(pool))
    save(model, path)
    whole = path.read_bytes()
    flips = rng.integers(len(whole) // 10, len(whole) - 200, 10)
    damaged = [whole[:i] + bytes([whole[i] ^ 255]) + whole[i + 1 :] for i in flips]
    for content in [b"", whole[:-40], pickle.dumps(model), *damaged]:
        path.write_bytes(content)
        with pytest.raises(ModelFileError, match="damaged"):
            load(path)


def test_a_newer_format_is_refused(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "sklearn_cas4dl.model", "version": 2}))
    with pytest.raises(ModelFileError, match="Upgrade"):
        load(path)


def test_version_1_files_still_open(pool, tmp_path):
    """Never regenerate these fixtures: they stand for the files that users hold."""
    model, expected = load(FIXTURES / "v1.cas4dl"), np.loadtxt(FIXTURES / "v1_predictions.txt")
    X = expected[:, :2]
    assert_allclose(np.transpose(model.predict(X, True)), expected[:, 2:], rtol=1e-3, atol=1e-7)
    assert_allclose(read_journal(FIXTURES / "v1.journal")["y"], 2 + smooth(model.X_))

    journal, oracle = shutil.copy(FIXTURES / "v1.journal", tmp_path), Counting()
    old_pool = np.loadtxt(FIXTURES / "v1_pool.txt")
    resumed = CAS4DLRegressor(oracle=oracle, n_samples=16, journal=journal, random_state=0)
    assert_array_equal(resumed.fit(old_pool).X_, model.X_)
    assert not oracle.batches
    model.set_params(oracle=lambda X: 2 + smooth(X), journal=None, warm_start=True, n_samples=20)
    assert len(model.fit(old_pool).X_) == 20
