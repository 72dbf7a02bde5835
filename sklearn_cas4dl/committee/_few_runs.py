"""Two ways in which a member that has few runs becomes surer than any test has shown it to be.

Each function gives the factor by which its variance has shrunk, which the bars then undo.
"""

import numpy as np

from .._core.norms import TINY
from .._core.typing import Array
from ._member import Member
from ._training_set import TrainingSet, thinned

# With far more inputs than runs, squared errors are this many times the leave-one-out ones.
MOST_OPTIMISM = 18.0
# The variance between the runs is taken at no more points than this.
MOST_POINTS = 128


def shrinkage_by_last_run(member: Member, data: TrainingSet) -> float:
    """Return how many times smaller its variance is between the runs than at a run left out.

    The two differ by one run, so they should be alike. But with d inputs, d + 2 runs fix a plane
    that d + 1 leave loose, and a member that has become a plane is then sure everywhere.

    Variances may follow the output's level, so each point is compared with the run whose prediction
    is nearest. The result is the median ratio, and at least 1.
    """
    assert member.left_out is not None and member.left_out_variance is not None
    X = data.reference if data.crossings is None else data.crossings
    if not len(X):
        return 1.0
    X = X[thinned(len(X), MOST_POINTS)]
    mean = member.piece(X)  # (n_points, 1)
    between_runs = member.run_variance(X, mean) @ data.metric

    rows = data.ranked_rows
    run_levels = (data.Y - member.left_out)[rows, 0]
    nearest_runs = np.abs(mean - run_levels).argmin(axis=1)
    at_runs = member.left_out_variance[rows][nearest_runs]
    return float(np.fmax(np.median(at_runs / between_runs), 1.0))


def shrinkage_by_tuning(when_tested: Array, now: Array) -> float:
    """Return how far the variances at the held-out runs have fallen since they were tested.

    The members have been tuned on those runs since, so the fall may be progress or overfitting.
    Overfitting explains at most `MOST_OPTIMISM`, so the median ratio is kept between 1 and that.
    """
    fall = np.median(when_tested / (now + TINY))
    return float(np.clip(np.nan_to_num(fall, nan=1.0), 1.0, MOST_OPTIMISM))
