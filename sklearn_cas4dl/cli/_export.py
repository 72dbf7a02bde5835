"""``cas4dl export``: the surrogate as C source or as an FMU."""

from pathlib import Path

from ..surrogate import Surrogate
from ._console import say
from ._status import as_trained
from ._study import StudyFile


def export(study: StudyFile, file: Path | None, output: Path | None) -> None:
    path = file or output
    if path is None or (file and output) or path.suffix.lower() not in (".c", ".fmu"):
        raise ValueError("Name one file to write, ending in .c or .fmu, such as wing.fmu.")
    trained = as_trained(study)
    study.refuse_to_overwrite(path)
    surrogate = Surrogate.load(study.model_file)
    if path.suffix.lower() == ".c":
        surrogate.to_c(path)
    else:
        known = trained.settings["inputs"] | trained.settings["outputs"]
        surrogate.to_fmu(
            path,
            ranges={each.name: each.limits() for each in trained.inputs if not each.words},
            units={name: unit for name, unit in study.units.items() if name in known},
        )
    say(f"The surrogate is in {path}")
