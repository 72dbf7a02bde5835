from itertools import pairwise

import pytest
from matplotlib.figure import Figure

from sklearn_cas4dl._core.drawing import number_ticks


@pytest.mark.parametrize("inches", [1.6, 4])
@pytest.mark.parametrize(
    ("low", "high", "is_log"),
    [
        (2, 60, True),
        (2, 9, True),
        (5.88e-5, 6.11e-5, True),
        (1e-12, 1e9, True),
        (250_000, 480_000, False),
        (11.9991, 12.0004, False),
        (-0.003, 0.003, False),
    ],
)
def test_labels_keep_apart_and_read_as_their_ticks(low, high, is_log, inches):
    figure = Figure(figsize=(inches, 1))
    ax = figure.add_axes((0, 0, 1, 1), yticks=[])
    number_ticks(ax.xaxis, is_log)
    ax.set_xlim(low, high)
    labels = [label for label in ax.get_xticklabels(which="both") if label.get_text()]
    assert len(labels) >= 2
    for label in labels:
        number = float(label.get_text().replace("\N{MINUS SIGN}", "-"))
        assert number == pytest.approx(label.get_position()[0], abs=1e-9 * abs(low))
        assert len(label.get_text()) <= 8
    for left, right in pairwise(labels):
        assert left.get_window_extent().x1 < right.get_window_extent().x0
