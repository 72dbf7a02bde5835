"""``cas4dl check``: one trial run, with all that it wrote and read."""

import shlex
import sys
import warnings
from typing import Any

import numpy as np

from ..oracles import OracleError, OracleWarning
from ..oracles.command import Case, Trial
from ..oracles.command._slurm import as_words
from ..tables import read_run
from ._console import duration, say
from ._differences import compare_with_differences, plan_steps
from ._inputs import Input
from ._observed import ObservedFile
from ._study import StudyFile

# This many points are enough to find one within a tight constraint.
DRAWN_POINTS = 2**14
# The numbers of this many points are written, to see how long they get.
MEASURED_POINTS = 256
# Of a longer deck, only the filled lines are shown.
WHOLE_DECK_LINES = 60
SHOWN_LINES = 200
SHOWN_COLUMNS = 300


def check(study: StudyFile, gradient: bool = False) -> None:
    oracle = study.oracle()
    if study.constraint is not None:
        # Making the pool is slow, but nothing else shows that enough points meet the constraint.
        study.pool()
    study.goal()
    study.check_device()
    case = oracle.case(study.columns())
    with study.locating():
        points = _typical_points(study)
        long_numbers = case.long_numbers(points)
        values, where = _trial_point(study, case, points)
        written = case.written(values)
    centre = {name: written[name] for name in case.names}
    steps = plan_steps(study, case, centre) if oracle.jac else {}
    n_steps = sum(map(len, steps.values()))
    if gradient and not n_steps:
        lack = "no input can take a small step" if oracle.jac else "no output has a `gradient`"
        raise ValueError(f"--gradient has nothing to compare, as {lack}.")
    if gradient:
        say(f"This takes {1 + n_steps} runs: the trial, and {n_steps} for finite differences.")
    if study.observed is not None:
        _show_observed(study, study.observed)
    say(f"Inputs, from {where}:")
    for name, value in written.items():
        line = f"  {name} = {value!r}{_unit(study, name)}"
        if name in case.derived.expressions:
            line += f", from {case.derived.expressions[name].text}"
        say(line)
    for name, text in case.template.filled(written).items():
        _show_deck(name, case.template.decks[name].text, text)
    _show_job(case, written)
    _warn(long_numbers)
    if oracle.slurm is not None:
        say(f"As a job of: {shlex.join(['sbatch', *as_words(oracle.slurm)])}")
    sys.stdout.flush()  # the wait may be long
    trial = oracle.trial(case, values)
    seconds = trial.seconds
    _show_readings(study, trial)
    if trial.problems:
        for problem in trial.problems[1:]:
            say(f"Also: {problem}")
        raise OracleError(f"The trial run failed: {trial.cause}")
    fault = trial.gradient_flaw or next(iter(trial.missing_gradients), None)
    if fault:
        raise OracleError(f"The trial run gave no gradient. {fault}")
    study.goal(read_run({name: reading.value for name, reading in trial.readings.items()})[1])
    runs = study.settings["runs"]
    jobs = study.settings.get("jobs", 1)
    say(f"The run took {duration(seconds)}. It is no part of the study; see {trial.folder}")
    more = "training" if oracle.slurm is None else "training and their time in the queue"
    say(f"{runs} runs, {jobs} at a time, need {duration(seconds * runs / jobs)} plus {more}.")
    if gradient:
        compare_with_differences(study, oracle, centre, trial, steps)
    elif n_steps:
        say(f"check --gradient compares with finite differences, for {n_steps} runs more.")


def _typical_points(study: StudyFile) -> list[dict[str, Any]]:
    """Draw points that meet the constraint, and put the most central one first."""
    shares = np.random.default_rng(0).random((len(study.inputs), DRAWN_POINTS))
    values = {each.name: each.quantile(u) for each, u in zip(study.inputs, shares, strict=True)}
    allowed = np.flatnonzero(study.allows(values))
    if not allowed.size:
        # Many shares of a total fill too little of their ranges to be drawn so.
        return list(study.pool().head(MEASURED_POINTS).to_dict("records"))
    central = allowed[((shares[:, allowed] - 0.5) ** 2).sum(0).argmin()]
    rows = [central, *allowed[:MEASURED_POINTS]]
    columns = [column[rows].tolist() for column in values.values()]
    return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]


