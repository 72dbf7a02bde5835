"""The outputs that a ``formula`` gives from the inputs alone, which need no model."""

import numpy as np

from .._core.typing import Array
from ..oracles.command import Expression
from ..oracles.command._arithmetic import in_order
from ..tables import Outputs
from ._study import StudyFile


class ExactOutputs:
    """Those among a model's ``outputs``. A formula may use derived values and others like it."""

    def __init__(self, study: StudyFile, outputs: Outputs) -> None:
        self.study = study
        self.formulas = _formulas_of_inputs(study)
        labels = outputs.labels
        self.positions = {name: labels.index(name) for name in self.formulas if name in labels}

    def at(self, inputs: dict[str, Array]) -> dict[int, Array]:
        """Return each one's values, by its position. They are NaN where it is undefined."""
        if not self.positions:
            return {}
        n_points = len(next(iter(inputs.values())))
        derived = self.study.derived.extend(inputs)
        known = {name: np.reshape(values, (-1, 1)) for name, values in derived.items()}
        for name, formula in self.formulas.items():
            known[name] = formula(known)
        columns = {}
        for name, position in self.positions.items():
            values = np.broadcast_to(known[name], (n_points, 1))[:, 0]
            columns[position] = np.where(np.isfinite(values), values, np.nan)
        return columns


def _formulas_of_inputs(study: StudyFile) -> dict[str, Expression]:
    """Return them in an order in which they can be worked out."""
    rules = study.settings["outputs"]
    formulas = {
        name: Expression(rule["formula"], f"outputs.{name}", curves=True, runs=True)
        for name, rule in rules.items()
        if rule.keys() - {"unit", "gradient"} == {"formula"}
    }
    exact: dict[str, Expression] = {}
    for name, formula in in_order(formulas).items():
        if all(used in exact for used in formula.names if used in rules):
            exact[name] = formula
    return exact
