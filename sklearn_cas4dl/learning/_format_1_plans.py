"""Finding a study in a journal of format 1, which named it by a hash of its settings."""

import hashlib
from typing import Any

import numpy as np

from .._core.rows import among, row_keys
from .._core.typing import Array
from ..committee import CommitteeRegressor
from ..journal import Choice, Journal, Plan
from ..journal._plans import read_old_batches, read_plans
from ..network import DNNRegressor
from ._pool import Pool

# Which settings the hash took may never change.
INCIDENTAL = {"n_samples", "target_error", "oracle", "journal", "verbose", "on_error"}
INCIDENTAL |= {"retry_failed", "n_jobs", "device", "warm_start"}
COMMITTEE_SETTINGS = {"n_networks", "hybrid", "inner_product", "pod_tol", "random_state"}
LATER_NETWORK_SETTINGS = {"module", "dictionary_layer", "criterion", "optimizer"}
FIRST_NETWORK_DEFAULTS = {("activation", "auto"): "tanh", ("initial_noise", None): 1e-3}
STUDY_SETTINGS = {"estimator", "sampling", "sampler", "extra_dictionary", "count_repeats"}
STUDY_SETTINGS |= {"random_state"}


def format_1_name(settings: dict[str, Any], arrays: list[Array]) -> str:
    def describe(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [describe(item) for item in value]
        if isinstance(value, np.generic):
            return value.item()
        return value if isinstance(value, str | int | float | None) else type(value).__name__

    def was_hashed(key: str) -> bool:
        path = key.split("__")
        for depth in range(1, len(path)):
            owner = settings.get("__".join(path[:depth]))
            if isinstance(owner, CommitteeRegressor) and path[depth] not in COMMITTEE_SETTINGS:
                return False
            if isinstance(owner, DNNRegressor) and path[depth] in LATER_NETWORK_SETTINGS:
                return False
        return path[0] in STUDY_SETTINGS and path[-1] not in INCIDENTAL

    kept = {key: describe(value) for key, value in settings.items() if was_hashed(key)}
    for (name, default), first_default in FIRST_NETWORK_DEFAULTS.items():
        for key, owner in settings.items():
            if isinstance(owner, DNNRegressor) and getattr(owner, name) == default:
                kept[f"{key}__{name}"] = first_default
    digest = hashlib.sha256(repr(sorted(kept.items())).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def take_up_format_1(journal: Journal, plan: Plan, pool: Pool, name: str) -> None:
    """Give a new plan the batches of the old study called ``name``.

    The hash breaks on a last bit. Without it, take an unclaimed study whose draws, as positions
    in this pool, are runs in the journal.
    """
    studies = read_old_batches(journal)
    claim = name if name in studies else None
    if claim is None:
        claimed = {other.identity.get("format_1") for other in read_plans(journal)}
        is_paid = among(row_keys(pool.oracle_points), row_keys(journal.paid_points()))

        def paid_draws(name: str) -> int:
            batches = [draws for _, draws in studies[name]]
            if name in claimed or any(d.max() >= len(is_paid) for d in batches):
                return 0
            counts = [int(is_paid[draws].sum()) for draws in batches]
            return sum(counts) if all(counts) else 0

        name = max(studies, key=paid_draws)
        if not paid_draws(name):
            return
    plan.identity = plan.identity | {"format_1": claim}
    plan.seed = int(name[:7], 16)
    plan.batches = [Choice(pool.oracle_points[draws], draws, at) for at, draws in studies[name]]
