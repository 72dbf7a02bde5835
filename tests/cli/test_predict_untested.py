"""``cas4dl predict`` where no run has tested the model."""

import json
import sys

import pandas as pd
from numpy.testing import assert_allclose

from sklearn_cas4dl import load

STUDY = f"""
command = [{json.dumps(sys.executable)}, "{{{{x}}}}", "{{{{failure_probability}}}}"]
runs = 16
[inputs]
x = [0, 15]
failure_probability = [1, 3]
[outputs]
y = {{ after = "y =" }}
"""


def test_the_bars_and_the_chance_of_failure_are_the_models(cas4dl, tmp_path, monkeypatch):
    """Runs fail from x = 11 on. The other input never varied, and has taken the column's name."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    runs = pd.DataFrame({"x": range(16), "failure_probability": 2.0})
    runs["y"] = (runs.x**2).where(runs.x < 11)
    runs.to_csv("runs.csv", index=False)
    cas4dl("import", "runs.csv")
    cas4dl("run")

    X = pd.DataFrame({"x": [5.0, 14.0, 5.0], "failure_probability": [2.0, 2.0, 3.0]})
    X.to_csv("points.csv", index=False)
    cas4dl("predict", "points.csv", "-o", "predicted.csv")

    printed = pd.read_csv("predicted.csv")
    model = load("study.cas4dl")
    _, std = model.predict(X, return_std=True)
    assert_allclose(printed.y_std, std.ravel(), rtol=1e-6)
    assert printed.y_std[0] < 1 < printed.y_std[1:].min()
    chance = printed.failure_probability_
    assert_allclose(chance, model.failure_probability(X), atol=1e-3)
    assert chance[0] < 0.1 < 0.9 < chance[1]
