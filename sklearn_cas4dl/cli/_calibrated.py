"""``cas4dl status --draws`` and ``--residuals``: a calibration's answer as CSV."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..tables._abscissa import Abscissa
from ._console import csv_line
from ._study import StudyFile

FIT_COLUMNS = ("observed", "fitted", "low", "high", "residual", "noise", "residual_over_noise")


def check_is_calibration(study: StudyFile, option: str) -> None:
    """Refuse from the study file alone, before the slow imports that open a model."""
    kind = str(study.settings.get("goal", {}).get("kind", "")).lower()
    if kind != "calibration":
        found = f"the goal of {study.path} is {kind}" if kind else f"{study.path} has no [goal]"
        raise ValueError(
            f'{option} needs a [goal] with kind = "calibration", and {found}. '
            "`cas4dl status --csv` prints the runs."
        )


def _load_calibrated(study: StudyFile) -> Any:
    from ..goals import CalibrationAnswer
    from ..persistence import load

    model = load(study.model_file)
    if not isinstance(getattr(model, "answer_", None), CalibrationAnswer):
        raise ValueError(
            f"The model in {study.model_file} holds no calibration yet. Do `cas4dl run` first."
        )
    return model


def print_draws(trained: StudyFile) -> None:
    """Print a row a draw: the inputs, and then what was inferred of the noise."""
    answer = _load_calibrated(trained).answer_
    inputs = trained.by_name(answer.points)
    of_noise = answer._noise_by_label()
    for name, lengths in answer.correlation_lengths.items():
        of_noise[f"correlation length of {name}"] = lengths
        of_noise[f"correlated share of {name}"] = answer.correlated_shares[name]
    header = list(inputs)
    for name in of_noise:
        header.append(_unused(name, header))
    columns = [np.asarray(column).tolist() for column in (*inputs.values(), *of_noise.values())]
    _write(header, zip(*columns, strict=True))


def print_residuals(trained: StudyFile, units: dict[str, str]) -> None:
    """Print a row an observation, sensor by sensor."""
    from ..goals._calibration.comparison import Comparison
    from ._axes import curve_abscissae

    model = _load_calibrated(trained)
    sensors = Comparison(model, units).sensors
    axes = curve_abscissae(trained, model)
    header = ["output", *FIT_COLUMNS, "unit"]
    # The column of positions has their name, if all curves agree on one.
    x_names = {
        axes[each.name].name if each.name in axes else "" for each in sensors if each.is_curve
    }
    is_shared = len(x_names) == 1 and all(x_names)
    header.insert(1, _unused(x_names.pop() if is_shared else "x", header))
    _write(header, (row for each in sensors for row in _rows(each, axes.get(each.name))))


def _rows(sensor: Any, axis: Abscissa | None) -> Iterator[list[Any]]:
    places = sensor.indices.tolist()
    if not sensor.is_curve:
        places = [None]
    elif axis is not None:
        spelled = axis.spelled
        places = [spelled[index] for index in places]
    band = sensor.fitted, sensor.low, sensor.high
    scaled = sensor.residuals / sensor.noise
    table = np.column_stack([sensor.observed, *band, sensor.residuals, sensor.noise, scaled])
    for place, numbers in zip(places, table.tolist(), strict=True):
        yield [sensor.name, place, *numbers, sensor.unit]


def _unused(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _write(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    sys.stdout.write(csv_line(header))
    sys.stdout.writelines(map(csv_line, rows))
