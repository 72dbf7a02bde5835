"""Keeping a user's paths and variables out of a model file, which is made to be passed on."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._core.privacy import shareable
from ..journal import Run
from ..learning import CAS4DLRegressor
from ..storage import Record
from ._records import all_records, build_regressor, take_regressor

MODEL_FOLDER = "<model's folder>/"  # starts the stored path of a journal


@dataclass
class Sharing:
    """How studies are written to the file at ``path``, and read from it."""

    path: str | os.PathLike[str]
    oracle: Any = None

    @property
    def folder(self) -> Path:
        return Path(self.path).expanduser().resolve().parent

    def records(self) -> list[Record]:
        steps: dict[type, dict[str, Any]] = {
            Run: {"take": self._take_run},
            CAS4DLRegressor: {"take": self._take_study, "build": self._build_study},
        }
        return [replace(record, **steps.get(record.cls, {})) for record in all_records()]

    def _take_run(self, run: Run) -> dict[str, Any]:
        return vars(run) | {"cause": self._cleaned(run.cause)}

    def _take_study(self, model: CAS4DLRegressor) -> dict[str, Any]:
        attributes = take_regressor(model)
        if "rejected_answers_" in attributes:
            attributes["rejected_answers_"] = self._cleaned(attributes["rejected_answers_"])
        if isinstance(model.journal, str | os.PathLike) and os.path.isabs(model.journal):
            attributes["journal"] = self._from_the_model(Path(model.journal).resolve())
        return attributes

    def _build_study(self, attributes: dict[str, Any]) -> CAS4DLRegressor:
        journal = attributes["journal"]
        if isinstance(journal, str) and journal.startswith(MODEL_FOLDER):
            path = self.folder / journal.removeprefix(MODEL_FOLDER)
            attributes["journal"] = os.path.normpath(path)
        return build_regressor(attributes)

    def _from_the_model(self, journal: Path) -> str | None:
        """Return the way from the model's folder to the journal, unless it spells the path out."""
        shared = [folder for folder in journal.parents if self.folder.is_relative_to(folder)]
        is_near = len(shared) > 1 and shared[0] != Path(os.path.expanduser("~")).parent
        if is_near or journal.parent == self.folder:
            return MODEL_FOLDER + Path(os.path.relpath(journal, self.folder)).as_posix()
        warnings.warn(
            "journal is not saved, as a model file holds no absolute path. Set it again after "
            "loading, or save the model near its journal.",
            stacklevel=2,
        )
        return None

    def _cleaned(self, value: Any) -> Any:
        if isinstance(value, str):
            return shareable(value, self.oracle)
        if isinstance(value, dict):
            return {name: self._cleaned(part) for name, part in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self._cleaned, value))
        return value
