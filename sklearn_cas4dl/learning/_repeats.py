"""Whether the simulator is noisy, so that a second run at a point tells anything.

Only replicates can show that. Without them, noise looks like detail that is finer than the gaps
between the runs. So a study repeats nothing while its pool has unused rows. Once there are none,
and only if the fit leaves room for noise, it repeats one run to find out.
"""

import numpy as np

from .._core.rounding import SLIGHT_SIZE, SLIGHT_SPREAD
from .._core.typing import Array
from ..journal import Run
from ..predictive import PredictiveMixin
from ._dataset import Dataset
from ._output_errors import measure_output_errors
from ._study import Study

# A fit that takes less than this share of each output's spread for noise is not worth a test.
LEAST_NOISE = 0.01


def _replicates(dataset: Dataset, runs: list[Run]) -> list[list[Run]]:
    """Group the runs by their points, and return the groups of more than one."""
    return [group for group in dataset.group_by_site(runs).values() if len(group) > 1]


def has_shown_noise(dataset: Dataset) -> bool:
    """Say whether any replicates differ by more than rounding. Others may agree by chance."""
    groups = _replicates(dataset, dataset.successes)
    if not groups:
        return False
    Y = dataset.results(dataset.successes)
    rounding = SLIGHT_SPREAD * np.ptp(Y, axis=0)
    for runs in groups:
        results = dataset.results(runs)
        allowed = rounding + SLIGHT_SIZE * np.abs(results).max(axis=0)
        if (np.ptp(results, axis=0) > allowed).any():
            return True
    return False


def may_test_for_noise(study: Study) -> bool:
    """Say whether no point has been repeated yet, and the learner can suspect noise."""
    dataset = study.dataset
    has_tested = bool(_replicates(dataset, dataset.in_force))
    return not has_tested and isinstance(study.learner.final, PredictiveMixin)


def choose_test_of_noise(study: Study, candidates: list[Run]) -> Run | None:
    """Return the success to repeat once the pool is used up, or None if no test is called for.

    It is the run that the fit misses most, as the noise may be nil at some others.
    """
    dataset = study.dataset
    if dataset.pending or not (candidates and study.learner.is_trained):
        return None
    if not (may_test_for_noise(study) and _suspects_noise(study)):
        return None
    Y = dataset.results(candidates)
    predicted = np.reshape(study.learner.predict(dataset.inputs(candidates)), Y.shape)
    return candidates[int(np.argmax(_relative_misses(Y, predicted)))]


def _suspects_noise(study: Study) -> bool:
    errors = measure_output_errors(study, under_goal=False)
    return any(each.over_spread(each.noise) > LEAST_NOISE for each in errors)


def _relative_misses(Y: Array, predicted: Array) -> Array:
    """Return each run's largest error, as a share of that output's range; shape (n_runs,)."""
    ranges = np.ptp(Y, axis=0)
    return np.max(np.abs(Y - predicted) / np.where(ranges > 0, ranges, np.inf), axis=1)
