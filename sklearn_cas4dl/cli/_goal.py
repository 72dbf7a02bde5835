"""The study file's ``[goal]``. Goals are slow to import, so that waits until one is made."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._core.typing import Array
from ..oracles.command import Derived, Expression
from ..tables import Columns, Outputs
from ._observed import ObservedFile
from ._toml import check_table, suggest


def make_goal(
    settings: dict[str, Any],
    inputs: dict[str, Any],
    columns: Columns,
    outputs: Outputs | None,
    constraint: Callable[[Any], Any] | None = None,
) -> Any:
    """Make the goal of a study file's ``settings``, and check it."""
    from ..goals import GOALS

    given, kinds = dict(settings["goal"]), {cls.__name__.lower(): cls for cls in GOALS}
    kind = str(given.pop("kind", "")).lower()
    if kind not in kinds:
        raise ValueError(f"goal.kind: must name a goal. {suggest(kind, kinds)}")
    file = given.get("observed")
    if isinstance(file, ObservedFile):
        given["observed"] = {}  # Its names were matched with the outputs when it was read.
    _check_keys(given, kinds[kind], settings["outputs"])
    for key in given.keys() & kinds[kind].output_keys:
        given[key] = _with_formulas(given[key], settings, columns)
    if isinstance(file, ObservedFile):
        given["observed"] = file.for_goal()
    correlation = read_correlation(settings, inputs)
    try:
        goal = kinds[kind](**given, inputs=inputs, constraint=constraint, correlation=correlation)
        goal.check(columns, outputs)
    except (ValueError, TypeError) as error:
        raise ValueError(f"goal: {error}") from None
    return goal


def read_correlation(settings: dict[str, Any], inputs: dict[str, Any]) -> Any:
    """Check ``[correlation]``, a table of pairs or a matrix, and return it for `make_pool`."""
    from ..pools import Domain

    if (given := settings.get("correlation")) is None:
        return None
    if isinstance(given, dict):
        if not all(isinstance(row, dict) for row in given.values()):
            raise ValueError("correlation: give a line for each pair, such as load.wind = 0.7.")
        given = {(a, b): value for a, row in given.items() for b, value in row.items()}
    Domain(inputs, given)
    return given


def _check_keys(given: dict[str, Any], cls: Any, outputs: Collection[str]) -> None:
    check_table(given, cls.study_keys, "goal.")
    parameters = inspect.signature(cls).parameters.values()
    if missing := [p.name for p in parameters if p.default is p.empty and p.name not in given]:
        raise ValueError(f"goal: {cls.__name__.lower()} needs {' and '.join(missing)}.")
    # Text is a name only under a key that takes text; ``noise = "unknown"`` is none.
    words = [k for k, value in given.items() if isinstance(value, str) and not cls.study_keys[k]]
    keys = [key for key in cls.output_keys if key not in words]
    names = [(key, name) for key in keys for name in _names_in(given.get(key))]
    for key, name in names:
        if name not in outputs and name.rpartition("[")[0] not in outputs:
            raise ValueError(f"goal.{key}: there is no output {name!r}. {suggest(name, outputs)}")
    if "output" in cls.study_keys and not names and len(outputs) > 1:
        raise ValueError(f"goal: name its output. {suggest('', outputs)}")


def _with_formulas(value: Any, settings: dict[str, Any], columns: Columns) -> Any:
    """Let the names of ``formula`` outputs carry it, so that a goal may learn its parts instead."""
    from ..goals._quantity import FormulaOutput

    if isinstance(value, dict):
        return {_with_formulas(name, settings, columns): item for name, item in value.items()}
    if isinstance(value, list):
        return [_with_formulas(item, settings, columns) for item in value]
    formulas = {
        name: Expression(rule["formula"], f"outputs.{name}", curves=True, runs=True)
        for name, rule in settings["outputs"].items()
        if isinstance(rule, dict) and rule.keys() - {"unit"} == {"formula"}
    }
    if value not in formulas:
        return value
    derived = Derived(settings.get("derived", {}))

    def formula(Y: Array, points: Array, outputs: Outputs) -> Array:
        inputs = derived.extend(dict(zip(settings["inputs"], columns.typed(points), strict=True)))
        known = {name: np.reshape(column, (-1, 1)) for name, column in inputs.items()}
        known |= {name: Y[:, at] for name, at in outputs.groups().items() if name not in formulas}

        def work_out(name: str) -> Array:
            for part in (formulas.keys() & formulas[name].names) - known.keys():
                known[part] = work_out(part)
            return formulas[name](known)

        return np.broadcast_to(work_out(value), (len(Y), 1))[:, 0]

    name = FormulaOutput(value)
    name.formula = formula
    return name


def _names_in(value: Any) -> list[str]:
    items = value if isinstance(value, dict | list) else [value]
    return [item for item in items if isinstance(item, str)]
