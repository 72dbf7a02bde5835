"""What a finished run comes to: whether it says that it failed, its outputs and its formulas."""

import copy
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.privacy import Secrets, without_values
from ...tables._abscissa import Abscissa
from .._outcome import OracleWarning, Outcome
from ._arithmetic import in_order
from ._files import LOGS, RunFiles, inside_the_run, is_pattern
from ._last_words import last_words
from ._readers import NEEDS_POSITIONS, Reader, keys_for_reading_at
from ._sources import Reading


class SolverError(RuntimeError):
    """A run of the command gave no result."""


@dataclass
class Trial:
    """What a run left behind."""

    folder: Path
    outputs: list[str]
    readings: dict[str, Reading] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    unwritten: list[str] = field(default_factory=list)  # files that fail_if could not look in
    seconds: float = 0.0
    gradients: dict[str, Reading] = field(default_factory=dict)  # each (*its shape, n_inputs)
    missing_gradients: list[str] = field(default_factory=list)  # why; the run still succeeds
    gradient_flaw: str | None = None  # a wrong shape, which is the rule's fault and stops the study
    secrets: Secrets = field(default=(), repr=False)  # which its cause must not repeat
    lacks_files: bool = False  # it was read from an archive, and needs a file that was left out

    @property
    def cause(self) -> str:
        problem = without_values(self.problems[0], self.secrets)
        has_exited = self.problems[0].startswith("exit code")
        words = last_words(self.folder, self.secrets, was_cut_short=not has_exited)
        return f"{problem}{words} (kept in {self.folder})"

    @property
    def dy(self) -> dict[str, Any]:
        return {name: reading.value for name, reading in self.gradients.items()}

    def warn(self) -> None:
        for warning in self.missing_gradients:
            warnings.warn(f"{warning} (kept in {self.folder})", OracleWarning, stacklevel=2)

    def outcome(self, seconds: float = 0.0) -> Outcome:
        answer = {name: reading.value for name, reading in self.readings.items()}
        if not self.problems:
            outcome = Outcome.of_value(answer, seconds, gradient=self.dy or None)
            return replace(outcome, gradient_flaw=self.gradient_flaw)
        failure = Outcome.of_error(SolverError(self.cause), seconds)
        if not answer:
            return failure
        partial = Outcome.of_value(dict.fromkeys(self.outputs) | answer, seconds)
        return replace(partial, cause=failure.cause, error=failure.error)


@dataclass
class FailIf:
    """A text by which a solver admits a failure. With no file, it is looked for in both logs."""

    text: str
    file: str | None = None

    @classmethod
    def of(cls, given: Any) -> "FailIf":
        keys = {"text": given} if isinstance(given, str) else given
        is_table = isinstance(keys, Mapping) and {"text"} <= set(keys) <= {"text", "file"}
        if not (is_table and all(isinstance(v, str) and v.strip() for v in keys.values())):
            raise ValueError(
                'fail_if: give a list of texts, or of tables such as { file = "log", text = '
                f'"diverged" }}; got {given!r:.80}.'
            )
        return cls(keys["text"], keys.get("file") and inside_the_run(keys["file"], "fail_if: file"))

    def found_in(self, text: str) -> bool:
        """However it is spaced."""
        words = re.findall(r"\w+|\S", self.text)
        return re.search(r"[^\S\n]*".join(map(re.escape, words)), text) is not None


