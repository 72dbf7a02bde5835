from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_array_equal

from sklearn_cas4dl.cli._axes import output_grids
from sklearn_cas4dl.cli._study import StudyFile

STUDY = """
command = ["true"]
runs = 8
[inputs]
a = [0, 1]
[outputs]
storm = { column = "Flow", x = "Time", grid = ["0:30", "6:00", 12] }
season = { column = "Head", x = "Date", at = ["2024-03-01", "2024-04-15"] }
wave = { column = 2, x = 1, at = [0.1, 0.5, 2.0] }
peak = { column = 2, x = 1, at = [0.1, 0.5, 2.0], reduce = "max" }
"""


def test_the_report_gets_each_curves_own_axis(tmp_path):
    study = StudyFile.of_text(tmp_path / "study.toml", STUDY)
    grids = output_grids(study, SimpleNamespace(goal=None))
    labels = {name: label for name, (label, _) in grids.items()}
    assert labels == {"storm": "Time [h]", "season": "Date", "wave": "column 1"}
    assert_array_equal(grids["storm"][1], np.arange(1, 13) / 2)
    assert_array_equal(grids["season"][1], np.array(["2024-03-01", "2024-04-15"], "datetime64"))
    assert_array_equal(grids["wave"][1], [0.1, 0.5, 2.0])
