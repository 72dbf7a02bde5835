"""Whether costs follow a power law of the inputs, as masses, stresses and deflections do."""

from collections.abc import Iterator

import numpy as np

from ..._core.typing import Array
from ...transforms import Log
from .._measures import TINY
from .._models import typical_size

# A power law is tried if it leaves less than this share of the variance unexplained.
MOST_MISFIT = 0.2
# Its zero is sought at these distances from the runs, in typical costs.
OFFSETS = np.geomspace(1e-3, 10, 25)


def find_power_law(log_inputs: Array, costs: Array, level: float, zero: float) -> Log | None:
    """Find the logarithm of the costs that is most nearly linear in ``log_inputs``, if one is.

    The model is ``log|cost - limit| = a + log_inputs @ b + normal noise``. The likeliest ``limit``
    is sought on both sides of the costs and of their ``level``. It need not be ``zero``, the cost
    of an output of 0, since an output is often written as a ratio less 1.
    """
    basis = np.linalg.qr(np.column_stack([np.ones(len(costs)), log_inputs]))[0]
    n_free = len(costs) - basis.shape[1]
    if n_free < 2 or not np.ptp(costs):
        return None

    def misfit(warp: Log) -> float:
        warped = warp(costs)
        residuals = warped - basis @ (basis.T @ warped)
        return float(residuals @ residuals / n_free)

    def loss(warp: Log) -> float:
        return np.log(misfit(warp) + TINY) / 2 - warp.log_jacobian(costs).mean()

    best = min(_logarithms(costs, level, zero, log_inputs.shape[1]), key=loss)
    if misfit(best) < MOST_MISFIT * best(costs).var():
        return best
    return None


def _logarithms(costs: Array, level: float, zero: float, n_features: int) -> Iterator[Log]:
    """Yield warps with a floor below the costs and the level, then with a ceiling above them."""
    lowest = min(costs.min(), level)
    highest = max(costs.max(), level)
    for side, end in (1, lowest), (-1, highest):
        for offset in OFFSETS * typical_size(costs - end, n_features):
            yield Log.through(end, side * offset)
        if side * (end - zero) > 0:
            yield Log.through(end, end - zero)
