"""Whether a result is out of all line with the others, such as a penalty or a fill value.

The rule looks at the results' distances from a centre, in ascending order. It starts at a distance
that is known to be ordinary, and stops at the first gap::

    distance[k + 1] > factor * distance[k]

All results beyond that gap are outliers. An output that spans many decades without a gap has none.
"""

import numpy as np

from .._core.typing import Array

# So many runs at the start of any study are spread over the inputs. A goal crowds the later ones.
FIRST_RUNS = 8


def usual_distance(distances: Array) -> float:
    """Return a distance that is ordinary even if most runs are outliers, or 0 if all are 0.

    It is the second smallest among the first runs, as the smallest may be small by chance. Equal
    distances count once, since a penalty is often the same number each time.
    """
    first = np.unique(distances[distances > 0][:FIRST_RUNS])
    if len(first) > 2:
        return float(first[1])
    return float(first[0]) if len(first) else 0.0


def largest_ordinary(distances: Array, factor: float, usual: float | None = None) -> float:
    """Return the distance before the first gap, or infinity if there is none.

    Distances up to ``usual`` are known to be ordinary. By default it is `usual_distance`, for which
    the distances must be in the order of the runs.
    """
    if usual is None:
        usual = usual_distance(distances)
    ordered = np.sort(np.maximum(distances, usual))
    is_before_gap = ordered[1:] / factor > ordered[:-1]
    return float(ordered[:-1][is_before_gap].min(initial=np.inf))


def is_outlier(distances: Array, factor: float, usual: float | None = None) -> Array:
    """Mark the distances beyond `largest_ordinary`."""
    return distances > largest_ordinary(distances, factor, usual)
