"""What the goals' answers, reports and displays share."""

import math
from collections.abc import Sequence
from datetime import date
from importlib import import_module
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.drawing import suits_log_axis
from .._core.typing import Array
from ..storage import LeftOut
from ..tables import Columns, Outputs, split_rows
from ..tables._abscissa import Abscissa
from ..transforms import suits_logarithm
from ._protocol import AnswerGrade

# A message, a report or a plot names at most this many outputs, runs or observations.
MOST_LISTED = 12
# A search has settled once a further run is expected to add less than this share of its gain.
SETTLED_GAIN = 0.01
SECONDS_IN = {"days": 86_400, "h": 3600, "min": 60, "s": 1}


def goal_of(model: Any, kind: str) -> Any:
    """Return the goal of a study that a display is asked to plot."""
    check_is_fitted(model)
    kinds = [cls.__name__ for cls in type(model.goal).__mro__]
    if kind not in kinds or getattr(model, "answer_", None) is None:
        raise ValueError(f"This display needs a study fitted with goal={kind}(...).")
    return model.goal


def can_plot(goal: Any) -> bool:
    """A function of the outputs is code, which a loaded study lacks until it is set again."""
    return not isinstance(goal.output, LeftOut)


def grade_search(model: Any) -> AnswerGrade:
    """Grade an optimum or a front by what a further run is expected to gain."""
    if not model.answer_.feasible:
        return AnswerGrade("poor", "It does not meet the limits.")
    gain = model.history_[-1].get("goal_error", np.inf) if model.history_ else np.inf
    if not np.isfinite(gain):
        word = "untested"
        reason = "The runs do not yet tell what another would gain."
    elif gain > SETTLED_GAIN:
        word = "fair"
        reason = f"Another run is expected to add {gain:.1%} to what the search has gained."
    else:
        word = "good"
        reason = (
            f"No further run is expected to add as much as {SETTLED_GAIN:.0%} to what the search "
            "has gained, though a better point may still lie where no run has been."
        )
    # With noise, the answer is a predicted mean.
    if not np.any(model.answer_.std):
        reason = f"Its objective is as the simulator gave it, not a prediction. {reason}"
    return AnswerGrade(word, reason)


def outputs_of(model: Any) -> Outputs:
    shape = np.shape(model.y_)[1:]
    names = getattr(model, "output_names_", None)
    return Outputs(shape, None if names is None else list(names))


def positions_of(features: Sequence[int | str], names: Sequence[str]) -> list[int]:
    """Find the inputs that a display is asked for, by name or by position."""
    return [names.index(each) if isinstance(each, str) else each for each in features]


def is_logarithmic(values: Array) -> bool:
    """Whether an input with these values is to be swept and drawn in its logarithm."""
    return bool(values.min() > 0) and (suits_logarithm(values) or suits_log_axis(values))


def logarithmic_inputs(model: Any) -> list[bool]:
    """Say so of each input of a study. The pool tells, as a goal's runs crowd near its answer."""
    study = model._study
    runs = study.dataset.columns.encode(model.X_)
    points = runs if study.support is None else study.support.points
    # Runs may leave the pool, and the axis must have a place for them too.
    is_positive = (runs > 0).all(axis=0).tolist()
    return [is_positive[j] and is_logarithmic(values) for j, values in enumerate(points.T)]


def unit_of_time(seconds: float) -> str:
    """Return the longest unit of which a time has at least two."""
    return next((unit for unit, length in SECONDS_IN.items() if seconds >= 2 * length), "s")


def grid_of(abscissa: Abscissa) -> tuple[str, Array]:
    """Return the label and the values to draw a curve over. Clock times get a unit to suit them."""
    name = abscissa.name or "Position"
    if abscissa.kind != "clock times":
        return name, abscissa.for_axis()
    unit = unit_of_time(abscissa.positions.max())
    return f"{name} [{unit}]", abscissa.positions / SECONDS_IN[unit]


def read_grid(name: str, grid: Any, size: int) -> tuple[tuple[int, ...], str, Array]:
    """Check an entry of ``grids``, and return the output's shape, the label of x, and its values.

    A curve's x holds numbers or dates. A field's has no label, and counts its values.
    """
    label = ""
    x: Array = np.arange(size, dtype=float)
    try:
        if isinstance(grid[0], str):
            label = grid[0]
            x = np.asarray(grid[1])
            has_dates = x.dtype.kind == "M" or isinstance(x.flat[0], date)
            x = x.astype("datetime64[ms]" if has_dates else float)
            shape = x.shape[:1]
        else:
            shape = tuple(map(int, grid))
    except (TypeError, ValueError, LookupError):
        shape = (0,)
    if math.prod(shape) != size or x.shape != (size,) or min(shape, default=1) < 1:
        raise ValueError(
            f"grids[{name!r}] must be a shape, or a label and the values of x, for {size} numbers; "
            f"got {grid!r:.60}."
        )
    return shape, label, x


def with_unit(value: Any, unit: str | None = None) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    if unit and unit != "1":
        return f"{text} {unit}"
    return text


def as_point(point: Array, columns: Columns) -> Any:
    """Return an encoded point as one row of the user's table."""
    return split_rows(columns.decode(point[None].copy()))[0]


def by_input(values: Array, columns: Columns) -> Any:
    """Label one number an input, if the pool was a pandas frame."""
    if columns.library != "pandas" or columns.names is None:
        return values
    return import_module("pandas").Series(values, index=columns.names)


def input_labels(columns: Columns) -> list[str]:
    return columns.names or [f"x{j}" for j in range(columns.n_features)]
