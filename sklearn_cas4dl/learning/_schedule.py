"""How many runs a study has made by the end of each round."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._core.validation import warn_user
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
    warn_user(
        f"The pool has {free} distinct unused rows, fewer than the {wanted} runs asked for, so "
        "all of them are taken. Give a larger pool, or lower n_samples."
    )


@dataclass
class Schedule:
    totals: list[int]  # of the budget, after each round
    goal: Any = None  # which then sizes the rounds

    @property
    def budget(self) -> int:
        return self.totals[-1]

    def next_size(self, spent: int, ledger: Ledger) -> int:
        size = next(total for total in self.totals if total > spent) - spent
        if self.goal is None:
            return size
        wanted = self.goal.batch_size(len(ledger.in_force), ledger.columns.n_features)
        return min(size, max(1, int(wanted)))


def plan_rounds(model: Any, ledger: Ledger, pool: Pool, may_leave_pool: bool) -> Schedule:
    """Turn ``n_samples`` into a schedule that the pool can meet."""
    steps, is_given = check_schedule(model.n_samples), np.iterable(model.n_samples)
    budget, spent, free = steps[-1], ledger.spent(), count_free(pool, ledger)
    with_replacement = model.count_repeats and model.sampling in ("christoffel", "uniform")
    is_unbounded = with_replacement if model.goal is None else may_leave_pool
    if budget > spent + free and not is_unbounded:
        warn_of_small_pool(free, budget - spent)
        budget = spent + free
    if model.goal is not None and not is_given:
        return Schedule([budget], model.goal)
    takes_all = budget >= spent + free and model.target_error is None
    if not (is_given or takes_all or budget == 0):
        n_prior = sum(run.prior for run in ledger.successes)
        steps = automatic_schedule(budget, ledger.columns.n_features, n_prior)
    return Schedule([m for m in steps if m < budget] + [budget])
