"""``cas4dl run``: fit the study, which resumes from its journal, and save the model."""

import hashlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import __version__
from .._core.validation import import_extra
from ..journal import Run, read_journal
from ..oracles import CommandOracle, OracleWarning
from ..oracles.command import ChangedError
from ._changes import set_aside, settle_changes
from ._console import ranges, say
from ._jobs import leaving_no_job, settle_jobs
from ._notes import outline
from ._occupant import occupying
from ._status import describe_failures, fingerprint, numbered_runs
from ._study import StudyFile

LEARNER_KEYS = ("error", "device")
WRONG_GRADIENTS = "The gradients"
UNUSED_RUNS = r"The journal .* holds \d+ runs, but no study"


class _OtherDesign(Exception):
    """The journal's runs were chosen for another pool, seed or goal. Nothing has been spent."""


def run(study: StudyFile, retry_failed: bool, keep_runs: bool, start_over: bool) -> None:
    oracle = study.oracle(on_change="keep" if keep_runs else "raise")
    with occupying(study), leaving_no_job(study):
        runs = {} if start_over else numbered_runs(study)
        retries = retry_failed and _has_failures_to_retry(study, runs)
        if runs:
            may_spend = retries or len(runs) < study.settings["runs"]
            settle_changes(study, oracle, keep_runs, may_spend)
        if not start_over:
            settle_jobs(study, oracle, runs, keep_runs)
        note = study.note("trained") if runs else {}
        if not runs or retries or note.get("state") != _state(study):
            lines = _train(study, oracle, retry_failed, keep_runs, start_over)
            note = {"verdict": lines, "state": _state(study)}
        runs = numbered_runs(study)
        seen = {
            "settings": outline(study.settings),
            "text": study.digest,
            "runs": len(runs),
            "journal": fingerprint(runs),
        }
        study.write_note("trained", note | seen)
    for line in [*note["verdict"], *describe_failures(runs)]:
        say(line)
    say(f"The model is saved in {study.model_file}. Next: cas4dl report, or cas4dl predict.")


def _has_failures_to_retry(study: StudyFile, runs: dict[int, Run]) -> bool:
    """The loop retries only points that it chose itself."""
    failed = [number for number, each in runs.items() if each.cause]
    inherited = set(list(runs)[: study.note("inherited").get("runs", 0)])
    left = [number for number in failed if number in inherited]
    if left:
        warnings.warn(
            f"--retry-failed passes over {ranges(left)}, from before an import or --keep-runs. "
            "`cas4dl forget` frees their budget and their region.",
            stacklevel=2,
        )
    return len(left) < len(failed)


def _state(study: StudyFile) -> str:
    """Digest the saved model and all that it depends on. `settle_changes` sees to the template."""
    idle = "title", "jobs", "rounds", "slurm", "timeout", "retries", "keep", "output_limit"
    settings = sorted(item for item in study.settings.items() if item[0] not in idle)
    runs = fingerprint(numbered_runs(study))
    state = __version__, settings, runs, study.note("inherited")
    model = study.model_file.read_bytes() if study.model_file.exists() else b""
    return hashlib.sha256(repr(state).encode() + model).hexdigest()


def _train(
    study: StudyFile, oracle: CommandOracle, retry_failed: bool, keep_runs: bool, start_over: bool
) -> list[str]:
    """Make the missing runs, save the model, and return the verdict."""
    # These come first, so that a mistake in the study file shows before the slow imports.
    pool = study.pool()
    goal = study.goal()
    from ..persistence import save
    from ..report import verdict
    from ._lost_runs import settle_lost_runs
    from ._report import load_with_formulas

    if start_over:
        set_aside(study)
    settle_lost_runs(study, oracle, keep_runs)
    arguments = {"oracle": oracle, "goal": goal, "retry_failed": retry_failed}
    n_runs = len(numbered_runs(study))
    try:
        model = _fit(study, pool, min(study.note("inherited").get("runs", 0), n_runs), arguments)
    except _OtherDesign:
        if not _has_only_new_observations(study):
            _refuse_other_design(study, n_runs, keep_runs)
        model = _fit(study, pool, n_runs, arguments)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "constraint is code")  # the study file has it
        save(model, study.model_file)
    return verdict(load_with_formulas(study), study.units)  # as `report` will see it


