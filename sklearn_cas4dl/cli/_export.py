"""``cas4dl export``: the surrogate as C source or as an FMU."""

from pathlib import Path

from ..surrogate import Chain, Map, Surrogate
from ..tables import Outputs
from ._console import say
from ._formulas import ExactOutputs
from ._status import as_trained
from ._study import StudyFile


def export(study: StudyFile, file: Path | None, output: Path | None) -> None:
    path = file or output
    if path is None or (file and output) or path.suffix.lower() not in (".c", ".fmu"):
        raise ValueError("Name one file to write, ending in .c or .fmu, such as wing.fmu.")
    trained = as_trained(study)
    study.refuse_to_overwrite(path)
    surrogate = Surrogate.load(study.model_file)
    exact = ExactOutputs(trained, surrogate.outputs).positions
    if exact:
        surrogate = _without(surrogate, exact)
    known = (trained.settings["inputs"] | trained.settings["outputs"]).keys() - exact.keys()
    units = {name: unit for name, unit in study.units.items() if name in known}
    ranges = {each.name: each.limits() for each in trained.inputs if not each.words}
    write = surrogate.to_c if path.suffix.lower() == ".c" else surrogate.to_fmu
    write(path, units=units, ranges=ranges)
    say(f"The surrogate is in {path}")
    for name in exact:
        formula = trained.settings["outputs"][name]["formula"]
        say(f"It leaves out {name}, which needs no model: {name} = {formula}")


def _without(surrogate: Surrogate, exact: dict[str, int]) -> Surrogate:
    """An export cannot hold a formula, and must not pass off an approximation as one."""
    labels = surrogate.outputs.labels
    kept = [position for position, label in enumerate(labels) if label not in exact]
    if not kept:
        raise ValueError("Every output is a formula of the inputs, so there is no model to export.")
    piece = Chain([surrogate.piece, Map(columns=kept)])
    outputs = Outputs((len(kept),), [labels[position] for position in kept])
    return Surrogate(piece, surrogate.columns, outputs, surrogate.extent)
