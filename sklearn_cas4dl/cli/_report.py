"""``cas4dl report``."""

from pathlib import Path
from typing import Any

import numpy as np

from ..persistence import load
from ._console import say
from ._status import as_trained
from ._study import StudyFile


def report(study: StudyFile, output: Path | None) -> None:
    path, trained = output or study.page, as_trained(study)
    study.refuse_to_overwrite(path)
    from ..report import write_report

    known = trained.settings["inputs"] | trained.settings["outputs"]
    write_report(
        load(study.model_file),
        path,
        title=study.title,  # wording needs no new training, so it comes from today's file
        units={name: unit for name, unit in study.units.items() if name in known},
        inputs=trained.pool_inputs(),
        grids=_grids(trained.settings["outputs"]),
    )
    say(f"The report is in {path}")


def _grids(outputs: dict[str, Any]) -> dict[str, Any]:
    grids: dict[str, Any] = {}
    for name, rule in outputs.items():
        if "shape" in rule:
            grids[name] = tuple(rule["shape"])
        elif "grid" in rule and rule.keys().isdisjoint({"row", "rows", "reduce"}):
            label = rule["x"] if isinstance(rule["x"], str) else f"column {rule['x']}"
            grids[name] = label, np.linspace(*rule["grid"])
    return grids
