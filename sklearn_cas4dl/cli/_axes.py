"""How each output's numbers lie: along a curve's x, or in a field's shape. It is slow to import."""

from typing import Any

from ..goals import Calibration
from ..goals._calibration.labelled import abscissae
from ..goals._reporting import grid_of, outputs_of
from ..oracles.command._readers import Reader
from ..tables._abscissa import Abscissa
from ._study import StudyFile


def output_grids(study: StudyFile, model: Any) -> dict[str, Any]:
    """Return the argument ``grids`` of `write_report`."""
    rules = study.settings["outputs"]
    shapes = {name: tuple(rule["shape"]) for name, rule in rules.items() if "shape" in rule}
    axes = curve_abscissae(study, model)
    return {name: grid_of(abscissa) for name, abscissa in axes.items()} | shapes


def curve_abscissae(study: StudyFile, model: Any) -> dict[str, Abscissa]:
    """Return the axis of each output that is a whole curve, read at positions that are known."""
    found = {}
    for name, rule in study.settings["outputs"].items():
        reader = Reader.of(name, rule)
        positions = reader.positions()
        if positions is not None and reader.is_whole:
            label = rule["x"] if isinstance(rule["x"], str) else f"column {rule['x']}"
            found[name] = Abscissa(label, positions.values, positions.kind)
    if isinstance(model.goal, Calibration):  # The file's own header may give the unit.
        found |= abscissae(model.goal.observed, outputs_of(model))
    return found
