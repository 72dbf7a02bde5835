"""A new transform of the output is one file, and one line that imports it."""

import os
import shutil
import subprocess
import sys

import numpy as np
from numpy.testing import assert_allclose

from sklearn_cas4dl import Surrogate
from tests.paths import ROOT, TESTS

USE = """
import numpy as np
from sklearn_cas4dl import CommitteeRegressor, load, save

X, y = np.load("rows.npz").values()
model = CommitteeRegressor(0, warm_start=True, n_jobs=1, random_state=0).prepare(X)
save(model.fit(X[:24], y[:24]), "first.cas4dl")
loaded = load("first.cas4dl")
assert np.array_equal(loaded.predict(X, return_std=True), model.predict(X, return_std=True))
save(loaded.fit(X, y), "continued.cas4dl")
assert dict(loaded.members_[0])["polynomial, root"] == 1
"""


def square_of_a_plane(X):
    """It has 66 terms, which 32 runs cannot settle, but its root has 11."""
    return (12 + X @ np.linspace(0.5, 1.5, 10)) ** 2


def test_a_toy_warp_is_tried_trained_saved_and_frozen(tmp_path, rng):
    package = shutil.copytree(ROOT / "sklearn_cas4dl", tmp_path / "sklearn_cas4dl")
    shutil.copy(TESTS / "toy_warp.py", package / "transforms/warps/_root.py")
    with open(package / "transforms/warps/__init__.py", "a") as registry:
        registry.write("from ._root import Root\n")
    X, new = rng.uniform(-1, 1, (32, 10)), rng.uniform(-0.8, 0.8, (200, 10))
    np.savez(tmp_path / "rows.npz", X, square_of_a_plane(X))
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, env=environment, check=True)
    predicted = Surrogate.load(tmp_path / "continued.cas4dl").predict(new)
    assert_allclose(predicted, square_of_a_plane(new), rtol=1e-8)