def _has_only_new_observations(study: StudyFile) -> bool:
    """Measurements are corrected and added to, and the runs hold whatever they say."""
    earlier = study.note("trained").get("settings")
    if study.observed is None or earlier is None:
        return False
    has_same_seed = outline(study.settings).get("seed") == earlier.get("seed")
    return has_same_seed and set(study.changes_since(earlier)) <= {"goal", "outputs"}


def _refuse_other_design(study: StudyFile, n_runs: int, keep_runs: bool) -> None:
    if not keep_runs:
        changes = "The inputs, their formats, the constraint, the seed or the goal"
        raise ChangedError(changes) from None
    if study.settings["runs"] <= n_runs:
        raise ValueError(f"{study.path}: raise `runs` above the {n_runs} that are kept.") from None


def _noting_gradients(study: StudyFile, show: Callable[..., None]) -> Callable[..., None]:
    """Leave the learner's warning where `status` finds it while there is no model yet."""
    if study.note("gradients"):
        study.write_note("gradients", {})

    def note_and_show(message: Warning | str, *place: Any) -> None:
        if str(message).startswith(WRONG_GRADIENTS):
            study.write_note("gradients", {"warning": str(message)})
        show(message, *place)

    return note_and_show


def _prior_runs(study: StudyFile, pool: Any, n_runs: int) -> dict[str, Any]:
    """Return the journal's first runs as arguments of ``fit``. A failed run's results are NaN."""
    if not n_runs:
        return {}
    table = dict(read_journal(study.journal, gradients=True))
    _, dy = table.popitem()
    dy = dy[:n_runs]
    # The columns are the inputs, the outputs, the cause and the seconds.
    runs = import_extra("pandas", "command").DataFrame(table)[:n_runs]
    n_inputs = pool.shape[1]
    results = runs.iloc[:, n_inputs:-2]
    causes = runs.iloc[:, -2]
    prior = {"X_init": runs[list(pool)], "y_init": results.where(causes.isna(), axis=0)}
    if not np.isnan(dy).all():
        prior["dy_init"] = dy.reshape(len(dy), -1, n_inputs)
    return prior


def _fit(study: StudyFile, pool: Any, n_inherited: int, arguments: dict[str, Any]) -> Any:
    """The journal's first ``n_inherited`` runs were imported, or kept from an earlier design."""
    from ..committee import CommitteeRegressor
    from ..learning import CAS4DLRegressor

    settings = study.settings
    # A journal that is made here gets the study file's permissions.
    study.open_journal().close()
    if n_inherited != study.note("inherited").get("runs", 0):
        study.write_note("inherited", {"runs": n_inherited})
    prior = _prior_runs(study, pool, n_inherited)
    jobs = settings.get("jobs", 1)
    model = CAS4DLRegressor(
        CommitteeRegressor(**{key: settings[key] for key in LEARNER_KEYS if key in settings}),
        n_samples=max(settings["runs"] - n_inherited, 0),
        target_error=settings.get("target_error"),
        on_fill_value=settings.get("on_fill_value", "fail"),
        journal=study.journal,
        n_parallel=jobs if jobs > 1 and not settings.get("rounds") else None,
        random_state=settings.get("seed", 0),
        **arguments,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", UNUSED_RUNS, OracleWarning)
        warnings.filterwarnings("ignore", r"\d+ runs? failed", OracleWarning)  # the verdict says so
        warnings.showwarning = _noting_gradients(study, warnings.showwarning)
        try:
            return model.fit(pool, **prior)
        except OracleWarning as warning:
            raise _OtherDesign from warning
