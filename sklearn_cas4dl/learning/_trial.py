"""Trying a learner on made-up results, so that one that cannot work costs no run."""

import warnings
from typing import Any

import numpy as np

from .._core.typing import Array
from ..tables import Outputs
from ._learner import Learner
from ._skorch import SkorchLearner

LIKELY_OUTPUTS = (Outputs(()), Outputs((2,)), Outputs((3,)))


def check_learner(learner: Learner, pool: Array, n_rows: int, outputs: Outputs | None) -> None:
    """Fit a copy to ``n_rows`` rows of the pool, as the first round would.

    While the outputs are unknown, a fault is the learner's only if it is the same for any of them.
    """
    if learner.is_trained:
        return
    if learner.is_own and not (learner.head or learner.target_wrappers):
        return  # this package's learners check their settings when they are prepared
    rows = np.random.default_rng(0).permutation(len(pool))[:n_rows]
    faults = []
    for shape in [outputs] if outputs else LIKELY_OUTPUTS:
        try:
            _try(learner, pool, pool[rows], shape)
        except Exception as fault:  # the user's code may fail in any way
            faults.append(fault)
        else:
            return
    if len({repr(fault) for fault in faults}) == 1:
        raise ValueError(
            f"The estimator fails on {len(rows)} rows of the pool with made-up results, so no run "
            f"has been spent: {faults[0]!r:.400}. Mend its settings; if it needs more rows, start "
            "the schedule higher, as in n_samples=[50, 100]."
        ) from faults[0]


def _try(learner: Learner, pool: Array, X: Array, outputs: Outputs) -> None:
    # Results between 0 and 1 suit a logarithm, a logit and a Poisson or gamma loss.
    rng = np.random.default_rng(0)
    Y = rng.uniform(0.25, 0.75, (len(X), outputs.size))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        trial = Learner.of(learner.estimator, learner.columns, learner.seed)
        if isinstance(trial.final, SkorchLearner):
            _make_quick(trial.regressor)
        trial.see_pool(pool, np.ones(len(pool)), len(X))
        trial.train(X, Y, rng.uniform(0.5, 2, len(X)), outputs)
        np.reshape(trial.predict(X), Y.shape)


def _make_quick(net: Any) -> None:
    """One silent epoch shows as much, and writes no checkpoint or log."""
    net.set_params(max_epochs=1, verbose=0, callbacks=None)
