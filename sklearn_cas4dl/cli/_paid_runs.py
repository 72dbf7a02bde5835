"""``cas4dl import`` and ``cas4dl forget``: entering runs in the journal, and withdrawing them."""

import re
import warnings
from contextlib import closing
from dataclasses import replace
from itertools import count, product, takewhile
from typing import Any

import numpy as np

from .._core.typing import Array
from ..journal import Journal, Run
from ..oracles import CommandOracle
from ..oracles._outcome import Outcome
from ..tables import Outputs
from ._changes import bind, set_aside, settle_changes
from ._console import ranges, say
from ._csv import OWN_COLUMN, Contents, Sheet
from ._inputs import Input
from ._jobs import refuse_open_jobs
from ._notes import set_note
from ._occupant import occupying
from ._repeats import find_news
from ._rereading import outcome_of
from ._status import derivative_column, in_force, numbered_runs
from ._study import MAX_RUNS, StudyFile
from ._summaries import find_summaries

# Near spellings match too, so that they are refused and not passed over.
DERIVATIVE = re.compile(r"[d∂] ?[(\[\uff08].+/ ?[d∂] ?[(\[\uff08].+", re.IGNORECASE)


def import_runs(study: StudyFile, runs: str, decimal: str | None, start_over: bool) -> None:
    oracle = study.oracle()
    inputs = study.inputs if start_over else _with_earlier_levels(study)
    sheet = Sheet(runs, inputs, study.settings["outputs"], study.units)
    columns = _take_outputs(study, sheet)
    _take_derivatives(study, sheet, columns)
    rows = sheet.read(decimal)
    if len(rows.lines) > MAX_RUNS:
        raise ValueError(f"{runs} has over {MAX_RUNS:,} runs, more than a study may.")
    _refuse_summaries(study, sheet, rows)
    outcomes = _outcomes(study, oracle, sheet, rows, columns)
    if start_over or not numbered_runs(study):
        _refuse_only_failures(runs, outcomes)
    with occupying(study):
        if start_over:
            set_aside(study)
        refuse_open_jobs(study, "An import would change the plan: let `cas4dl run` end first.")
        if numbered_runs(study):
            settle_changes(study, oracle, keep_runs=False, may_spend=False)
        with closing(study.open_journal()) as journal:
            bind(study, journal)
            new = _new_runs(study, journal, rows, outcomes)
            if new:
                _refuse_only_failures(runs, outcomes)
                _enter(journal, oracle, list(new.values()), _outputs(journal, outcomes))
            entered = list(new)
            total = len(in_force(journal))
    say(f"{len(entered)} of the {len(outcomes)} rows of {runs} are imported.")
    if len(entered) < len(outcomes):
        say("The others repeat runs that the study has.")
    failed = [row for row in entered if outcomes[row].cause]
    if failed:
        lines = ranges(rows.lines[failed], "line")
        say(f"{len(failed)} count as failed, and the study will avoid their region: {lines}.")
    budget = study.settings["runs"]
    to_do = f"makes {budget - total} more" if total < budget else "trains on them and makes none"
    say(f"The study has {total} runs, and a budget of {budget}: `cas4dl run` {to_do}.")
    for reason, flags in study.beyond(rows.values).items():
        if flags[entered].any():
            lines = ranges(rows.lines[entered][flags[entered]], "line")
            message = f"Outside the pool by {reason}: {lines}. They are used; check the units."
            warnings.warn(message, stacklevel=2)


def _with_earlier_levels(study: StudyFile) -> list[Input]:
    """Runs that were kept may have a level that the study file no longer lists."""
    if not study.journal.exists():
        return study.inputs
    with closing(Journal(study.journal)) as journal:
        stored = journal.stored_columns
    if stored is None or stored.names != study.columns().names:
        return study.inputs
    inputs = []
    for each, levels in zip(study.inputs, stored.levels, strict=True):
        if each.words and levels:
            inputs.append(replace(each, levels=list(dict.fromkeys(each.words + levels))))
        else:
            inputs.append(each)
    return inputs


def _take_outputs(study: StudyFile, sheet: Sheet) -> dict[str, str | list[str]]:
    """Return the column of each output that is read, or the columns of a curve."""
    columns: dict[str, str | list[str]] = {}
    for name, rule in study.settings["outputs"].items():
        if "formula" in rule:
            continue
        curve = list(takewhile(sheet.has, (f"{name}[{k}]" for k in count())))
        for label in curve or [name]:
            sheet.take(label)
        columns[name] = curve or name
        size = study.output_size(name)
        is_torn = any(re.match(rf"{re.escape(name)}\[\d+\]", c) for c in sheet.others.values())
        if is_torn or size not in (None, len(curve) or 1):
            last = "and so on, with no gap" if size is None else f"to {name}[{size - 1}]"
            wanted = f"one column, {name}" if size == 1 else f"the columns {name}[0], {last}"
            raise ValueError(f"{sheet.path}: the output {name} needs {wanted}.")
    return columns


