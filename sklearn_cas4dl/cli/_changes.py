"""What becomes of a study's runs when its file, its template or the way of reading has changed.

A change to what is run needs the user's decision. A change to what is read needs none where the
runs' files were kept: they are read again. Nothing here starts the solver.
"""

import shutil
import warnings
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..journal import Journal, Run
from ..oracles import CommandOracle
from ..oracles._outcome import Outcome
from ..oracles.command import Case, ChangedError, Changes
from ..oracles.command._archives import archive_folder
from ..oracles.command._attempts import put_away_recorded
from ..oracles.command._files import RunRecord
from ..oracles.command._identity import with_programs
from ..oracles.command._receipts import RECEIPT_PREFIX
from ..oracles.command._tickets import TICKETS, open_tickets
from ..tables import Outputs
from ._console import ranges, say
from ._jobs import cancel_jobs
from ._status import in_force
from ._study import StudyFile, Undecided

SOLVER_ENDED_WELL = "exit code 0, but"
START_OVER = "--start-over sets all runs aside and begins again"


def settle_changes(
    study: StudyFile, oracle: CommandOracle, keep_runs: bool, may_spend: bool
) -> None:
    """Bring the journal in line with the study file, or raise and leave it as it is."""
    with closing(Journal(study.journal)) as journal:
        bind(study, journal)
        ended = ((_point(study, journal, run), run.finished or 0) for run in journal.all_runs())
        put_away_recorded(oracle.case(study.columns()), ended)
        if (stored := journal.setting("oracle")) is None:
            return
        changes = oracle.changes(stored)
        if not changes.run:
            stored = _adopt_programs(journal, stored, oracle)
        if not changes:
            return
        if changes.run and journal.outputs is None:
            return  # nothing has succeeded, and `run` tries the failures again
        if changes.run and not keep_runs:
            raise ChangedError(str(changes))
        runs, outputs = in_force(journal), journal.outputs
        revised: dict[int, Run] = {}
        if changes.outputs or changes.fail_if or changes.released or changes.gradients:
            try:
                revised, outputs = _Rereading(study, oracle, journal, changes).revise(keep_runs)
            except Undecided as doubt:
                if may_spend or replace(changes, released=[]):
                    raise
                # No new value will join the old ones, so the question waits until one would.
                oracle.signature = lambda _: stored  # type: ignore[method-assign, assignment]
                warnings.warn(f"Before any further run, decide this. {doubt}", stacklevel=2)
                return
        altered = {
            number: run
            for number, run in revised.items()
            if not run.has_result_of(runs[number]) or outputs != journal.outputs
        }
        if altered:
            copy = shutil.copy(study.journal, study.new_shelf())
            say(f"The results of {ranges(altered)} are revised. The earlier ones are in {copy}")
        with journal.locked():
            journal.rewrite_results(altered.values(), outputs)
            journal.set("oracle", oracle.signature(None))


def _adopt_programs(
    journal: Journal, stored: dict[str, Any], oracle: CommandOracle
) -> dict[str, Any]:
    """A journal that does not know an executable takes today's, even if no run is due."""
    adopted = stored | with_programs(stored, oracle.signature(None))
    if adopted != stored and not journal.write_refusal():
        with journal.locked():
            journal.set("oracle", adopted)
    return adopted


def _point(study: StudyFile, journal: Journal, run: Run) -> dict[str, Any]:
    values = [column.tolist()[0] for column in journal.columns.typed(run.x[None])]
    return dict(zip(study.settings["inputs"], values, strict=True))


def bind(study: StudyFile, journal: Journal) -> None:
    """Runs with other inputs cannot be kept, whatever the user decides."""
    columns, stored = study.columns(), journal.stored_columns
    if stored is not None and stored.names != columns.names:
        raise Undecided(
            f"The earlier runs have the inputs {stored.names}, and the study now has "
            f"{columns.names}. Restore those, in that order; or save the runs with `cas4dl status "
            "--csv`, edit its columns, and `cas4dl import --start-over` it. "
            f"`cas4dl run` with {START_OVER}."
        )
    journal.bind(columns)


def set_aside(study: StudyFile) -> None:
    """The runs' folders go too, or they might later be read as those of new runs."""
    cancel_jobs(open_tickets(study.folder), "to start over")
    unfinished_commit = study.journal.with_name(f"{study.journal.name}-journal")
    files = [study.journal, unfinished_commit, study.model_file, study.page]
    files += [
        study.folder / "trained.json",
        study.folder / TICKETS,
        archive_folder(study.folder),
        *study.folder.glob("cas4dl-run-*"),
        *study.folder.glob(f"{RECEIPT_PREFIX}*"),
    ]
    if existing := [path for path in files if path.exists()]:
        shelf = study.new_shelf()
        for path in existing:
            path.rename(shelf / path.name)
        say(f"The earlier runs and model are now in {shelf}")


