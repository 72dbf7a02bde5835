"""``cas4dl check``: one trial run, with all that it wrote and read."""

import shlex
import time
from typing import Any

import numpy as np

from ..oracles import OracleError
from ..tables import read_run
from ._console import duration, say
from ._run import make_candidates
from ._study import StudyFile

WHOLE_DECK_LINES = 60  # of a longer deck, only the filled lines are shown
SHOWN_LINES = 200
SHOWN_COLUMNS = 300


def check(study: StudyFile) -> None:
    oracle = study.oracle()
    make_candidates(study, oracle)
    study.goal()
    case = oracle.case(study.columns())
    values = {each.name: case.held(each.name, each.middle()) for each in study.inputs}
    say("Inputs, from the middle of their ranges:")
    for name, value in values.items():
        say(f"  {name} = {value!r}")
    for name, text in case.template.filled(values).items():
        _show_deck(name, case.template.decks[name][0], text)
    say()
    say(f"Running: {shlex.join(case.arguments(values))}")
    start = time.perf_counter()
    trial = oracle.trial(case, values)
    seconds = time.perf_counter() - start
    for name, reading in trial.readings.items():
        say()
        say(f"{name} = {_brief(reading.value)}, from {oracle.readers[name].file}")
        for line in reading.evidence:
            say(f"  {line}")
        if len(reading.evidence) > 1:
            say("  Several lines match, and the last one counts.")
    say()
    if trial.problems:
        raise OracleError(f"The trial run failed: {trial.cause}")
    study.goal(read_run({name: reading.value for name, reading in trial.readings.items()})[1])
    runs, jobs = study.settings["runs"], study.settings.get("jobs", 1)
    say(f"The run took {duration(seconds)}. It is no part of the study; see {trial.folder}")
    say(f"{runs} runs, {jobs} at a time, need {duration(seconds * runs / jobs)} plus training.")


def _show_deck(name: str, template: str, filled: str) -> None:
    before, lines = set(template.splitlines()), filled.splitlines()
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
    return f"a curve of {len(flat)} values, the first {flat[0]:g} and the last {flat[-1]:g}"