def _trial_point(
    study: StudyFile, case: Case, points: list[dict[str, Any]]
) -> tuple[dict[str, Any], str]:
    middle = {each.name: _with_all_digits(each) for each in study.inputs}
    for point in middle, *points:
        held = {name: np.array([case.held(name, value)]) for name, value in point.items()}
        if study.allows(held)[0]:
            where = "the middle of their ranges" if point is middle else "within the constraint"
            return point, where
    raise ValueError("constraint: no point meets it once the placeholders' formats round it.")


def _with_all_digits(each: Input) -> Any:
    """The middle is a round number, and a study's are not. Move it in its last digits only."""
    middle = each.middle()
    if each.levels is not None or each.integer:
        return middle
    if middle == 0:
        middle = float(each.quantile(np.array([0.505]))[0])
    neighbours = middle + np.spacing(middle) * np.arange(1, 17)
    return max(neighbours.tolist(), key=lambda value: len(repr(value)))


def _unit(study: StudyFile, name: str) -> str:
    unit = study.units.get(name, "1")
    return "" if unit == "1" else f" {unit}"


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, OracleWarning, stacklevel=2)


def _show_observed(study: StudyFile, observed: ObservedFile) -> None:
    """Show enough that a misread date or decimal mark stands out."""
    say(f"Observed, from {observed.path}:")
    for name, column in observed.columns.items():
        is_known = np.atleast_1d(~np.isnan(column))
        values = np.atleast_1d(column)[is_known]
        if not len(values):
            continue
        unit = _unit(study, name if name in study.units else name.removesuffix("_std"))
        if len(values) == 1:
            line = f"  {name} = {values[0]:.10g}{unit}"
        else:
            span = f"{values.min():.10g} to {values.max():.10g}{unit}"
            line = f"  {name}: {len(values)} values of {span}"
        if name in observed.axes:
            axis = observed.axes[name]
            first, last = np.array(axis.spelled)[is_known][[0, -1]]
            line += f", at {axis.name} {first} to {last}"
        say(line)
    say()


def _show_job(case: Case, written: dict[str, Any]) -> None:
    job = case.filled_job(written)
    say()
    if job.env:
        say(f"With these set: {', '.join(job.env)}")
    for step in job.steps:
        source = f" < {shlex.quote(job.stdin)}" if job.stdin and step is job.steps[-1] else ""
        say(f"Running: {shlex.join(step)}{source}")


def _show_readings(study: StudyFile, trial: Trial) -> None:
    for name, reading in trial.readings.items():
        say()
        source = f"its default, not from {reading.file}" if reading.is_default else reading.file
        say(f"{name} = {_brief(reading.value)}{_unit(study, name)}, from {source}")
        for line in reading.evidence:
            say(f"  {line}")
        gradient = trial.gradients.get(name)
        if gradient:
            say(f"Its gradient, from {gradient.file}")
            for line in gradient.evidence:
                say(f"  {line}")
            for j, each in enumerate(study.inputs):
                if not each.words:
                    say(f"  by {each.name}: {_brief(gradient.value[..., j].tolist())}")
    say()
    for name in trial.unwritten:
        say(f"fail_if: this run wrote no {name}, so nothing was looked for there.")


def _show_deck(name: str, template: str, filled: str) -> None:
    before = set(template.splitlines())
    lines = filled.splitlines()
    numbered = [(number, line, line not in before) for number, line in enumerate(lines, 1)]
    shown = [entry for entry in numbered if entry[2] or len(lines) <= WHOLE_DECK_LINES]
    say()
    say(f"{name}, with the filled lines marked:")
    for number, line, is_filled in shown[:SHOWN_LINES]:
        say(f"{'>' if is_filled else ' '} {number:4}  {line[:SHOWN_COLUMNS]}")
    if len(shown) > SHOWN_LINES:
        say(f"  and {len(shown) - SHOWN_LINES} more")


def _brief(value: Any) -> str:
    if np.ndim(value) == 0:
        return repr(value)
    flat = np.ravel(value)
    size = " by ".join(map(str, np.shape(value)))
    kind = "curve" if np.ndim(value) == 1 else "field"
    return f"a {kind} of {size} values, the first {flat[0]:g} and the last {flat[-1]:g}"
