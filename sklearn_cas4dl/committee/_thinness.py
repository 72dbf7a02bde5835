"""How little the runs can say, which the weights and some members allow for."""

import numpy as np

from ._training_set import TrainingSet

FEW_RUNS, AMPLE_RUNS = 32, 100


def thinness(data: TrainingSet) -> float:
    """Return 1 up to `FEW_RUNS` distinct points, falling to 0 at `AMPLE_RUNS`."""
    return float(np.interp(np.log(data.n_points), np.log([FEW_RUNS, AMPLE_RUNS]), [1, 0]))
