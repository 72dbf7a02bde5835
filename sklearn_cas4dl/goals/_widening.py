"""The one rule by which the goals widen a model's error bars."""

from typing import Any

import numpy as np

from .._core.typing import Array

# This share of a study's runs, counted from its end, are its latest.
LATEST_SHARE = 0.25
# One run counts for at most this many standard deviations, or times the median run.
MOST_SURPRISE = 10


def widening(errors: Array, variances: Array) -> Any:
    """Return the factor by which variances must grow to hold the errors on some runs::

        scores = |errors| / sqrt(variances)
        limit = MOST_SURPRISE * max(1, median(scores))
        factor = max(1, mean(min(scores, limit) ** 2))

    The limit keeps one run beside a kink or a jump from widening the bars everywhere.

    The runs are the rows, and each column gets its own factor. A model is tested on runs that it
    has not seen, and that matter to the goal. Of several tests, the greatest factor counts.
    """
    if not len(errors):
        return 1.0
    scores = abs(errors) / np.sqrt(variances)
    limit = MOST_SURPRISE * np.maximum(1.0, np.median(scores, axis=0))
    return np.maximum(1.0, np.mean(np.minimum(scores, limit) ** 2, axis=0))


def n_earlier(n_runs: int) -> int:
    """Count the runs that came before the latest ones."""
    return n_runs - int(LATEST_SHARE * n_runs)


def nearer_half(ranked: Array) -> Array:
    """Take the runs that matter, from runs that are ranked by their nearness to the goal."""
    return ranked[: len(ranked) // 2 + 1]
