"""How goals and their answers are stored."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..goals import (
    Calibration,
    CalibrationAnswer,
    Exceedance,
    ExceedanceAnswer,
    Optimum,
    OptimumAnswer,
)
from ..storage import Record, floats, instance, number
from ..tables import Columns, is_frame, read_run

_CODE = ("inputs", "constraint")


def _plain(given: Any) -> Any:
    """Turn Series, frames, tensors and masks into dicts and arrays that read the same."""
    if isinstance(given, Real | None) or type(given) is np.ndarray:
        return given
    if isinstance(given, Mapping):
        return {name: _plain(part) for name, part in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(_plain, given))
    values, outputs = read_run(np.asarray(given) if is_frame(given) else given)
    if outputs.names:
        return dict(zip(outputs.names, values.tolist(), strict=True))
    return values.reshape(outputs.shape)


def _take_calibration(goal: Calibration) -> dict[str, Any]:
    return vars(goal) | {"observed": _plain(goal.observed), "noise": _plain(goal.noise)}


RECORDS = [
    Record("exceedance", Exceedance, code=_CODE),
    Record("calibration", Calibration, code=_CODE, take=_take_calibration),
    Record("optimum", Optimum, code=_CODE),
    Record("exceedance.answer", ExceedanceAnswer, {"value": number, "low": number, "high": number}),
    Record(
        "calibration.answer",
        CalibrationAnswer,
        {
            "points": floats(None, None),
            "columns": instance(Columns),
            "r_hat": number,
            "n_effective": number,
            "chi_square": number,
            "error": number,
        },
    ),
    Record(
        "optimum.answer",
        OptimumAnswer,
        {"value": number, "point": floats(None), "columns": instance(Columns)},
    ),
]
