"""How many runs a study has made by the end of each round."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np

from ._ledger import Ledger
from ._pool import Pool

GROWTH = 1.4  # smaller rounds adapt sooner; larger ones train less often


def check_schedule(n_samples: Any) -> list[int]:
    steps = list(n_samples) if np.iterable(n_samples) else [n_samples]
    whole = steps and all(isinstance(m, Integral) and not isinstance(m, bool) for m in steps)
    if not whole or (np.diff([0, *steps]) <= 0).any():
        raise ValueError(
            "n_samples must be a positive integer budget, or an increasing schedule of cumulative "
            f"totals such as [50, 100, 200]; got {n_samples!r}."
        )
    return [int(m) for m in steps]


def automatic_schedule(budget: int, n_features: int, n_prior: int) -> list[int]:
    """Grow the training set geometrically, from about twice the number of inputs."""
    total = budget + n_prior
    first = max(min(max(2 * n_features + 4, 20), total // 2), min(total, 8), n_prior * GROWTH)
    n_rounds = 1 + max(0, round(np.log(total / first) / np.log(GROWTH)))
    totals = np.geomspace(total, first, n_rounds).round().astype(int) - n_prior
    return sorted({int(m) for m in totals if 0 < m <= budget})


def count_free(pool: Pool, ledger: Ledger) -> int:
    return int(np.count_nonzero(pool.measure * ledger.unused(pool.keys)))


def warn_of_small_pool(free: int, wanted: int) -> None:
    warnings.warn(
        f"The pool has {free} distinct unused rows, fewer than the {wanted} runs asked for, so "
        "all of them are taken. Give a larger pool, or lower n_samples.",
        UserWarning,
        stacklevel=3,
    )


def plan_rounds(model: Any, steps: list[int], ledger: Ledger, pool: Pool) -> list[int]:
    """Turn the checked ``n_samples`` into a schedule that the pool can meet."""
    budget, spent, free = steps[-1], ledger.spent(), count_free(pool, ledger)
    with_replacement = model.count_repeats and model.sampling in ("christoffel", "uniform")
    if budget > spent + free and not with_replacement:
        warn_of_small_pool(free, budget - spent)
        budget = spent + free
    takes_all = budget >= spent + free and model.target_error is None
    if not (np.iterable(model.n_samples) or takes_all or budget == 0):
        n_prior = sum(run.prior for run in ledger.successes)
        steps = automatic_schedule(budget, ledger.n_features, n_prior)
    return [m for m in steps if m < budget] + [budget]
