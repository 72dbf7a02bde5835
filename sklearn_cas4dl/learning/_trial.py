"""Trying a learner on made-up results, so that one that cannot work costs no run."""

import warnings
from itertools import product
from typing import Any

import numpy as np

from .._core.typing import Array
from ..tables import Outputs
from ._learner import Learner
from ._skorch import SkorchLearner

# The shapes of a run's answer that are tried, if the real one is not known yet.
LIKELY_OUTPUTS = (Outputs(()), Outputs((2,)), Outputs((3,)))
# Results between 0 and 1 suit most links and losses, but some need negative or large ones.
LIKELY_SIZES = (1.0, -1.0, 1e4)


def check_learner(learner: Learner, pool: Array, n_rows: int, outputs: Outputs | None) -> None:
    """Fit a copy to ``n_rows`` rows of the pool, as the first round would.

    A fault is the learner's only if it is the same whatever the results may be like.
    """
    if learner.is_trained:
        return
    if learner.is_own and (learner.is_prepared or not learner.transformers):
        return  # this package's learners check their settings when they are prepared
    rng = np.random.default_rng(0)
    X = pool[rng.permutation(len(pool))[:n_rows]]
    shapes = LIKELY_OUTPUTS if outputs is None else (outputs,)
    faults = []
    for size, shape in product(LIKELY_SIZES, shapes):
        Y = size * rng.uniform(0.25, 0.75, (len(X), shape.size))
        try:
            _fit_a_copy(learner, pool, X, Y, shape)
        except Exception as fault:  # the user's code may fail in any way
            faults.append(fault)
        else:
            return

    is_always_the_same = len({repr(fault) for fault in faults}) == 1
    if is_always_the_same:
        raise ValueError(
            f"The estimator fails on {len(X)} rows of the pool with made-up results, so no run "
            f"has been spent: {faults[0]!r:.400}. Mend its settings; if it needs more rows, start "
            "the schedule higher, as in n_samples=[50, 100]."
        ) from faults[0]


def _fit_a_copy(learner: Learner, pool: Array, X: Array, Y: Array, outputs: Outputs) -> None:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        trial = Learner.of(learner.estimator, learner.columns, learner.seed)
        for wrapper in trial.target_wrappers:  # its functions need not bear made-up results
            wrapper.set_params(transformer=None, func=None, inverse_func=None)
        if isinstance(trial.final, SkorchLearner):
            _make_quick(trial.regressor)
        trial.see_pool(pool, np.ones(len(pool)), len(X))
        uneven_weights = np.linspace(0.5, 2, len(X))
        trial.fit_estimator(X, Y, uneven_weights, outputs)
        np.reshape(trial.predict(X), Y.shape)  # raises if the predictions have another size


def _make_quick(net: Any) -> None:
    """One silent epoch shows as much, and writes no checkpoint or log."""
    net.set_params(max_epochs=1, verbose=0, callbacks=None)