class ResultRules:
    """The rules of all outputs, and those of ``fail_if``."""

    def __init__(self, outputs: Any, fail_if: Any) -> None:
        if not (isinstance(outputs, Mapping) and outputs):
            raise ValueError("outputs must name at least one result, and say where it is.")
        self.readers = {name: Reader.of(name, given) for name, given in outputs.items()}
        self.gradients = {
            name: each.of_gradient(name)
            for name, each in self.readers.items()
            if each.gradient is not None
        }
        listed = fail_if if isinstance(fail_if, list | tuple) else [fail_if] if fail_if else []
        self.fail_if = [FailIf.of(given) for given in listed]
        self.formulas = in_order(
            {name: each.expression(name) for name, each in self.readers.items() if each.formula}
        )

    def with_positions(self, at: Mapping[str, Abscissa]) -> "ResultRules":
        """Return a copy in which these outputs are read ``at`` these positions."""
        other = copy.copy(self)
        other.readers = dict(self.readers)
        for name, abscissa in at.items():
            other.readers[name] = replace(self.readers[name], **keys_for_reading_at(abscissa))
        return other

    def check_positions(self) -> None:
        for name, reader in self.readers.items():
            if reader.lacks_positions:
                raise ValueError(
                    f"outputs.{name}: {NEEDS_POSITIONS}. Or let a calibration give the positions, "
                    f"as the column {reader.x!r} of its observed file or the index of its frame. "
                    'An index of whole numbers needs a name, as from rename_axis("time").'
                )

    def file_names(self) -> set[str]:
        """The files that a run must write itself, as an old copy would be taken for a result."""
        rules = *self.readers.values(), *self.gradients.values()
        names = {each.file for each in rules} | {each.file for each in self.fail_if}
        return {name for name in names if name and name not in LOGS}

    def files_read(self, files: RunFiles) -> set[str]:
        """Return the paths, within a run's folder, of the files that these rules look into."""
        readers = [each for each in self.readers.values() if not each.formula]
        names: set[str] = set()
        for reader in *readers, *self.gradients.values():
            names.update(files.matching(reader.file)[-1:])
        for rule in self.fail_if:
            names.update(LOGS if rule.file is None else files.matching(rule.file))
        return {LOGS.get(name, name) for name in names}

    def read(self, files: RunFiles, values: Mapping[str, Any]) -> Trial:
        trial = Trial(files.folder, list(self.readers))
        self._look_for_failure(trial, files)
        if trial.problems:
            return trial
        for name, reader in self.readers.items():
            try:
                if name not in self.formulas:
                    trial.readings[name] = _finite(_read(reader, files))
            except ValueError as error:
                trial.problems.append(f"exit code 0, but no {name} in {reader.file}: {error}")
        if trial.problems:
            # A table may be absent because the solver never got to it.
            trial.readings = {n: each for n, each in trial.readings.items() if not each.is_default}
        for name, formula in self.formulas.items():
            found = {output: reading.value for output, reading in trial.readings.items()}
            try:
                if all(used in found for used in formula.names if used in self.readers):
                    trial.readings[name] = self.work_out(name, {**values, **found})
            except ValueError as error:
                trial.problems.append(f"exit code 0, but no {name} from its formula: {error}")
        trial.readings = {n: trial.readings[n] for n in self.readers if n in trial.readings}
        return trial

    def read_gradients(self, trial: Trial, files: RunFiles, inputs: Mapping[str, Any]) -> None:
        """An adjoint that did not converge must not cost the run its values."""
        for name, reader in self.gradients.items():
            place = f"outputs.{name}.gradient, in {reader.file}"
            try:
                reading = _read(reader, files)
                if not np.isfinite(reading.value).any():
                    raise ValueError("it is NaN or infinite")
            except ValueError as error:
                trial.missing_gradients.append(f"{place}: {error}")
                continue
            try:
                reading.value = _by_input(reading.value, trial.readings[name].value, inputs)
                trial.gradients[name] = reading
            except ValueError as error:
                trial.gradient_flaw = f"{place}: {error} (kept in {trial.folder})"

    def work_out(self, name: str, values: Mapping[str, Any]) -> Reading:
        formula = self.formulas[name]
        reading = Reading(formula(values), [formula.text], file="its formula")
        return _finite(self.readers[name].finish(reading))

    def _look_for_failure(self, trial: Trial, files: RunFiles) -> None:
        for rule in self.fail_if:
            names = list(LOGS) if rule.file is None else files.matching(rule.file)
            trial.unwritten += [] if names else [str(rule.file)]
            for name in names:
                try:
                    if rule.found_in(files.text(name)):
                        trial.problems.append(f"exit code 0, but {name} says {rule.text!r}")
                except ValueError as error:
                    trial.problems.append(f"exit code 0, but fail_if cannot read {name}: {error}")


def _read(reader: Reader, files: RunFiles) -> Reading:
    if not (names := files.matching(reader.file)):
        is_many = is_pattern(reader.file)
        raise ValueError("no such file was written" if is_many else "the file was not written")
    reading = replace(reader.read(files.text(names[-1])), file=names[-1])
    if len(names) > 1:
        reading.evidence.insert(0, f"{len(names):,} files match, and the last one counts.")
    return reading


def _by_input(rows: Any, value: Any, inputs: Mapping[str, Any]) -> Any:
    """Turn a row an input, with or without those that are no numbers, into a last axis."""
    rows, size = np.atleast_1d(rows), np.size(value)
    numeric = [j for j, each in enumerate(inputs.values()) if not isinstance(each, str | bool)]
    if size == 1 or len(numeric) == 1 == rows.ndim:
        rows = rows.reshape(-1, size) if rows.size % size == 0 and rows.size in rows.shape else rows
    if len(rows) not in (len(inputs), len(numeric)) or rows.size != len(rows) * size:
        needed = f"{len(numeric)} numbers" if size == 1 else f"shape = [{len(numeric)}, {size}]"
        raise ValueError(
            f"it has the shape {list(rows.shape)}, and needs {needed}: a row for each input"
        )
    gradient = np.full((size, len(inputs)), np.nan)
    gradient[:, numeric] = (rows[numeric] if len(rows) > len(numeric) else rows).reshape(-1, size).T
    return gradient.reshape(*np.shape(value), len(inputs))


def _finite(reading: Reading) -> Reading:
    if not np.isfinite(reading.value).all():
        raise ValueError("it is NaN or infinite")
    return reading