def _take_derivatives(study: StudyFile, sheet: Sheet, columns: dict[str, str | list[str]]) -> None:
    """Any may be missing, but a column that is named like one must not be passed over."""
    if not any(DERIVATIVE.fullmatch(name) for name in sheet.others.values()):
        return
    for labels in columns.values():
        for label, each in product(np.atleast_1d(labels), study.inputs):
            name = derivative_column(label, each.name)
            if not each.words and sheet.has(name):
                sheet.take(name)
    unknown = [name for name in sheet.others.values() if name not in study.settings["outputs"]]
    odd = [name for name in unknown if DERIVATIVE.fullmatch(name)]
    if odd:
        raise ValueError(
            f"{sheet.path}: the column {odd[0]!r} is no derivative of an output that is read, by a "
            "numeric input. Name it d(OUTPUT)/d(INPUT) with the study's names, or delete it."
        )


def _gradients(study: StudyFile, rows: Contents, columns: dict[str, Any]) -> dict[str, Array]:
    """Return the outputs that have derivatives, each of shape (n_rows, size, n_inputs)."""
    unknown = np.full(len(rows.lines), np.nan)
    gradients = {}
    for output, labels in columns.items():
        pairs = product(np.atleast_1d(labels), study.inputs)
        names = [derivative_column(label, each.name) for label, each in pairs]
        if rows.values.keys() & names:
            flat = np.column_stack([rows.values.get(name, unknown) for name in names])
            gradients[output] = flat.reshape(len(flat), -1, len(study.inputs))
    return gradients


def _own_cells(study: StudyFile, sheet: Sheet) -> dict[str, int]:
    """Return where the columns that ``status --csv`` adds are among a row's other cells."""
    places: dict[str, int] = {}
    for place, name in enumerate(sheet.others.values()):
        own = OWN_COLUMN.fullmatch(name)
        if own and name not in study.settings["outputs"]:
            places.setdefault(own[1], place)
    return places


def _refuse_summaries(study: StudyFile, sheet: Sheet, rows: Contents) -> None:
    numeric = [rows.values[each.name] for each in study.inputs if not each.words]
    results = [cells for name, cells in rows.values.items() if name not in study.settings["inputs"]]
    # These vary in form from one run to the next, which sets no row apart.
    own = _own_cells(study, sheet)
    varying = {own.get("cause"), own.get("seconds")}
    names = list(sheet.others.values())
    formulas = study.settings["outputs"]
    places = [k for k, name in enumerate(names) if k not in varying and name not in formulas]
    labels = [[cells[k] for k in places] for cells in rows.texts]
    inputs = np.reshape(numeric, (-1, len(labels))).T
    outputs = np.reshape(results, (-1, len(labels))).T
    summaries = find_summaries(inputs, outputs, labels, rows.lines)
    if summaries:
        label = next(filter(None, labels[summaries[0]]), None)
        raise ValueError(
            f"{sheet.path}, {ranges(rows.lines[summaries], 'line')}: "
            f"{repr(label) if label else 'this'} looks like a summary of other rows, not a run. "
            "Delete such rows; label a true run as its neighbours, or import it on its own."
        )


def _refuse_only_failures(path: str, outcomes: list[Outcome]) -> None:
    if all(outcome.cause for outcome in outcomes):
        raise ValueError(f"No row of {path} has all its results: {outcomes[0].cause}.")


def _outcomes(
    study: StudyFile, oracle: CommandOracle, sheet: Sheet, rows: Contents, columns: dict[str, Any]
) -> list[Outcome]:
    """The columns ``cause`` and ``seconds`` are those of ``status --csv``."""
    case = oracle.case(study.columns())
    own = _own_cells(study, sheet)
    inputs = {each.name: rows.values[each.name].tolist() for each in study.inputs}
    results = {
        name: rows.values[labels]
        if isinstance(labels, str)
        else np.column_stack([rows.values[label] for label in labels])
        for name, labels in columns.items()
    }
    gradients = _gradients(study, rows, columns)
    outcomes = []
    for row, line in enumerate(rows.lines):
        notes = {name: rows.texts[row][place] for name, place in own.items()}
        seconds = notes.get("seconds", "").replace(",", ".")
        time = float(seconds) if re.fullmatch(r"\d{1,9}(\.\d*)?", seconds) else 0.0
        values = {name: column[row] for name, column in results.items()}
        blank = [name for name, value in values.items() if np.isnan(value).any()]
        cause = notes.get("cause", "").strip()
        if blank or cause.startswith("SolverError"):
            cause = cause or f"no number for {blank[0]} in {sheet.path}, line {line}"
            outcomes.append(Outcome(cause=cause, seconds=time))
        else:
            point = {name: column[row] for name, column in inputs.items()}
            outcomes.append(outcome_of(study, case, point, values, time))
            outcomes[-1].gradient = {name: dy[row] for name, dy in gradients.items()} or None
    return outcomes


