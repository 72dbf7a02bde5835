"""The results of earlier runs by today's rules: from their folders, or from what is stored."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..journal import Journal, Run
from ..oracles import CommandOracle
from ..oracles._outcome import Outcome
from ..oracles.command import Case, Changes, Trial
from ..oracles.command._files import RunRecord
from ..tables import Outputs
from ._console import ranges, say
from ._status import in_force
from ._study import START_OVER, StudyFile, Undecided

SOLVER_ENDED_WELL = "exit code 0, but"


def inputs_of(run: Run, study: StudyFile, journal: Journal) -> dict[str, Any]:
    return dict(zip(study.settings["inputs"], journal.columns.typed_row(run.x), strict=True))


class Rereading:
    """The runs in force, by their numbers, and what the ``changes`` mean for each output."""

    def __init__(
        self, study: StudyFile, oracle: CommandOracle, journal: Journal, changes: Changes
    ) -> None:
        self.study = study
        self.case = oracle.case(study.columns())
        self.changes = changes
        self.columns = journal.columns
        self.runs = in_force(journal)
        self.points = {number: inputs_of(run, study, journal) for number, run in self.runs.items()}
        self.positions = journal.outputs.groups() if journal.outputs else {}
        self.stored_names = journal.outputs.labels if journal.outputs else []

        stored = journal.setting("oracle")
        current = oracle.signature(None)
        self.stored_gradient_rules = stored.get("gradients", {})
        self.gradient_rules = current.get("gradients", {})
        earlier_texts = stored.get("fail_if", [])
        self.is_stricter = any(text not in earlier_texts for text in current.get("fail_if", []))

        #: The name under which each output's values are stored.
        self.sources: dict[str, str] = {}
        #: The outputs for which no stored value can stand.
        self.added: list[str] = []
        #: The outputs for which the stored values stand if the user says so.
        self.stale: list[str] = []
        for name, rule in current["outputs"].items():
            if "formula" not in rule:
                self._trace_output(name, rule, stored)
        self.needs_folders = bool(self.added or self.stale or self.is_stricter)
        #: Each reading of a kept folder so far.
        self.trials: list[Trial] = []

    def _trace_output(self, name: str, rule: Any, stored: dict[str, Any]) -> None:
        """Find an output's stored values. A renamed output is known by its rule."""
        earlier_rules = stored["outputs"]
        alike = [old for old in (name, *earlier_rules) if earlier_rules.get(old) == rule]
        source = alike[0] if alike else name
        self.sources[name] = source
        size = len(self.positions.get(source, ()))
        is_renamed_table = source != name and "column" in rule and "reader" not in stored
        earlier_positions = earlier_rules.get(source, {}).get("at")
        is_elsewhere = earlier_positions not in (None, rule.get("at"))
        if not size or is_elsewhere or self.study.output_size(name) not in (None, size):
            self.added.append(name)
        elif not alike or name in self.changes.released or is_renamed_table:
            self.stale.append(name)

    def revise(self, keep_runs: bool) -> tuple[dict[int, Run], Outputs | None]:
        """Return the runs that have a new reading, and the outputs that the successes have."""
        outcomes = self._read_all(keep_runs)
        self._refuse_losses(outcomes, keep_runs)
        outputs = _common_outputs(outcomes)
        for trial in self.trials:
            if trial.gradient_flaw:
                raise ValueError(f"{trial.gradient_flaw}. Nothing has been changed or spent.")
        revised = {}
        for number, outcome in outcomes.items():
            outcome.read_gradient(self.columns)
            revised[number] = replace(self.runs[number], y=None, outputs=None)
            revised[number].settle(outcome, outputs)
        self._say_what_was_read(outcomes)
        return revised, outputs

    def _read_all(self, keep_runs: bool) -> dict[int, Outcome]:
        folders = self._find_folders()
        outcomes = {}
        lacking = []
        for number, run in self.runs.items():
            outcome = self._from_folder(number, folders[number])
            if outcome is not None:
                outcomes[number] = outcome
            elif run.succeeded:
                if self.needs_folders:
                    lacking.append(number)
                if not self.added:
                    outcomes[number] = self._from_stored(run, self.points[number])
                    outcomes[number].gradient = self._gradients(number, folders[number], keep_runs)
        if lacking and (self.added or not keep_runs):
            raise Undecided(self._describe_lacking(lacking))
        return outcomes

    def _find_folders(self) -> dict[int, Path | None]:
        kept = self.case.kept_folders(list(self.points.values()))
        folders = dict(zip(self.points, kept, strict=True))
        if self.needs_folders and self.case.keep and not self.changes.run:
            folders |= self._match_by_results(folders)
        return folders

    def _from_folder(self, number: int, folder: Path | None) -> Outcome | None:
        """Read a run's folder again, if that could change its outcome and the folder is whole."""
        run = self.runs[number]
        # A failed run may succeed now, if only the reading of its results had failed.
        may_change = self.needs_folders if run.succeeded else SOLVER_ENDED_WELL in str(run.cause)
        if folder is None or not may_change:
            return None
        trial = self.case.read(folder, self.points[number])
        if trial.lacks_files:
            return None
        self.trials.append(trial)
        return trial.outcome(run.seconds)

    def _gradients(
        self, number: int, folder: Path | None, keep_runs: bool
    ) -> dict[str, Any] | None:
        """Return a run's stored gradients, renewed from its folder if any is changed or missing."""
        gradients = self._stored_gradients(self.runs[number], keep_runs)
        is_due = self.changes.gradients or self._lacks_gradients(gradients)
        if folder is not None and is_due and self.gradient_rules:
            trial = self.case.read(folder, self.points[number])
            self.trials.append(trial)
            gradients |= trial.dy
        return gradients or None

    def _say_what_was_read(self, outcomes: dict[int, Outcome]) -> None:
        if self.trials:
            say(f"The kept folders of {len(self.trials)} runs were read again, with no new run.")
        without_gradient = [
            number
            for number, outcome in outcomes.items()
            if outcome.cause is None and self._lacks_gradients(outcome.gradient)
        ]
        if without_gradient:
            reasons = (reason for trial in self.trials for reason in trial.missing_gradients)
            why = next(reasons, "no folder was kept, or none of today's command")
            say(f"The study goes on without a gradient of {ranges(without_gradient)} ({why}).")

    def _lacks_gradients(self, found: dict[str, Any] | None) -> bool:
        return any(name not in (found or {}) for name in self.gradient_rules)

    def _stored_gradients(self, run: Run, keep_runs: bool) -> dict[str, Any]:
        """One that another rule read is dropped, unless the user says that it holds."""
        before = self.stored_gradient_rules
        found = {}
        for name, rule in self.gradient_rules.items():
            source = self.sources.get(name, name)
            is_redefined = source == name and name in self.changes.outputs
            is_same = before.get(source) == rule and not is_redefined
            if run.dy is not None and source in before and (is_same or keep_runs):
                found[name] = run.dy[self.positions[source]]
        return {name: rows for name, rows in found.items() if not np.isnan(rows).all()}

    def _match_by_results(self, folders: dict[int, Path | None]) -> dict[int, Path]:
        """Tell an earlier release's folders, whose decks may not show their inputs, by the results.

        One folder and one run must agree in every output whose rule is as it was.
        """
        same = [name for name in self.sources if name not in self.changes.outputs]
        witnesses = [name for name in same if name not in self.stale] or same
        if not witnesses or all(folders.values()):
            return {}
        runs = defaultdict(list)
        for number, run in self.runs.items():
            if run.succeeded and run.y is not None:
                stored = [run.y[self.positions[name]] for name in witnesses]
                runs[tuple(np.concatenate(stored))].append(number)
        # The point serves only the formulas, which are not compared.
        any_point = next(iter(self.points.values()))
        found = defaultdict(list)
        for folder in self.study.folder.glob("cas4dl-run-*"):
            if RunRecord.read(folder) is None:
                readings = self.case.read(folder, any_point).readings
                if all(name in readings for name in witnesses):
                    read = [np.ravel(readings[name].value) for name in witnesses]
                    found[tuple(np.concatenate(read))].append(folder)
        pairs = [(numbers, found[results]) for results, numbers in runs.items()]
        matches = {numbers[0]: kept[0] for numbers, kept in pairs if len(numbers) == len(kept) == 1}
        return {number: folder for number, folder in matches.items() if folders[number] is None}

    def _from_stored(self, run: Run, point: dict[str, Any]) -> Outcome:
        assert run.y is not None
        values = {}
        for name, source in self.sources.items():
            is_number = source in self.stored_names
            values[name] = run.y[self.positions[source][0] if is_number else self.positions[source]]
        return outcome_of(self.study, self.case, point, values, run.seconds)

    def _describe_lacking(self, lacking: list[int]) -> str:
        lack = f"the folders of {ranges(lacking)} were not kept whole (`keep = true` does that)"
        if self.changes.run:
            lack += ", or are from before the change to what is run"
        some = ", `cas4dl forget` withdraws those alone," if len(lacking) < len(self.runs) else ","
        if self.added:
            return (
                f"The earlier runs have no such values for {', '.join(self.added)}, and {lack}. "
                f"Nothing has been spent. Taking that change back keeps the runs{some} and "
                f"{START_OVER}."
            )
        corrected = [name for name in self.stale if name in self.changes.outputs]
        if corrected:
            change = f"The rule for {', '.join(corrected)} changed"
        elif self.is_stricter:
            change = "fail_if changed"
        else:
            change = (
                f"The values of {', '.join(self.stale)} come from an earlier release, which could "
                "read the wrong table (compare `cas4dl check` with `cas4dl status --csv`)"
            )
        return (
            f"{change}, and {lack}. Nothing has been spent. --keep-runs keeps their old values"
            f"{some} and {START_OVER}."
        )

    def _refuse_losses(self, outcomes: dict[int, Outcome], keep_runs: bool) -> None:
        """A slip in a rule must not turn paid runs into failures. fail_if is there to do so."""
        lost = [n for n, outcome in outcomes.items() if outcome.cause and self.runs[n].succeeded]
        is_any_left = any(outcome.cause is None for outcome in outcomes.values())
        is_meant = keep_runs or not (self.changes.outputs or self.changes.released)
        if lost and not (is_meant and is_any_left):
            choice = "--keep-runs counts them as failed, and " if is_any_left else ""
            raise Undecided(
                f"By the study file as it is now, {ranges(lost)} would fail, so nothing has been "
                f"changed or spent. Mend the file; or {choice}{START_OVER}. The first cause: "
                f"{outcomes[lost[0]].cause}"
            )


def outcome_of(
    study: StudyFile, case: Case, point: dict[str, Any], values: dict[str, Any], seconds: float
) -> Outcome:
    """Complete the values that a run gave with the formulas, in the order of the study file."""
    rules = study.settings["outputs"]
    shaped = {
        name: np.reshape(value, rules[name].get("shape", np.shape(value)))
        for name, value in values.items()
    }
    try:
        answer = case.with_formulas(point, shaped)
    except ValueError as error:
        return Outcome(cause=str(error), seconds=seconds)
    return Outcome.of_value({name: answer[name] for name in rules}, seconds)


def _common_outputs(outcomes: dict[int, Outcome]) -> Outputs | None:
    found = {number: each.outputs for number, each in outcomes.items() if each.cause is None}
    first = next(iter(found.values()), None)
    odd = [number for number, outputs in found.items() if outputs != first]
    if odd:
        raise Undecided(
            f"A curve now has another length in {ranges(odd)} than in the others, so nothing has "
            f"been changed or spent. Give it an `x` and a `grid`, or a `length`; or {START_OVER}."
        )
    return first
