"""A new kind of member is one file, and one line that registers it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import sklearn_cas4dl
from sklearn_cas4dl import Surrogate
from sklearn_cas4dl.surrogate import INPUT_STD
from tests.paths import TESTS

USE = """
import numpy as np
import torch
from sklearn_cas4dl import CommitteeRegressor, load, save

X, y, new = np.load("rows.npz").values()
model = CommitteeRegressor(1, warm_start=True, n_jobs=1, random_state=0).prepare(X)
save(model.fit(X[:24], y[:24]), "first.cas4dl")
loaded = load("first.cas4dl")
assert np.array_equal(loaded.predict(new, return_std=True), model.predict(new, return_std=True))
save(loaded.fit(X, y), "continued.cas4dl")
assert dict(loaded.members_[0])["toy"] == 1
np.save("torch.npy", loaded.to_torch()(torch.tensor(new)).detach())
"""


def test_a_toy_member_trains_saves_loads_and_exports(tmp_path, rng):
    package = shutil.copytree(Path(sklearn_cas4dl.__file__).parent, tmp_path / "sklearn_cas4dl")
    shutil.copy(TESTS / "toy_member.py", package / "committee/members/_toy.py")
    registry = package / "committee/members/__init__.py"
    registry.write_text(registry.read_text().replace("\nKINDS", "from ._toy import Toy\n\nKINDS"))
    X, new = rng.uniform(-1, 1, (32, 3)), rng.uniform(-1, 1, (200, 3))

    def step(points):  # in the features that members see
        return np.tanh(20 * (INPUT_STD * (points - X.mean(0)) / X.std(0)).sum(1))

    np.savez(tmp_path / "rows.npz", X, step(X), new)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, env=environment, check=True)
    assert_allclose(np.load(tmp_path / "torch.npy"), step(new), atol=1e-9)
    # The frozen function is plain pieces, so it opens where the member is unknown.
    assert_allclose(
        Surrogate.load(tmp_path / "continued.cas4dl").predict(new), step(new), atol=1e-9
    )
