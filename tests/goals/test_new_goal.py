"""A new goal is one file, as this one begins, and one entry in ``GOALS``."""

import sys
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

from sklearn_cas4dl import goals, load
from sklearn_cas4dl._core.drawing import Display, axes_for
from sklearn_cas4dl.cli import main
from sklearn_cas4dl.goals._base import InputGoal
from sklearn_cas4dl.goals._protocol import Aim, Answer, GoalReport
from sklearn_cas4dl.goals._quantity import output_position
from sklearn_cas4dl.storage import number


@dataclass
class NearestAnswer(Answer):
    gap: float


class NearestDisplay(Display):
    """How far each run is from the target."""

    @classmethod
    def from_estimator(cls, model, *, ax=None):
        display = cls()
        display._use(axes_for(ax)).plot(abs(model.y_ - model.goal.target))
        return display


class Nearest(InputGoal):
    """Get an output as near to a target as the pool allows."""

    study_keys: ClassVar = {"target": float, "output": str}

    def __init__(self, target, *, output=None, inputs=None, constraint=None, correlation=None):
        self.target = target
        self.output = output
        self.inputs = inputs
        self.constraint = constraint
        self.correlation = correlation

    @classmethod
    def records(cls):
        return [cls._record("nearest"), NearestAnswer.record("nearest.answer", {"gap": number})]

    def report(self, model, units):
        answer = model.answer_
        figures = [("Gap to the target", f"{answer.gap:.3f}")]
        return GoalReport("It came near.", figures, [NearestDisplay], answer.warnings)

    def _aim(self, evidence):
        output = output_position(self.output, evidence.outputs)
        predicted = evidence.predictor.predict(evidence.pool).reshape(len(evidence.pool), -1)
        gaps = abs(predicted[:, output] - self.target)
        answer = NearestAnswer(float(abs(evidence.Y[:, output] - self.target).min()))
        aim = Aim(evidence.pool, evidence.measure, answer, allowed=gaps <= np.quantile(gaps, 0.01))
        if answer.gap > 0:
            aim.warn("No run hit the target.")
        return aim


STUDY = """command = ["sh", "-c", "echo y = {{x}}"]
runs = 10
inputs.x = [0, 1]
outputs.y = { after = "y =" }
goal = { kind = "nearest", target = 0.3 }
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the solver is a shell command")
@pytest.mark.filterwarnings("default")
def test_a_new_goal_runs_from_a_study_file_is_saved_and_is_reported(tmp_path, capsys):
    study = tmp_path / "study.toml"
    study.write_text(STUDY)
    goals.GOALS.append(Nearest)
    try:
        assert main(["run", str(study)]) == main(["report", str(study)]) == 0
        model = load(tmp_path / "study.cas4dl")
    finally:
        goals.GOALS.remove(Nearest)
    assert model.goal.target == 0.3
    assert model.answer_.gap == abs(model.y_ - 0.3).min() < 0.01
    page = (tmp_path / "study.html").read_text()
    for text in "It came near.", "Gap to the target", "No run hit", NearestDisplay.__doc__:
        assert text in page
    capsys.readouterr()
    assert main(["status", str(study)]) == 0
    assert "No run hit the target." in capsys.readouterr().out
