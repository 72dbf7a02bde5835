"""``cas4dl run``: fit the study, which resumes from its journal, and save the model."""

import json
import os
import socket
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from .._core.files import replacing
from .._core.validation import import_extra
from ..oracles import CommandOracle, OracleWarning
from ..oracles.command import ChangedError
from ._console import say
from ._inputs import POOL_SIZE
from ._status import count_runs, describe_failures, journalled, running_process
from ._study import StudyFile

LARGE_POOL_SIZE = 2**17  # only two sizes, as a larger budget must resume on the same pool
LEARNER_KEYS = ("error",)
UNUSED_RUNS = r"The journal .* holds \d+ runs, but no study"


class _OtherDesign(Exception):
    """The journal's runs were chosen for another pool, seed or goal. Nothing has been spent."""


def make_candidates(study: StudyFile, oracle: CommandOracle) -> Any:
    from ..pools import make_pool

    size = POOL_SIZE if study.settings["runs"] <= POOL_SIZE // 2 else LARGE_POOL_SIZE
    inputs, domain, seed = study.pool_inputs(), study.domain(), study.settings.get("seed", 0)
    with study.locating():
        return make_pool(inputs, size, constraint=domain, random_state=seed)


def run(study: StudyFile, retry_failed: bool, keep_runs: bool, start_over: bool) -> None:
    oracle = study.oracle(on_change="keep" if keep_runs else "raise")
    pool, goal = make_candidates(study, oracle), study.goal()
    with _announced(study):
        from ..persistence import load, save
        from ..report import verdict

        if start_over:
            _set_aside(study)
        arguments = {"oracle": oracle, "goal": goal, "retry_failed": retry_failed}
        try:
            model = _fit(study, pool, study.note("inherited").get("runs", 0), arguments)
        except _OtherDesign:
            if not keep_runs:
                raise ChangedError("The inputs, their formats, the seed or the goal") from None
            model = _fit(study, pool, count_runs(study), arguments)
        save(model, study.model_file)
        lines = verdict(load(study.model_file))  # as `report` will see it
        note = {"study": study.text, "runs": count_runs(study), "verdict": lines}
        _write_note(study, "trained", note)
    for line in [*lines, *describe_failures([f["cause"] for f in model.failures_])]:
        say(line)
    say(f"The model is saved in {study.model_file}. Next: cas4dl report, or cas4dl predict.")


def _fit(study: StudyFile, pool: Any, n_inherited: int, arguments: dict[str, Any]) -> Any:
    """The journal's first ``n_inherited`` runs are those kept from an earlier design."""
    from ..committee import CommitteeRegressor
    from ..learning import CAS4DLRegressor

    settings, prior = study.settings, {}
    if n_inherited := min(n_inherited, count_runs(study)):
        if settings["runs"] <= n_inherited:
            raise ValueError(f"{study.path}: raise `runs` above the {n_inherited} that are kept.")
        _write_note(study, "inherited", {"runs": n_inherited})
        runs = import_extra("pandas", "command").DataFrame(dict(journalled(study)))[:n_inherited]
        prior = {"X_init": runs[list(pool)], "y_init": runs.iloc[:, pool.shape[1] : -2]}
    else:
        (study.folder / "inherited.json").unlink(missing_ok=True)
    model = CAS4DLRegressor(
        CommitteeRegressor(**{key: settings[key] for key in LEARNER_KEYS if key in settings}),
        n_samples=settings["runs"] - n_inherited,
        target_error=settings.get("target_error"),
        journal=study.journal,
        random_state=settings.get("seed", 0),
        **arguments,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", UNUSED_RUNS, OracleWarning)
        warnings.filterwarnings("ignore", r"\d+ runs? failed", OracleWarning)  # the verdict says so
        try:
            return model.fit(pool, **prior)
        except OracleWarning as warning:
            raise _OtherDesign from warning


def _write_note(study: StudyFile, name: str, note: dict[str, Any]) -> None:
    with replacing(study.folder / f"{name}.json") as file:
        file.write(json.dumps(note).encode())


@contextmanager
def _announced(study: StudyFile) -> Iterator[None]:
    if pid := running_process(study):
        raise ValueError(f"{study.path} is already running, as process {pid}. See cas4dl status.")
    study.folder.mkdir(exist_ok=True)
    started = psutil.Process().create_time()
    note = {"host": socket.gethostname(), "pid": os.getpid(), "started": started}
    _write_note(study, "running", note)
    try:
        yield
    finally:
        (study.folder / "running.json").unlink(missing_ok=True)


def _set_aside(study: StudyFile) -> None:
    journal = study.journal
    unfinished_commit = journal.with_name(f"{journal.name}-journal")
    files = [
        journal,
        unfinished_commit,
        study.model_file,
        study.page,
        study.folder / "trained.json",
    ]
    if existing := [path for path in files if path.exists()]:
        shelf = tempfile.mkdtemp(prefix=time.strftime("before-%Y%m%d-%H%M-"), dir=study.folder)
        for path in existing:
            path.rename(os.path.join(shelf, path.name))
        say(f"The earlier runs and model are now in {shelf}")
