"""Networks and journals of each release since 0.3 open, and go on without paying again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import JournalError, load
from tests.fixtures.networks import write

FOLDER = Path(write.__file__).parent
VERSIONS = ["0.3.0", "0.4.0"]


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.cas4dl")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_model_predicts_as_it_did(path):
    expected, model = np.load(path.parent / "expected.npz")[path.stem], load(path)
    has_bars = path.stem != "logged"
    found = model.predict(write.POOL, return_std=True) if has_bars else model.predict(write.POOL)
    assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("name", ["study", "logged", "adam"])
@pytest.mark.parametrize("version", VERSIONS)
def test_a_study_goes_on(version, name):
    model = load(FOLDER / version / f"{name}.cas4dl")
    paid = model.X_
    write.CALLS.clear()
    model.set_params(oracle=write.simulate, warm_start=True, n_samples=[24]).fit(write.POOL)
    assert_array_equal(model.X_[:16], paid)
    assert sum(write.CALLS) == 8
    assert np.isfinite(model.predict(write.POOL, return_std=True)).all()


@pytest.mark.parametrize("version", VERSIONS)
def test_a_journal_resumes_and_then_knows_its_function(version, tmp_path, monkeypatch):
    journal = shutil.copy(FOLDER / version / "runs.journal", tmp_path)
    write.CALLS.clear()
    assert len(write.study(write.network(), journal=journal).fit(write.POOL).y_) == 16
    assert not write.CALLS
    monkeypatch.setitem(write.GAIN, "slope", 2.5)
    with pytest.raises(JournalError, match="GAIN"):
        write.study(write.network(), journal=journal).fit(write.POOL)