def _outputs(journal: Journal, outcomes: list[Outcome]) -> Outputs | None:
    return journal.outputs or next((each.outputs for each in outcomes if not each.cause), None)


def _new_runs(
    study: StudyFile, journal: Journal, rows: Contents, outcomes: list[Outcome]
) -> dict[int, Run]:
    """Return the runs that the study lacks, by their rows' positions."""
    outputs = _outputs(journal, outcomes)
    for outcome in outcomes:
        flaw = outcome.flaw_against(outputs)
        if flaw:
            raise ValueError(f"These runs do not go with the study's own: {flaw}.")
    # Reading the earlier runs adds their levels to the journal's columns, so it comes first.
    earlier = list(in_force(journal).values())
    points = journal.columns.encode({each.name: rows.values[each.name] for each in study.inputs})
    runs = [Run(point) for point in points]
    for run, outcome, line in zip(runs, outcomes, rows.lines, strict=True):
        flaw = outcome.read_gradient(journal.columns)
        if flaw:
            raise ValueError(f"Cannot use the derivatives in line {line}: {flaw}.")
        run.settle(outcome, outputs)
    rules = study.settings["outputs"]
    labels = outputs.labels if outputs else []
    read = [k for k, label in enumerate(labels) if "formula" not in rules.get(label, {})]
    return {row: runs[row] for row in find_news(runs, earlier, read, journal.columns.categories)}


def _enter(
    journal: Journal, oracle: CommandOracle, runs: list[Run], outputs: Outputs | None
) -> None:
    with journal.locked():
        if journal.outputs is None:
            journal.set("oracle", oracle.signature(None))
        journal.write(runs, outputs)
        # The loop takes all the runs so far as prior runs, and plans afresh from them.
        set_note(journal, "inherited", {"runs": len(in_force(journal))})


def forget(study: StudyFile, numbers: list[str]) -> None:
    spans = [_span(text) for given in numbers for text in given.replace(",", " ").split()]
    if not numbered_runs(study):
        raise ValueError(f"{study.path} has no runs to forget.")
    with occupying(study), closing(Journal(study.journal)) as journal:
        columns = journal.stored_columns
        assert columns is not None
        journal.bind(columns)
        runs = in_force(journal)
        last = len(journal.all_runs())
        unknown = [end for span in spans for end in span if not 1 <= end <= last]
        if unknown:
            raise ValueError(
                f"There is no run {unknown[0]}, so nothing has been forgotten. The numbers, 1 to "
                f"{last}, are in the last column of `cas4dl status --csv`."
            )
        chosen = {n: run for n, run in runs.items() if any(a <= n <= b for a, b in spans)}
        for run in chosen.values():
            run.withdrawn = "forgotten"
        has_inherited = chosen.keys() & list(runs)[: study.note("inherited").get("runs", 0)]
        if has_inherited:
            # With other prior runs, the loop cannot follow its old plan.
            refuse_open_jobs(study, "This would change the plan: let `cas4dl run` end first.")
        with journal.locked():
            journal.write(chosen.values(), None)
            if has_inherited:
                set_note(journal, "inherited", {"runs": len(runs) - len(chosen)})
    if not chosen:
        say("Those runs were withdrawn already.")
        return
    for number, run in chosen.items():
        pairs = zip(columns.names or (), columns.typed_row(run.x), strict=True)
        say(f"Forgot run {number}: {', '.join(f'{name} = {value}' for name, value in pairs)}")
    left = len(runs) - len(chosen)
    more = max(study.settings["runs"] - left, 0)
    say(f"{left} runs remain. `cas4dl run` trains without these, and makes {more} more.")


def _span(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", text)
    if not found or int(found[1]) > int(found[2] or found[1]):
        raise ValueError(f"{text!r:.40} is no run's number, such as 7, nor a range such as 3-9.")
    return int(found[1]), int(found[2] or found[1])
