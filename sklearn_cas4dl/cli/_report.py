"""``cas4dl report``."""

from pathlib import Path

from ._console import say
from ._model import as_trained, load_model
from ._study import StudyFile


def report(study: StudyFile, output: Path | None) -> None:
    path, study = output or study.page, as_trained(study)
    study.refuse_to_overwrite(path)
    from ..report import write_report

    write_report(load_model(study), path, title=study.path.stem)
    say(f"The report is in {path}")
