"""Recognising the studies that earlier releases entered in a journal.

Format 1 named a study by a hash of its settings. Later releases described a goal by its signature,
and then also by what its functions returned at fixed points. These hashes are in users' journals,
so nothing that goes into them may change.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.rows import among, row_keys
from .._core.typing import Array
from ..committee import CommitteeRegressor
from ..journal import Choice, Journal, Plan
from ..journal._plans import read_old_batches, read_plans
from ..network import DNNRegressor
from ..tables import Columns, Outputs

# Format 1 hashed these settings of a study, and those of the estimators in them.
STUDY_SETTINGS = {
    *("estimator", "sampling", "sampler"),
    *("extra_dictionary", "count_repeats", "random_state"),
}
UNHASHED_SETTINGS = {
    *("n_samples", "target_error", "oracle", "journal", "verbose"),
    *("on_error", "retry_failed", "n_jobs", "device", "warm_start"),
}
COMMITTEE_SETTINGS = {"n_networks", "hybrid", "inner_product", "pod_tol", "random_state"}
LATER_NETWORK_SETTINGS = {"module", "dictionary_layer", "criterion", "optimizer"}
# A network's settings whose default has changed, each with today's default and that of format 1.
CHANGED_NETWORK_DEFAULTS = {"activation": ("auto", "tanh"), "initial_noise": (None, 1e-3)}

# The numbers of made-up rows at which a goal's functions were called.
CONSTRAINT_ROWS = 4096
OUTPUT_ROWS = 16


# Studies of format 1


def format_1_name(settings: dict[str, Any], arrays: list[Array]) -> str:
    """Hash a study's ``get_params()``, its pool and its prior runs, as format 1 did."""
    hashed = {}
    for key, value in settings.items():
        if _was_hashed(key, settings):
            hashed[key] = _describe(value)

    networks = {key: value for key, value in settings.items() if isinstance(value, DNNRegressor)}
    for key, network in networks.items():
        for name, (default, old_default) in CHANGED_NETWORK_DEFAULTS.items():
            if getattr(network, name) == default:
                hashed[f"{key}__{name}"] = old_default

    digest = hashlib.sha256(repr(sorted(hashed.items())).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def _was_hashed(key: str, settings: dict[str, Any]) -> bool:
    path = key.split("__")
    for depth in range(1, len(path)):
        owner = settings.get("__".join(path[:depth]))
        if isinstance(owner, CommitteeRegressor) and path[depth] not in COMMITTEE_SETTINGS:
            return False
        if isinstance(owner, DNNRegressor) and path[depth] in LATER_NETWORK_SETTINGS:
            return False
    return path[0] in STUDY_SETTINGS and path[-1] not in UNHASHED_SETTINGS


def _describe(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    return type(value).__name__


def take_up_format_1(journal: Journal, plan: Plan, oracle_points: Array, name: str) -> None:
    """Give a new plan the seed and the batches of the old study called ``name``.

    The hash changes with the last bit of a pool. If no study has that name, take the one whose
    draws fit this pool best.
    """
    studies = read_old_batches(journal)
    claim: str | None = name
    if name not in studies:
        found = _find_by_draws(journal, studies, oracle_points)
        if found is None:
            return
        name = found
        claim = None  # a guess must not keep the study from the script that has its name

    plan.identity = plan.identity | {"format_1": claim}
    plan.seed = int(name[:7], 16)
    plan.batches = [Choice(oracle_points[draws], draws, start) for start, draws in studies[name]]


def _find_by_draws(
    journal: Journal, studies: dict[str, list[tuple[int, Array]]], oracle_points: Array
) -> str | None:
    """Name the unclaimed study with the most draws that, as rows of this pool, have been run."""
    claimed = {plan.identity.get("format_1") for plan in read_plans(journal)}
    is_paid = among(row_keys(oracle_points), row_keys(journal.paid_points()))
    n_paid = {}
    for name, batches in studies.items():
        if name in claimed or any(draws.max() >= len(is_paid) for _, draws in batches):
            continue
        counts = [int(is_paid[draws].sum()) for _, draws in batches]
        if all(counts):
            n_paid[name] = sum(counts)
    return max(n_paid, key=n_paid.__getitem__, default=None)


def is_from_format_1(plan: Plan) -> bool:
    return "format_1" in plan.identity


# Goals with functions, from before the journal kept the fingerprints of those


def has_probed_goal(
    batches: list[Choice], goal: Any, pool: Array, columns: Columns, outputs: Outputs | None
) -> bool:
    """Say whether a batch describes this goal by what its functions return at made-up points."""
    description = goal.signature()
    prefixes = (f"{description} where ", f"{description} of ")
    stored = {batch.goal for batch in batches if batch.goal and batch.goal.startswith(prefixes)}
    if not stored:
        return False

    constraint = getattr(goal, "constraint", None)
    if callable(constraint):
        # Each column of the pool is shuffled by itself.
        rows = (_fixed_shares(CONSTRAINT_ROWS, pool.shape[1]) * len(pool)).astype(int)
        points = np.take_along_axis(pool, rows, axis=0)
        description += f" where {_digest_of_values(constraint, columns.decode(points))}"

    output = getattr(goal, "output", None)
    if callable(output) and outputs is not None:
        sizes = 10 ** (12 * _fixed_shares(OUTPUT_ROWS, outputs.size) - 4)
        description += f" of {_digest_of_values(output, np.vstack([sizes, -sizes]))}"
    return description in stored


def has_bare_signature(batches: list[Choice], goal: Any, columns: Columns | None) -> bool:
    """Say whether batches have the goal's signature alone, and meet its constraint.

    Without ``columns`` the points are in an oracle's own units, and the constraint is not tried.
    """
    signature = goal.signature()
    points = [batch.points for batch in batches if batch.goal == signature]
    if not points:
        return False
    constraint = getattr(goal, "constraint", None)
    if columns is None or not callable(constraint):
        return True
    return bool(np.all(constraint(columns.decode(np.vstack(points)))))


def _fixed_shares(n_rows: int, n_columns: int) -> Array:
    """Return scattered numbers in [0, 1) that no processor or release of NumPy changes."""
    keys = row_keys(np.arange(n_rows * n_columns)[:, None])
    return (keys % 2**32 / 2**32).reshape(n_rows, n_columns)


def _digest_of_values(function: Callable[[Any], Any], argument: Any) -> str:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(argument), dtype=np.float64).ravel()
    except Exception:  # the user's code need not work on made-up numbers
        return "code"
    text = " ".join(f"{value:.6g}" for value in values.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]
