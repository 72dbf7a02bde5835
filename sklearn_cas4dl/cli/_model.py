"""The saved model, for the commands that use it."""

import warnings
from typing import Any

from ._status import count_runs
from ._study import StudyFile


def as_trained(study: StudyFile) -> StudyFile:
    """Return the study as it was when its model was saved, and warn if that is out of date."""
    if not study.model_file.exists():
        raise ValueError(f"There is no model at {study.model_file} yet. Do `cas4dl run` first.")
    if not (note := study.note("trained")):
        return study
    trained = StudyFile.of_text(study.path, note["study"])
    matters = "command", "template", "inputs", "outputs", "goal", "error"
    before, now = trained.settings, study.settings  # compared as text, in which NaN equals itself
    changed = [key for key in matters if repr(before.get(key)) != repr(now.get(key))]
    if changed:
        message = f"The model is from before the change to `{changed[0]}`. Do `cas4dl run` again."
        warnings.warn(message, stacklevel=2)
    elif (later := count_runs(study) - note["runs"]) > 0:
        message = (
            f"The model has not seen the last {later} runs. `cas4dl run` brings it up to date."
        )
        warnings.warn(message, stacklevel=2)
    return trained


def load_model(study: StudyFile) -> Any:
    from ..persistence import load

    return load(study.model_file)