class _Rereading:
    """The runs' results by today's rules: from their folders, or else from what is stored."""

    def __init__(
        self, study: StudyFile, oracle: CommandOracle, journal: Journal, changes: Changes
    ) -> None:
        self.study, self.case, self.changes = study, oracle.case(study.columns()), changes
        self.runs, self.columns = in_force(journal), journal.columns
        self.points = {number: _point(study, journal, run) for number, run in self.runs.items()}
        self.positions = journal.outputs.groups() if journal.outputs else {}
        self.stored_names = journal.outputs.labels if journal.outputs else []
        stored, current = journal.setting("oracle"), oracle.signature(None)
        before, now = stored["outputs"], current["outputs"]
        self.gradient_rules = stored.get("gradients", {}), current.get("gradients", {})
        earlier_texts = stored.get("fail_if", [])
        self.is_stricter = any(text not in earlier_texts for text in current.get("fail_if", []))
        self.sources: dict[str, str] = {}  # the name under which each output's values are stored
        self.added: list[str] = []  # no stored value can stand for these
        self.stale: list[str] = []  # stored values stand for these if the user says so
        for name, rule in now.items():
            if "formula" in rule:
                continue
            alike = [old for old in (name, *before) if before.get(old) == rule]
            source = self.sources[name] = alike[0] if alike else name
            size = len(self.positions.get(source, ()))
            is_renamed_table = source != name and "column" in rule and "reader" not in stored
            if not size or study.output_size(name) not in (None, size):
                self.added.append(name)
            elif not alike or name in changes.released or is_renamed_table:
                self.stale.append(name)

    def revise(self, keep_runs: bool) -> tuple[dict[int, Run], Outputs | None]:
        """Return the runs that have a new reading, and the outputs that the successes have."""
        points = self.points
        folders = dict(zip(points, self.case.kept_folders(list(points.values())), strict=True))
        needs_folders = self.added or self.stale or self.is_stricter
        if needs_folders and self.case.keep and not self.changes.run:
            folders |= self._match_by_results(folders, points)
        outcomes: dict[int, Outcome] = {}
        lacking, trials = [], []
        for number, run in self.runs.items():
            folder = folders[number]
            may_read = needs_folders if run.succeeded else SOLVER_ENDED_WELL in str(run.cause)
            trial = self.case.read(folder, points[number]) if folder and may_read else None
            if trial is not None and not trial.lacks_files:
                trials.append(trial)
                outcomes[number] = trial.outcome(run.seconds)
            elif run.succeeded:
                lacking += [number] if needs_folders else []
                if not self.added:
                    outcomes[number] = self._from_stored(run, points[number])
                    gradients = self._stored_gradients(run, keep_runs)
                    is_due = self.changes.gradients or self._lacks_gradients(gradients)
                    if folder is not None and is_due and self.gradient_rules[1]:
                        trials.append(self.case.read(folder, points[number]))
                        gradients |= trials[-1].dy
                    outcomes[number].gradient = gradients or None
        if lacking and (self.added or not keep_runs):
            raise Undecided(self._describe_lacking(lacking))
        self._refuse_losses(outcomes, keep_runs)
        outputs = _common_outputs(outcomes)
        if flaw := next(filter(None, (trial.gradient_flaw for trial in trials)), None):
            raise ValueError(f"{flaw}. Nothing has been changed or spent.")
        revised = {}
        for number, outcome in outcomes.items():
            outcome.read_gradient(self.columns)
            run = revised[number] = replace(self.runs[number], y=None, outputs=None)
            run.settle(outcome, outputs)
        if trials:
            say(f"The kept folders of {len(trials)} runs were read again, with no new run.")
        for trial in trials:
            for remark in trial.missing_gradients:
                if remark not in trial.missing_gradients:
                    warnings.warn(f"{remark} (kept in {trial.folder})", stacklevel=2)
        successes = {number: each for number, each in outcomes.items() if each.cause is None}
        if bare := [n for n, each in successes.items() if self._lacks_gradients(each.gradient)]:
            missing = (why for trial in trials for why in trial.missing_gradients)
            why = next(missing, "no folder was kept, or none of today's command")
            say(f"The study goes on without a gradient of {ranges(bare)} ({why}).")
        return revised, outputs

    def _lacks_gradients(self, found: dict[str, Any] | None) -> bool:
        return any(name not in (found or {}) for name in self.gradient_rules[1])

    def _stored_gradients(self, run: Run, keep_runs: bool) -> dict[str, Any]:
        """One that another rule read is dropped, unless the user says that it holds."""
        before, now = self.gradient_rules
        found = {}
        for name, rule in now.items():
            source = self.sources.get(name, name)
            is_redefined = source == name and name in self.changes.outputs
            is_same = before.get(source) == rule and not is_redefined
            if run.dy is not None and source in before and (is_same or keep_runs):
                found[name] = run.dy[self.positions[source]]
        return {name: rows for name, rows in found.items() if not np.isnan(rows).all()}

    def _match_by_results(
        self, folders: dict[int, Path | None], points: dict[int, dict[str, Any]]
    ) -> dict[int, Path]:
        """Tell an earlier release's folders, whose decks may not show their inputs, by the results.

        One folder and one run must agree in every output whose rule is as it was.
        """
        same = [name for name in self.sources if name not in self.changes.outputs]
        witnesses = [name for name in same if name not in self.stale] or same
        if not witnesses or all(folders.values()):
            return {}
        runs, found = defaultdict(list), defaultdict(list)
        for number, run in self.runs.items():
            if run.succeeded and run.y is not None:
                stored = [run.y[self.positions[name]] for name in witnesses]
                runs[tuple(np.concatenate(stored))].append(number)
        any_point = next(iter(points.values()))  # it serves only the formulas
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
        lack += ", or are from before the change to what is run" if self.changes.run else ""
        some = ", `cas4dl forget` withdraws those alone," if len(lacking) < len(self.runs) else ","
        if self.added:
            return (
                f"The earlier runs have no such values for {', '.join(self.added)}, and {lack}. "
                f"Nothing has been spent. Taking that change back keeps the runs{some} and "
                f"{START_OVER}."
            )
        corrected = [name for name in self.stale if name in self.changes.outputs]
        change = f"The rule for {', '.join(corrected)} changed" if corrected else "fail_if changed"
        if not (corrected or self.is_stricter):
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
    if odd := [number for number, outputs in found.items() if outputs != first]:
        raise Undecided(
            f"A curve now has another length in {ranges(odd)} than in the others, so nothing has "
            f"been changed or spent. Give it an `x` and a `grid`, or a `length`; or {START_OVER}."
        )
    return first
