"""``cas4dl predict``: a CSV of points in, a CSV of predictions out."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._core.files import replacing
from .._core.typing import Array
from ._console import csv_cell, csv_line
from ._inputs import Input
from ._model import as_trained, load_model
from ._points import read_points
from ._study import FLAG, StudyFile

CELLS_AT_A_TIME = 200_000


def predict(study: StudyFile, points: str, output: Path | None, decimal: str | None) -> None:
    study = as_trained(study)
    if output is not None:
        study.refuse_to_overwrite(output, points)
    table, line_numbers = read_points(points, study.inputs, decimal)
    beyond = np.column_stack([*map(_is_outside, study.inputs, table.T)])
    outside = beyond.sum(axis=1) > 0
    chunks = _csv(load_model(study), study, table, outside)
    if output is None:
        sys.stdout.writelines(chunks)
    else:
        with replacing(output) as file:
            file.writelines(chunk.encode() for chunk in chunks)
    if outside.any():
        row = outside.argmax()
        name = study.inputs[beyond[row].argmax()].name
        warnings.warn(
            f"{outside.sum()} of {len(table)} points lie outside the pool, where neither the "
            f"prediction nor its error bar can be trusted; the first by its {name}, on line "
            f"{line_numbers[row]}. See the column {FLAG}.",
            stacklevel=2,
        )


def _is_outside(given: Input, values: Array) -> Array:
    if given.words:
        return np.zeros(len(values), dtype=bool)
    if given.levels:
        return ~np.isin(values, given.levels)
    low, high = given.limits()
    return (values < low) | (values > high) | (given.integer & (values % 1 != 0))


def _csv(model: Any, study: StudyFile, table: Array, outside: Array) -> Iterator[str]:
    names, columns = [each.name for each in study.inputs], study.columns()
    outputs = [label for name in model.output_names_ for label in (name, f"{name}_std")]
    yield csv_line([*names, *outputs, FLAG])
    formats = ["%s" if each.words else "%.15g" for each in study.inputs]
    row_format = ",".join([*formats, *["%.15g"] * len(outputs), "%d"]) + "\n"
    step = max(CELLS_AT_A_TIME // (len(names) + len(outputs)), 1)
    for start in range(0, len(table), step):
        points, shown = table[start : start + step].copy(), []
        for each, values, levels in zip(study.inputs, points.T, columns.levels, strict=True):
            if each.words:
                positions = values.astype(int)
                shown.append(np.array([*map(csv_cell, each.words)], dtype=object)[positions])
                codes = [levels.index(word) if levels else word for word in each.words]
                values[:] = np.array(codes)[positions]
            else:
                shown.append(values)
        mean, std = model.predict(columns.decode(points), return_std=True)
        results = np.stack([mean, std], axis=-1).reshape(len(points), -1).T
        cells = [column.tolist() for column in (*shown, *results, outside[start : start + step])]
        yield "".join(row_format % row for row in zip(*cells, strict=True))
